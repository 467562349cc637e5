"""Internal: vector maths, links, priors, designs, `Regression` and `Gaussian`."""
