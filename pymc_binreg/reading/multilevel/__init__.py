"""Internal: from a model with hyperparameters to a `Multilevel`.

Start at `model.py`. `roles.py` tells coefficients from hyperparameters, whose priors are read by
`coefficients.py` and `hyperprior.py`.
"""
