"""Internal: the statistical objects: links, priors, designs, `Regression`, `Gaussian` and `Draws`.

Start at `regression.py`, which is all that the algorithms see of a model.
"""
