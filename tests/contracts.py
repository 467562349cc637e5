"""Differences and small fits, for the tests that every transform and every target must pass."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from pymc_binreg.approximation.multilevel import joint
from pymc_binreg.approximation.multilevel.nested import by_ep, nested_fit
from pymc_binreg.compute.jit import run
from pymc_binreg.core.gaussian import WideGaussian
from pymc_binreg.core.joint_density import JointWorkspace
from pymc_binreg.reading.whole import read_whole_posterior
from tests.multilevel_models import model_of

NESTED = ["exact", "shared factor"]


def derivatives(function, points, size=1e-6):
    """Differentiate a function of rows at each row. The last axis is the coordinate that moves."""
    steps = size * np.eye(points.shape[1])
    rises = [function(points + step) - function(points - step) for step in steps]
    return np.stack(rises, axis=-1) / (2 * size)


def log_determinants(function, points):
    return np.linalg.slogdet(derivatives(function, points))[1]


def joint_density(density, points):
    """Return the log density and the gradient at as many rows as there are lanes."""
    work, gradient = JointWorkspace(density), np.empty(points.T.shape)
    with np.errstate(all="ignore"):
        run(work.routine(points.T.copy(), gradient, True))
    return np.fmax(work.log_density, -np.inf), gradient.T


def any_wide_gaussian(size, rng):
    axes = np.linalg.qr(rng.normal(size=(size, 2)))[0].T
    scales = rng.uniform(0.2, 0.6, size)
    return WideGaussian(rng.normal(0, 0.2, size), scales, axes, np.array([0.4, 1.5]))


@cache
def multilevel(name):
    return read_whole_posterior(model_of(name)).hyper.multilevel


def multilevel_log_density(model, points):
    """By the plain regression at each θ, which the tests of reading hold to PyMC's density."""
    rows = zip(*np.split(points, [model.n_hyperparameters], axis=1), strict=True)
    return np.array([model.given(theta).log_density(v[None])[0] for theta, v in rows])


@cache
def nested(kind):
    """An approximation with several hyperparameters, of one of the `NESTED` kinds."""
    model, rng = multilevel("nested_means"), np.random.default_rng(0)
    if kind == "exact":
        return nested_fit(model, by_ep, rng)
    fit = nested("exact")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(joint, "_MOST_WORK", 0)
        patch.setattr(joint, "_MOST_WORK_PER_ROW", 0)
        near = fit.joint
        shared = joint.JointApproximation.around(model, near.anchor, near.regression, near.fit)
    assert type(shared.conditionals) is not type(near.conditionals)
    return replace(fit, joint=shared)
