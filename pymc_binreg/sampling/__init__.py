"""Internal: the exact samplers. The drivers here stand on `evidence/`, `moves/` and `diagnostics/`.

Start at `automatic.py`, which chooses among them. `target.py` is what they all sample.
"""
