"""A target shares its whitened form only with its other temperatures."""

from dataclasses import replace

from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.sampling.target import Target
from tests.support import logit_model, regression_of, simulate


def test_whitening_is_shared_between_temperatures_and_not_between_gaussians():
    regression = regression_of(logit_model(*simulate(30, 2)))
    target = Target.around(regression, expectation_propagation(regression))
    cooler = target.at(0.5).at(0.2)
    assert cooler.whitened is target.whitened is not None
    moved = replace(cooler, gaussian=replace(target.gaussian, mean=target.gaussian.mean + 1.0))
    assert moved.at(1.0).whitened is moved.whitened is not target.whitened
