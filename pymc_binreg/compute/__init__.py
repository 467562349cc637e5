"""Internal: compiling, vector maths, threads and memory. It knows nothing of statistics.

Start at `jit.py` for how kernels are compiled, and at `workers.py` for threads.
"""
