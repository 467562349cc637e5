"""Internal: step methods for `pm.sample`."""
