"""Internal: posteriors in whitened coordinates, one kind for each approximation that whitens them.

Each follows the protocol of `sampling/target.py`. Start at `regression.py`.
"""
