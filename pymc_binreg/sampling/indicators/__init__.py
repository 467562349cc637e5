"""Internal: moves over which coefficients are in, shared by selection and spike-and-slab priors.

Start at `space.py`, the subsets and their prior, and then `linear.py`.
"""
