"""Internal: the evidence from posterior draws, with its standard error.

Start at `bridge.py`. The others serve where a Gaussian overlaps the posterior too little.
"""
