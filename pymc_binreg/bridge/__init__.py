"""Internal: reading a PyMC model, building one, and labelling results."""
