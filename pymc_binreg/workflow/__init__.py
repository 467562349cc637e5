"""Internal: what comes before and after a fit."""
