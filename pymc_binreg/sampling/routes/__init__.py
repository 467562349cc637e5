"""Internal: one `Plan` for each kind of posterior. `table.py` is the only place that chooses."""
