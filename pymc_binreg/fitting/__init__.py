"""Internal: the fitting functions, which check their arguments, call down, and warn.

Start at `sample.py`, and then `run.py`, which they all share.
"""
