"""Gibbs samplers by data augmentation (section 4.3.1).

Given its latent variable, each term is Gaussian in its predictor: a truncated normal does this
for probit (Albert and Chib, 1993), a Pólya-Gamma variable for logit (Polson, Scott and Windle,
2013), and a gamma precision for a Student prior. The coefficients are then drawn jointly.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.jit import Array, kernel
from pymc_binreg.core.links import Logit, Probit
from pymc_binreg.core.priors import Student
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms
from pymc_binreg.sampling.target import Statistics, Target

_MOST_DEVROYE_TRIALS = 100  # its cost grows with their number
_FAR_TILT = 20.0
_SERIES_TERMS = 40
_MOST_PROBIT_TRIALS = 10**8


@kernel
def sum_truncated_normals(mean: Array, sign: Array, copies: Array, rng: Any) -> None:
    """Replace each mean by the average of `copies` unit normals confined to its sign's side."""
    for row in range(mean.shape[0]):
        for i in range(mean.shape[1]):
            bound, total = -sign[i] * mean[row, i], 0.0
            for _ in range(int(copies[i])):
                if bound < 0.0:
                    excess = rng.standard_normal() - bound
                    while excess < 0.0:
                        excess = rng.standard_normal() - bound
                else:
                    # Robert (1995): exponential proposals, ever better further into the tail.
                    overshoot = 2.0 / (bound + math.sqrt(bound * bound + 4.0))
                    excess = rng.standard_exponential() / (bound + overshoot)
                    while (excess - overshoot) ** 2 > 2.0 * rng.standard_exponential():
                        excess = rng.standard_exponential() / (bound + overshoot)
                total += excess
            mean[row, i] = sign[i] * total / copies[i]


def _by_series(shape: Array, tilt: Array, rng: np.random.Generator) -> Array:
    """Draw PG(shape, tilt) as its series of gammas, with one more gamma for all the small terms."""
    offset = (tilt / (2.0 * np.pi)) ** 2
    total = sum(rng.gamma(shape) / ((k + 0.5) ** 2 + offset) for k in range(_SERIES_TERMS))
    ratio = np.sqrt(offset + 1e-12) / _SERIES_TERMS
    mean, variance = np.arctan(ratio) / (ratio * _SERIES_TERMS), 1.0 / (3.0 * _SERIES_TERMS**3)
    return (total + rng.gamma(shape * mean**2 / variance, variance / mean)) / (2.0 * np.pi**2)


def polya_gamma(shape: Array, tilt: Array, rng: np.random.Generator) -> Array:
    """Draw PG(shape, tilt)."""
    from polyagamma import random_polyagamma

    # Only the package's Devroye sampler is used: in 2.0.2 its others are biased for fractional or
    # large shapes. It too fails at large tilts, where the law is inverse Gaussian to exp(-tilt).
    size, draws = np.abs(tilt), np.empty(tilt.shape)
    is_far = size > _FAR_TILT
    if not is_far.any() and shape.min() == shape.max() == 1.0:
        return random_polyagamma(1.0, size, method="devroye", random_state=rng)
    draws[is_far] = rng.wald(shape[is_far] / (2.0 * size[is_far]), shape[is_far] ** 2 / 4.0)
    is_count = (shape == np.floor(shape)) & (shape <= _MOST_DEVROYE_TRIALS)
    if (rows := is_count & ~is_far).any():
        draws[rows] = random_polyagamma(shape[rows], size[rows], method="devroye", random_state=rng)
    if (rows := ~is_count & ~is_far).any():
        draws[rows] = _by_series(shape[rows], size[rows], rng)
    return draws


def _probit_latents(terms: Terms, predictors: Array, rng: np.random.Generator) -> Array:
    sum_truncated_normals(predictors, terms.tag, terms.weight, rng)
    return predictors


def _probit_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    return Sites(
        np.ones(terms.size),
        _probit_latents(terms, np.array(predictor, ndmin=2), rng).reshape(predictor.shape),
    )


def _logit_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    return Sites(
        polya_gamma(np.broadcast_to(terms.weight, predictor.shape), predictor, rng) / terms.weight,
        0.5 * terms.tag,
    )


def _student_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    precision = rng.gamma(0.5 * (terms.tag + 1.0), 2.0 / (terms.tag + predictor**2))
    return Sites(precision, np.zeros(terms.size))


_AUGMENTATIONS: dict[type, Callable[[Terms, Array, np.random.Generator], Sites]] = {
    Probit: _probit_sites,
    Logit: _logit_sites,
    Student: _student_sites,
}


def draw_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    """Draw a block's latent variables, and return the Gaussian factors that they give."""
    return _AUGMENTATIONS[type(terms.factor)](terms, predictor, rng)


def check_gibbs(regression: Regression, instead: str) -> None:
    """Refuse what has no augmentation, naming the method to use `instead`."""
    for terms in regression.terms:
        if type(terms.factor) not in _AUGMENTATIONS:
            raise UnsupportedModelError(
                "Gibbs sampling takes the logit and probit links with Gaussian, Student and flat "
                f"priors, but this model has {terms.factor.name}. Use {instead}, which takes it."
            )
        if isinstance(terms.factor, Probit) and (
            np.any(terms.weight % 1.0) or terms.weight.sum() > _MOST_PROBIT_TRIALS
        ):
            raise UnsupportedModelError(
                "Probit Gibbs sampling draws one latent variable a trial, so it needs whole "
                f"weights and at most {_MOST_PROBIT_TRIALS:,} trials. Use {instead}."
            )


def _conditional(regression: Regression, point: Array, rng: np.random.Generator) -> Gaussian:
    def visit(rng: np.random.Generator, terms: Terms, _: None) -> Any:
        predictor = terms.predictor(point)
        return None, draw_sites(terms, predictor, rng).expansion(terms, predictor)

    gaussian = regression.expand(point, partial(visit, rng))[1].gaussian(point)
    if gaussian is None:
        raise FloatingPointError("A Gibbs conditional is singular. Use `br.sample()`.")
    return gaussian


class Gibbs:
    """`n_steps` sweeps."""

    def __init__(self, n_steps: int | None = None) -> None:
        self.n_steps = n_steps or 1
        self._fixed: tuple[Regression, Gaussian] | None = None

    def __call__(
        self, target: Target, points: Array, rng: np.random.Generator, tuning: bool
    ) -> tuple[Array, Statistics]:
        regression = target.regression
        is_fixed = all(isinstance(terms.factor, Probit) for terms in regression.terms)
        for _ in range(self.n_steps):
            if is_fixed:
                points = self._sweep_with_fixed_covariance(regression, points, rng)
            else:
                points = np.stack([_conditional(regression, row, rng).draw(rng) for row in points])
        return points, {}

    def _sweep_with_fixed_covariance(
        self, regression: Regression, points: Array, rng: np.random.Generator
    ) -> Array:
        """With probit and a Gaussian prior only the mean changes, so a sweep is O(np)."""
        if self._fixed is None or self._fixed[0] is not regression:
            self._fixed = regression, _conditional(regression, points[0], np.random.default_rng(0))
        gaussian = self._fixed[1]
        gradients = regression.prior.gaussian_gradient(points)
        for terms in regression.terms:
            predictors = terms.predictor(points)
            residuals = _probit_latents(terms, predictors.copy(), rng) - predictors
            gradients += terms.design.pull_back(terms.weight * residuals)
        noise = rng.standard_normal(points.shape)
        return points + gaussian.spread(gaussian.pull_back(gradients) + noise)
