"""Read what the user passes, or refuse it. Start at `training`."""
