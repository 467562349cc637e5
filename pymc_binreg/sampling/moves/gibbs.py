"""Gibbs samplers by data augmentation (section 4.3.1).

Given its latent variable, each term is Gaussian in its predictor: a truncated normal does this
for probit (Albert and Chib, 1993), a Pólya-Gamma variable for logit (Polson, Scott and Windle,
2013), and a gamma precision for a Student prior. The coefficients are then drawn jointly.

    β | latents ~ N(Q⁻¹ X' shift, Q⁻¹),        Q = prior precision + X' diag(precision) X,

for the terms' precisions and shifts. This is `sample_gibbs`, and the two Gibbs step methods.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.compute.jit import Array, inline, kernel, use_widest_vectors
from pymc_binreg.compute.special_functions import log_normal_cdf
from pymc_binreg.compute.vector_math import LOG_2, exp, log, polynomial
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.expansion import Expansion
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.links import Logit, Probit
from pymc_binreg.core.priors import Student
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms
from pymc_binreg.sampling.history import Statistics
from pymc_binreg.sampling.moves.chains import Chains, ModelMove
from pymc_binreg.sampling.targets.regression import RegressionTarget

_MOST_DEVROYE_TRIALS = 100  # its cost grows with their number
_FAR_TILT = 20.0  # exp(-20) is far below any Monte Carlo error
_SERIES_TERMS = 40
_MOST_PROBIT_TRIALS = 10**7
# Abramowitz and Stegun, 26.2.23: a normal quantile to within 4.5e-4.
_GUESS_ABOVE, _GUESS_BELOW = (2.515517, 0.802853, 0.010328), (1.0, 1.432788, 0.189269, 0.001308)


@inline
def _normal_quantile(log_mass: float) -> float:
    """Invert log Φ, to about 1e-10, from whichever tail is the smaller."""
    is_lower = log_mass < -LOG_2
    upper = 1.0 - exp(log_mass) if log_mass < -1e-5 else 1e-300 - log_mass * (1.0 + 0.5 * log_mass)
    tail = log_mass if is_lower else log(upper)
    root = math.sqrt(-2.0 * tail)
    guess = polynomial(root, _GUESS_ABOVE) / polynomial(root, _GUESS_BELOW) - root
    value, gradient, curvature = log_normal_cdf(guess)
    gap = value - tail
    refined = guess - gap * gradient / (
        gradient * gradient + 0.5 * gap * curvature
    )  # Halley's step
    return refined if is_lower else -refined


@kernel
def truncate_normals(mean: Array, sign: Array, exponentials: Array) -> None:
    """Turn each exponential into a unit normal about `mean`, confined to its sign's side of zero.

    Inversion in logarithms is right in any tail and, unlike rejection, can be vectorised.
    """
    use_widest_vectors()
    for row in range(mean.shape[0]):
        for i in range(mean.shape[1]):
            exponentials[row, i] = log_normal_cdf(sign[i] * mean[row, i])[0] - exponentials[row, i]
        for i in range(mean.shape[1]):
            exponentials[row, i] = mean[row, i] - sign[i] * _normal_quantile(exponentials[row, i])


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
    # large shapes. It too fails at large tilts, where the distribution is inverse Gaussian to
    # exp(-tilt).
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
    """Return each term's latent variable, averaged over its trials."""
    if terms.is_unweighted:
        latents = rng.standard_exponential(predictors.shape)
        truncate_normals(predictors, terms.parameter, latents)
        return latents
    copies = terms.weight.astype(np.intp)
    latents = rng.standard_exponential((len(predictors), copies.sum()))
    truncate_normals(predictors.repeat(copies, axis=1), terms.parameter.repeat(copies), latents)
    return np.add.reduceat(latents, copies.cumsum() - copies, axis=1) / terms.weight


def _probit_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    latents = _probit_latents(terms, np.atleast_2d(predictor), rng)
    return Sites(np.ones(terms.size), latents.reshape(predictor.shape))


def _logit_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    return Sites(
        polya_gamma(np.broadcast_to(terms.weight, predictor.shape), predictor, rng) / terms.weight,
        0.5 * terms.parameter,
    )


def _student_sites(terms: Terms, predictor: Array, rng: np.random.Generator) -> Sites:
    precision = rng.gamma(0.5 * (terms.parameter + 1.0), 2.0 / (terms.parameter + predictor**2))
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
    def visit(rng: np.random.Generator, terms: Terms, _: None) -> tuple[None, Expansion]:
        predictor = terms.predictor(point)
        return None, draw_sites(terms, predictor, rng).expansion(terms, predictor)

    gaussian = regression.expand(point, partial(visit, rng))[1].gaussian(point)
    if gaussian is None:
        raise FloatingPointError("A Gibbs conditional is singular. Use `br.sample()`.")
    return gaussian


class _FixedCovariance:
    """With probit and a Gaussian prior only the conditional's mean changes, so a sweep is O(np)."""

    def __init__(self, regression: Regression) -> None:
        self.regression, zero = regression, np.zeros(regression.size)
        self._gaussian = _conditional(regression, zero, np.random.default_rng(0))
        self._linear = regression.prior.gaussian_gradient(zero)
        for terms in regression.terms:
            self._linear -= terms.design.pull_back(terms.weight * terms.offset)

    def sweep(self, points: Array, rng: np.random.Generator) -> Array:
        linear = self._linear
        for terms in self.regression.terms:
            latents = _probit_latents(terms, terms.predictor(points), rng)
            linear = linear + terms.design.pull_back(
                latents if terms.is_unweighted else terms.weight * latents
            )
        return self._gaussian.times_root(
            self._gaussian.pull_back(linear) + rng.standard_normal(points.shape)
        )


class Gibbs(ModelMove[RegressionTarget]):
    """`n_steps` sweeps."""

    def __init__(self, n_steps: int | None = None) -> None:
        self.n_steps = n_steps or 1
        self._fixed: _FixedCovariance | None = None

    def step(self, chains: Chains[RegressionTarget], points: Array) -> tuple[Array, Statistics]:
        regression, rng = chains.target.regression, chains.rng
        if self._fixed is None or self._fixed.regression is not regression:
            is_fixed = all(isinstance(terms.factor, Probit) for terms in regression.terms)
            self._fixed = _FixedCovariance(regression) if is_fixed else None
        for _ in range(self.n_steps):
            if self._fixed is not None:
                points = self._fixed.sweep(points, rng)
            else:
                points = np.stack([_conditional(regression, row, rng).draw(rng) for row in points])
        return points, {}
