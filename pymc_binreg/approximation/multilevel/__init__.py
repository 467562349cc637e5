"""Internal: approximations for models with hyperparameters.

Start at `nested.py`. It fits EP at a few values of θ, which gives the coefficients a Gaussian at
every θ (`conditionals.py`), and θ a map from standard normals (`transport.py`).
"""
