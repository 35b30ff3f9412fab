"""Models that score the classes from the features of a row alone. Start at `combined`."""
