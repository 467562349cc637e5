"""Data frames: their columns, labels, groups and outcomes, and how those are coded as numbers."""
