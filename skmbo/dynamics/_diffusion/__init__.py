"""The first half of a step: functions of the Laplacian, applied by sparse products."""
