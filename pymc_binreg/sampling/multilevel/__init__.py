"""Internal: exact sampling of models with hyperparameters.

Start at `automatic.py`. `target.py` writes the posterior in coordinates where it is nearly standard
normal, so that the ordinary drivers apply, and `alternation.py` is the move that they use.
"""
