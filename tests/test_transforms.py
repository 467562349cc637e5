"""Every change of coordinates knows its Jacobian, how gradients pass it, and any inverse it needs.

A new one needs only an entry in `CASES`. Points are rows, and there is one for each lane.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

from pymc_binreg.approximation.ep import expectation_propagation
from pymc_binreg.approximation.multilevel import warp
from pymc_binreg.approximation.multilevel.transport import through_quantiles
from pymc_binreg.compute.jit import run
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.compute.tape.program import Program
from pymc_binreg.compute.tape.recording import Tape
from pymc_binreg.core.gaussian import DenseGaussian, Gaussian
from pymc_binreg.core.joint_density import JointDensity
from pymc_binreg.core.multilevel_density import LaneDensity
from pymc_binreg.reading.multilevel import covariance_parameterisation
from pymc_binreg.sampling.targets.nested import NestedTarget
from tests import contracts
from tests.contracts import derivatives, log_determinants


class Transform(NamedTuple):
    """`gradient` is that of `log_density(forward(x)) + log_jacobian(x)`, where the code has one."""

    size: int
    forward: Callable
    inverse: Callable | None
    log_jacobian: Callable
    gradient: Callable | None = None
    log_density: Callable = lambda y: np.sin(y).sum(axis=1)  # so its own gradient is the cosine
    tolerance: float = 1e-6  # of the gradient


def in_lanes(rows):
    lanes = aligned_zeros(*rows.T.shape)
    lanes[:] = rows.T
    return lanes


def sparse_gaussian(rng):
    model = contracts.multilevel("nested_means")
    return expectation_propagation(model.given(model.hyperprior.start)).gaussian


GAUSSIANS = {
    "DenseGaussian": lambda rng: DenseGaussian(
        rng.normal(size=4), np.triu(rng.uniform(0.3, 1.5, (4, 4)))
    ),
    "WideGaussian": partial(contracts.any_wide_gaussian, 6),
    "SparseGaussian": sparse_gaussian,
}


def gaussian(name, rng):
    dist = GAUSSIANS[name](rng)
    assert type(dist).__name__ == name
    return Transform(
        dist.size,
        dist.unwhiten,
        dist.whiten,
        lambda z: stats.norm.logpdf(z).sum(axis=1) - dist.log_density_of_whitened(z),
        lambda z: dist.pull_back(np.cos(dist.unwhiten(z))),
    )


def transport(size, rng):
    root = np.linalg.cholesky(0.6 * np.eye(size) + 0.4)
    chart = through_quantiles(np.log(rng.gamma(0.7, size=(500, size))), root).widened(1.2)
    return Transform(size, lambda t: chart(t)[0], chart.inverse, lambda t: chart(t)[1])


def warped(size, rng):
    weights = warp.bounded_update(warp.identity_weights(size), 0.3 * rng.normal(size=(size, 5)))

    def forward(z):
        warp.warp(weights.T.copy(), out := z.copy(), 0)
        return out

    def log_jacobian(z):
        logs = warp.warp(weights.T.copy(), out := z.copy(), 0)
        return logs - 0.5 * np.sum(z * z - out * out, axis=1)

    def gradient(z):
        values, first, second = np.einsum("jk,dkij->dij", weights, warp.basis_functions(z))
        return np.cos(values) * first + second / first

    return Transform(size, forward, None, log_jacobian, gradient)


def given(target, t):
    ((_, found),) = target.given(t, LaneDensity(target.model))
    return found


def conditional_gaussians(kind, rng):
    target = NestedTarget(contracts.nested(kind))
    gaussians = given(target, rng.normal(size=(LANES, target.split))).gaussians

    def forward(z):
        gaussians.unwhiten(in_lanes(z), out := in_lanes(z))
        return out.T

    def gradient(z):
        gaussians.pull_back(in_lanes(np.cos(forward(z))), in_lanes(z), out := in_lanes(z))
        return out.T - z

    return Transform(
        target.model.size,
        forward,
        lambda points: gaussians.whiten(in_lanes(points)).T,
        lambda _: gaussians.logs[1],
        gradient,
    )


def nested_map(kind, rng):
    target = NestedTarget(contracts.nested(kind))

    def log_jacobian(points):
        t = points[:, : target.split]
        return target.nested.transport(t)[1] + given(target, t).gaussians.logs[1]

    return Transform(target.size, target.to_model, target.whiten, log_jacobian)


def chart_of_a_covariance(order, rng):
    inputs = Tape().inputs((size := order * (order + 1) // 2,))
    program = Program(inputs, inputs.tape.joined(covariance_parameterisation.to_pymc(inputs)))

    def gradient(x):
        buffer, adjoints = aligned_zeros(2, program.size, LANES)
        run(program.forward(in_lanes(x), buffer, outputs := aligned_zeros(2 * size, LANES)))
        seeds = np.vstack([np.cos(outputs[:size]), np.ones((size, LANES))])
        run(program.pull_back(seeds, buffer, adjoints, found := aligned_zeros(size, LANES)))
        return found.T

    return Transform(
        size,
        lambda x: program(x)[:size].T,
        partial(np.apply_along_axis, covariance_parameterisation.from_pymc, 1),
        lambda x: program(x)[size:].sum(axis=0),
        gradient,
        tolerance=1e-5,
    )


def partial_centring(name, rng):
    """The Jacobian is what the joint density adds to the model's own."""
    model = contracts.multilevel(name)
    points = rng.normal(0, 0.5, (LANES, model.n_hyperparameters + model.size))
    forward = (density := JointDensity.of(model).fitted_to(points)).to_model

    def log_density(points):
        split, lanes = model.n_hyperparameters, LaneDensity(model)
        log_prior, multipliers = model.evaluate_hyperprior(points[:, :split])
        lanes.coefficients[:] = points[:, split:].T
        return log_prior + lanes.evaluate(multipliers.copy(), False, True)

    return Transform(
        model.n_hyperparameters + model.size,
        forward,
        density.from_model,
        lambda x: contracts.joint_density(density, x)[0] - log_density(forward(x)),
        lambda x: contracts.joint_density(density, x)[1],
        log_density,
        tolerance=2e-3,  # the rows' slopes are in single precision
    )


CASES = {
    f"{make.__name__}-{variant}": partial(make, variant)
    for make, variants in [
        (gaussian, GAUSSIANS),
        (transport, [1, 3]),
        (warped, [1, 9]),
        (conditional_gaussians, ["exact", "shared factor"]),
        (nested_map, contracts.NESTED),
        (chart_of_a_covariance, [2, 4]),
        (
            partial_centring,
            ["non_centred", "correlated_three", "autoregression", "free_degrees_of_freedom"],
        ),
    ]
    for variant in variants
}


@cache
def case(name):
    transform = CASES[name](rng := np.random.default_rng(0))
    return transform, rng.normal(size=(LANES, transform.size))


# Only importance sampling uses the warp, and it never starts from a given point.
@pytest.mark.parametrize("name", [n for n in CASES if not n.startswith("warped")])
def test_the_inverse_undoes_it(name):
    transform, points = case(name)
    np.testing.assert_allclose(transform.inverse(transform.forward(points)), points, atol=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_the_log_jacobian_matches_differences(name):
    transform, points = case(name)
    expected = log_determinants(transform.forward, points)
    np.testing.assert_allclose(transform.log_jacobian(points), expected, atol=1e-5)


# Samplers move θ by Metropolis steps in these, so they have no gradient.
@pytest.mark.parametrize("name", [n for n in CASES if not n.startswith(("transport", "nested"))])
def test_the_gradient_matches_differences(name):
    transform, points = case(name)
    expected = derivatives(
        lambda x: transform.log_density(transform.forward(x)) + transform.log_jacobian(x), points
    )
    np.testing.assert_allclose(transform.gradient(points), expected, atol=transform.tolerance)


def test_pushing_a_gradient_forward_undoes_pulling_it_back():
    dist = contracts.any_wide_gaussian(6, rng := np.random.default_rng(0))
    gradients = rng.normal(size=(3, 6))
    np.testing.assert_allclose(dist.push_forward(dist.pull_back(gradients)), gradients)


def test_every_gaussian_is_a_case():
    assert {kind.__name__ for kind in Gaussian.__subclasses__()} == set(GAUSSIANS)
