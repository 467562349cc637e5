"""A target shares its whitened form with no target on another Gaussian."""

from dataclasses import replace

from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.sampling.targets.regression import RegressionTarget
from tests.support import logit_model, regression_of, simulate


def test_whitening_is_done_once_and_not_shared_between_gaussians():
    regression = regression_of(logit_model(*simulate(30, 2)))
    target = RegressionTarget.around(regression, expectation_propagation(regression))
    assert target.whitened is target.whitened is not None
    moved = replace(target, gaussian=replace(target.gaussian, mean=target.gaussian.mean + 1.0))
    assert moved.whitened is moved.whitened is not target.whitened
