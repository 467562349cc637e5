"""Internal: figures that judge draws: effective sizes, R-hat and leave-one-out.

Start at `mixing.py`.
"""
