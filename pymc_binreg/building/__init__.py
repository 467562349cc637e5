"""Internal: `build_model`, from a table to a PyMC model.

Start at `model.py`.
"""
