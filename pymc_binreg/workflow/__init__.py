"""Internal: what comes before and after a fit: describing, predicting, comparing and plotting.

Each file holds one public call, or a few that go together. Start at `predict.py`.
"""
