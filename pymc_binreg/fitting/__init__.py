"""Internal: the fitting functions, which check their arguments and call down."""
