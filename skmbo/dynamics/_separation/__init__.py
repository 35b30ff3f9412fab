"""The second half of a step: push rows toward pure classes, under the masses."""
