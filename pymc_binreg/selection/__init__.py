"""Internal: posteriors over subsets of the coefficients (section 6 of the paper).

Start at `enumeration.py`, the simplest method. `fits.py` gives each subset its Gaussian.
"""
