"""Internal: expectation propagation and the Laplace family."""
