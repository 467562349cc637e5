"""Internal: step methods for `pm.sample`, on the same moves as the fitting functions.

Start at `base.py`, which keeps PyMC's protocol.
"""
