"""Internal: evaluating a PyTensor graph with some variables left symbolic.

It knows nothing of regression. Start at `graph.py`, and then `operations.py`.
"""
