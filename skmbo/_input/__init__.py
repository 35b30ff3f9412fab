"""Read what the user passes, or refuse it: X, y, priors and parameters."""
