"""From a graph and a few labels to a class for every vertex. Start at `pipeline`."""
