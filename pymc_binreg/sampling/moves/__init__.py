"""Internal: Markov moves for a batch of chains, and the loops that repeat and temper them.

Start at `chains.py`, the contract, and then `hamiltonian.py`.
"""
