"""Internal: expectation propagation and the Laplace family, and how to judge them.

Start at `ep.py`. Every method returns the `Fit` of `fit.py`.
"""
