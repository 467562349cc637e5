"""Internal: from a PyMC model to a `Regression`, or to a refusal with its cause and remedy.

Start at `model.py`. Tables are read by `columns.py`.
"""
