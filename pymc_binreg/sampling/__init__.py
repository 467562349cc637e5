"""Internal: the exact samplers.

Start at `routes/table.py`, which chooses a plan for a model, and `driver.py`, which carries it out.
A plan turns the posterior into a `Target` (`targets/`), and says which `moves/` sample it and which
estimator of the `evidence/` serves.
"""
