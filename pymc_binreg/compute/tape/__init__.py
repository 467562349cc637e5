"""Internal: record scalar arithmetic once, then run and differentiate it on batches of points.

Start at `recording.py`. `functions.py` has the functions that can be recorded, `program.py` picks
out what some results need, and `instructions.py` is the interpreter.
"""
