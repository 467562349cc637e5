"""Internal: labelling draws, and pairing a result with its model and with new rows.

Start at `labelling.py` for the one, and at `fitted.py` for the other.
"""
