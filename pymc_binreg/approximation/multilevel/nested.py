"""Integrate over θ in the manner of INLA (Rue, Martino and Chopin, 2009), by EP or by Laplace.

    p(θ | y) ∝ p(θ) Z(θ),

where Z(θ) is the approximate evidence of the regression given θ. With the sites held fixed, Z is
cheap at any θ. So the sites and the mode of θ are found by turns. The sites are then fitted again
at *probes*, either side of the centre on each axis, which show the *drift*: how the approximation
changes as the sites follow θ. It serves every model with a few hyperparameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.approximation.multilevel.joint import PROBE, JointApproximation, gaussian_of_sites
from pymc_binreg.approximation.multilevel.newton import newton_step
from pymc_binreg.approximation.multilevel.transport import Transport, from_slices, refined, weigh
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.regression import Regression

# Fits a regression to a tolerance, from a start if there is one.
Method = Callable[[Regression, Fit | None, float], Fit]

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_TURNS, _MOST_RECENTRINGS = 60, 12
# In standard deviations of θ: a move that ends the turns, and a drift that calls for more.
_SETTLED, _OFF_CENTRE = 0.25, 1.0
_MOST_QUADRATIC, _FEW_AXES = 0.25, 6  # of the drift, and of θ, for a second round of probes
_MANY_PLACES = np.outer([PROBE, 0.6, 2.1, 3.0], [1.0, -1.0]).ravel()
_MOST_GROWTH = 4.0  # of a variance, in the last turn
_LOOSE_TOLERANCE = 0.1  # the tolerance while θ is still on its way
_ROWS_WORTH_THREADS = 5000
_NECK, _TURNS_TO_ADAPT = 1e-5, 5  # an sd of θ that, after so many turns, shows a funnel


class NoModeError(UnsupportedModelError):
    """The density of θ rises without end, into a funnel."""


by_ep: Method = expectation_propagation


def by_laplace(regression: Regression, start: Fit | None, tolerance: float) -> Fit:
    # Its evidence is not stationary at the mode, as EP's is at its fixed point.
    return laplace(regression, None if start is None else start.gaussian.mean, tolerance / 30.0)


@dataclass(frozen=True)
class NestedFit:
    """The approximation, with a map from standard normals to its θ."""

    joint: JointApproximation
    transport: Transport
    covariance: Array
    iterations: int
    converged: bool


def fit_at(
    model: Multilevel,
    method: Method,
    near: JointApproximation | None,
    tolerance: float,
    theta: Array,
) -> tuple[Regression, Fit]:
    """Fit the regression at θ, starting from the sites of a fit that is near."""
    regression, start = model.given(theta), None
    if near is not None and (gaussian := gaussian_of_sites(regression, near.sites)) is not None:
        start = Fit(gaussian, near.sites, np.nan, 0, False)
    fit = method(regression, start, tolerance)
    if start is not None and not fit.converged:  # those sites were too far off
        fit = method(regression, None, tolerance)
    return regression, fit


def climb(
    model: Multilevel,
    method: Method,
    joint: JointApproximation | None,
    theta: Array,
    covariance: Array,
    missed_gradient: Array,
) -> tuple[JointApproximation, Array, Array, int]:
    """Fit the sites and move θ by turns. Fixed sites are known to miss `missed_gradient`."""
    for turn in range(1, _MOST_TURNS + 1):
        joint = JointApproximation.around(
            model, theta, *fit_at(model, method, joint, _LOOSE_TOLERANCE, theta)
        )
        log_density = partial(_corrected_log_marginal, joint, missed_gradient)
        before, (theta, covariance) = covariance, newton_step(log_density, theta, covariance)
        # Where the density is nearly flat the covariance balloons, and any step looks short.
        has_grown = np.any(covariance.diagonal() > _MOST_GROWTH * before.diagonal())
        step = theta - joint.anchor
        if step @ np.linalg.solve(covariance, step) < _SETTLED**2 and not has_grown:
            break
        if turn > _TURNS_TO_ADAPT:
            _refuse_a_funnel(model, covariance)
    assert joint is not None
    return joint, theta, covariance, turn


def _refuse_a_funnel(model: Multilevel, covariance: Array) -> None:
    precisions = np.linalg.inv(covariance).diagonal()
    if not precisions.max() < _NECK**-2:
        label = model.hyperprior.labels[int(precisions.argmax())]
        raise NoModeError(
            f"The hyperparameters have no mode: '{label}' "
            "is squeezed ever narrower as their density rises. Effects from a skewed, bounded or "
            "multivariate Student family do that when they are centred on a free scale. Write them "
            "as a function of standard variables, such as `exp(mean + scale * z)`, or use "
            "`br.sample()`."
        )


def _corrected_log_marginal(
    joint: JointApproximation, missed_gradient: Array, theta: Array
) -> Array:
    # The gradient is only known nearby, so its effect is made to level off.
    return joint.log_marginal(theta) + np.tanh(theta - joint.anchor) @ missed_gradient


def probed(method: Method, near: JointApproximation, probe_map: Transport) -> JointApproximation:
    """Fit again at the map's origin and either side of it, and follow the drift that shows."""
    places = _MANY_PLACES if near.drifts_far and probe_map.size <= _FEW_AXES else _MANY_PLACES[:2]
    theta = probe_map(
        np.vstack([np.zeros(probe_map.size), np.kron(places[:, None], np.eye(probe_map.size))])
    )[0]
    model, tolerance = near.model, CALIBRATION_TOLERANCE
    joint = JointApproximation.around(
        model, theta[0], *fit_at(model, method, near, tolerance, theta[0])
    )

    def probe(point: Array) -> Fit:
        try:
            return fit_at(model, method, joint, tolerance, point)[1]
        except UnsupportedModelError:  # too far out for double precision, so it tells nothing
            return Fit(joint.fit.gaussian, (), np.nan, 0, False)

    is_brief = joint.regression.n_rows < _ROWS_WORTH_THREADS
    return joint.following(
        probe_map, places, theta, [joint.fit, *workers.share(probe, theta[1:], is_brief)]
    )


def nested_fit(
    model: Multilevel, method: Method, rng: np.random.Generator, start: Array | None = None
) -> NestedFit:
    """Approximate the joint posterior."""
    workers.begin("Approximating")
    size, iterations = model.n_hyperparameters, 0
    theta = model.hyperprior.start if start is None else start
    joint, covariance, missed_gradient = None, 0.1 * np.eye(size), np.zeros(size)
    for _ in range(_MOST_RECENTRINGS):
        joint, theta, covariance, turns = climb(
            model, method, joint, theta, covariance, missed_gradient
        )
        probe_map = from_slices(
            partial(_corrected_log_marginal, joint, missed_gradient), theta, covariance
        )
        joint, iterations = probed(method, joint, probe_map), iterations + turns
        transport = from_slices(joint.log_marginal, theta, covariance)
        centre = transport(np.zeros((1, size)))[0]
        if is_centred := np.abs(probe_map.inverse(centre)).max() < _OFF_CENTRE:
            break
        assert joint.drift is not None
        units = PROBE * np.eye(size)
        spans = probe_map(units)[0] - probe_map(-units)[0]
        theta, missed_gradient = centre[0], np.linalg.lstsq(spans, 2.0 * joint.drift.linear)[0]
    assert joint is not None
    assert joint.drift is not None
    # Either the probes were not as far out as was meant, or two are too few for a large drift.
    if np.abs(joint.drift.quadratic).max() > _MOST_QUADRATIC or joint.drifts_far:
        joint = probed(method, joint, transport)
        transport = from_slices(joint.log_marginal, theta, covariance)
    converged = bool(is_centred and turns < _MOST_TURNS and joint.fit.converged)
    return NestedFit(
        joint, refined(transport, joint.log_marginal, rng), covariance, iterations, converged
    )


def integrate(fit: NestedFit, count: int, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """Return draws of θ, their log weights under its approximate marginal, and the evidence."""
    joint = fit.joint
    whitened, logs, _ = weigh(fit.transport, joint.log_marginal, count, rng)
    logs += joint.fit.log_evidence - joint.log_marginal(joint.anchor[None])
    return fit.transport(whitened)[0], logs, float(special.logsumexp(logs, b=1.0 / count))
