"""Internal: Markov moves for many walkers at once, and the loops that repeat and temper them.

Start at `move.py`, the contract, and then `hamiltonian.py`.
"""
