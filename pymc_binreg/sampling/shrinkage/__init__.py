"""Internal: exact sampling of models with a hyperparameter for each coefficient.

Start at `automatic.py`. `sweep.py` is the move, which is Metropolis within Gibbs. It takes its
proposals from `local_moves.py` and `shared_moves.py`, and `sites.py` has its kernels.
"""
