"""Internal: the exact samplers, all calibrated by a Gaussian approximation."""
