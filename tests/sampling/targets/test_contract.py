"""Every target is the model's own posterior in other coordinates. A new one needs a case here."""

import importlib
import pkgutil
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_binreg as br
from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.compute.jit import lean_kernel
from pymc_binreg.compute.simd import LANES
from pymc_binreg.core import regression as regressions
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.core.whitened import Workspace, fill_gradient, fill_log_density
from pymc_binreg.sampling import targets
from pymc_binreg.sampling.target import State, Target
from pymc_binreg.sampling.targets.joint import JointTarget, Workspaces
from pymc_binreg.sampling.targets.nested import NestedTarget
from pymc_binreg.sampling.targets.regression import RegressionTarget
from pymc_binreg.sampling.targets.row_space import in_row_space
from pymc_binreg.sampling.targets.subsampled import SubsampledTarget, subsampled
from tests import contracts
from tests.contracts import derivatives, log_determinants
from tests.support import BOUND, logit_model, pymc_log_density, regression_of, simulate


def regression(kind):
    model = br.build_model(*simulate(60, 3), link="probit" if kind == "probit" else "logit")
    read = regression_of(model)
    target = RegressionTarget.around(read, expectation_propagation(read))
    if kind == "interpreted":
        target = replace(target, sites=None)
    elif kind == "wide":
        target = RegressionTarget(read, contracts.any_wide_gaussian(4, np.random.default_rng(0)))
    elif kind == "unwhitened":
        target = RegressionTarget(read, WideGaussian.independent(np.zeros(4)))
    assert (target.whitened is not None) == (kind in ("logit", "probit"))
    return target, partial(pymc_log_density, model)


def tall(rows):
    read = regression_of(model := logit_model(*simulate(rows, 1)))
    target = subsampled(RegressionTarget.around(read, expectation_propagation(read)))
    return target, partial(pymc_log_density, model)


def nested(kind):
    target = NestedTarget(contracts.nested(kind))
    return target, partial(contracts.multilevel_log_density, target.model)


def joint(name):
    model, rng = contracts.multilevel(name), np.random.default_rng(0)
    gaussian = contracts.any_wide_gaussian(model.n_hyperparameters + model.size, rng)
    target = JointTarget(Workspaces(JointDensity.of(model)), gaussian)
    return target, partial(contracts.multilevel_log_density, model)


# Between them they use every stage of the tape, learnt tags, priors as rows and merged columns.
SPELLINGS = (
    "non_centred correlated_three free_degrees_of_freedom autoregression latent_process "
    "two_likelihoods free_exponent all_bounded"
).split()
CASES = {
    f"{make.__name__}-{variant}": partial(make, variant)
    for make, variants in [
        (regression, ["logit", "probit", "interpreted", "wide", "unwhitened"]),
        (tall, [30_000]),
        (nested, contracts.NESTED),
        (joint, SPELLINGS),
    ]
    for variant in variants
}
each_target = pytest.mark.parametrize("name", CASES)


@cache
def case(name):
    """The target, the model's own log density, and a few more points than there are lanes."""
    target, log_density = CASES[name]()
    return target, log_density, np.random.default_rng(1).normal(size=(LANES + 3, target.size))


@lean_kernel
def fill(workspace, state):
    fill_gradient(workspace, state.position, state.gradient)
    fill_log_density(workspace, state.position, state.log_density)


def evaluated(target, points):
    """The state that a trajectory sees. A nested target's has only the coordinates after t."""
    if isinstance(target, NestedTarget):
        ((_, evaluator),) = target.given(points[:, : target.split], LaneDensity(target.model))
        points = points[:, target.split :]
    else:
        evaluator, _ = target.evaluator(LANES)
    state = State.zeros(points.shape[1], LANES)
    state.position[:] = points.T
    if isinstance(evaluator, Workspace):
        fill(evaluator, state)
    else:
        evaluator.evaluate(state, True, True)
    return state


@each_target
def test_whitening_undoes_the_map_to_the_model(name):
    target, _, points = case(name)
    np.testing.assert_allclose(target.whiten(target.to_model(points)), points, atol=1e-9)


@each_target
def test_the_weight_is_the_density_times_the_jacobian_over_the_normal(name):
    target, log_density, points = case(name)
    some = points[-6:]
    expected = log_density(target.to_model(some)) + log_determinants(target.to_model, some)
    expected -= stats.norm.logpdf(some).sum(axis=1)
    np.testing.assert_allclose(target.log_weights(points)[-6:], expected, rtol=0, atol=1e-4)


@each_target
def test_weighing_gives_the_same_weights_and_points(name):
    (target, _, points), rng = case(name), np.random.default_rng(2)
    logs, in_model = target.weigh(points.copy(), rng)
    np.testing.assert_allclose(in_model, target.to_model(points), atol=1e-10)
    if isinstance(target, SubsampledTarget):
        repeats = [target.weigh(points[:4], rng)[0] for _ in range(100)]
        ratios = np.exp(repeats - target.log_weights(points[:4]))
        assert np.all(np.abs(ratios.mean(axis=0) - 1) < BOUND * ratios.std(axis=0) / 10)
    else:
        np.testing.assert_allclose(logs, target.log_weights(points), rtol=0, atol=1e-9)


@each_target
def test_a_trajectory_sees_the_weight_and_its_gradient(name):
    target, _, points = case(name)
    state = evaluated(target, points := points[:LANES])
    np.testing.assert_allclose(state.log_weights, target.log_weights(points), rtol=0, atol=1e-4)
    # Differences need the double precision that a regression keeps without its sites.
    exact = replace(target, sites=None) if isinstance(target, RegressionTarget) else target
    slopes = derivatives(exact.log_weights, points)[:, -len(state.gradient) :]
    np.testing.assert_allclose(state.gradient.T, slopes, atol=2e-3)


def test_every_target_is_a_case():
    found = set()
    for module in pkgutil.iter_modules(targets.__path__, f"{targets.__name__}."):
        for item in vars(importlib.import_module(module.name)).values():
            if isinstance(item, type) and item.__module__ == module.name:
                found |= {item} if Target in item.__mro__ else set()
    assert found == {type(case(name)[0]) for name in CASES}


def test_the_row_space_keeps_the_likelihood_and_leaves_the_rest_to_the_prior(monkeypatch):
    monkeypatch.setattr(regressions, "_NEVER_WIDE", 0)
    prior = pm.Normal.dist(0.1, np.linspace(0.2, 1, 13))
    whole, rng = (
        regression_of(br.build_model(*simulate(4, 12), prior=prior)),
        np.random.default_rng(0),
    )
    points, seen = rng.normal(size=(500, 4)), []

    def sampler(small):
        seen.append(small.log_density(points) - stats.norm.logpdf(points).sum(axis=1))
        return Draws("any", points[None], WideGaussian.independent(np.zeros(4)), Evidence(0.0, 0.0))

    (lifted,) = in_row_space(sampler, whole, rng).coefficients
    dist = stats.norm(whole.prior.centre, whole.prior.scale)
    np.testing.assert_allclose(whole.log_density(lifted) - dist.logpdf(lifted).sum(axis=1), *seen)
    assert stats.kstest(dist.cdf(lifted), "uniform", axis=0).pvalue.min() > 1e-4
