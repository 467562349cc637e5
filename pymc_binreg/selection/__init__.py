"""Internal: posteriors over subsets of the coefficients (section 6 of the paper)."""
