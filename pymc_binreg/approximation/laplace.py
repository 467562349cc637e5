"""The Laplace approximation (section 3.1 of the paper): a Gaussian at the mode.

With p the unnormalised posterior, m its mode, Q minus the Hessian of log p there, and d
coefficients, the Gaussian is N(m, Q⁻¹), and

    log evidence ≈ log p(m) + (d/2) log 2π - (log det Q)/2.

Newton's method with a backtracking line search finds the mode, at O(nd²) per iteration. Where a
Student prior or the robit link makes Q indefinite, the terms' curvatures are made positive. This is
`fit_laplace`, and EP starts from it.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_binreg.approximation.fit import Fit, Sites
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.core.expansion import Expansion
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms

MAX_ITERATIONS = 200
_SUFFICIENT_INCREASE = 1e-4  # Armijo's condition, with the usual constant
_NEGLIGIBLE_DECREMENT = 1e-6
# Keeps the matrix positive where every term of a flat coefficient is far in a linear tail.
_LEAST_CURVATURE = 1e-10


def taylor_sites(
    point: Array, terms: Terms, _: None = None, *, positive: bool = False
) -> tuple[Sites, Expansion]:
    """Return the sites that match the terms' gradient and curvature at `point`."""
    predictor = terms.predictor(point)
    value, gradient, curvature = evaluate(terms.factor, predictor, terms.parameter)
    if positive:
        curvature = np.maximum(np.abs(curvature), _LEAST_CURVATURE)
    sites = Sites(curvature, gradient + curvature * predictor)
    return sites, sites.expansion(terms, predictor, float(terms.weight @ value))


def without_kinks(regression: Regression) -> Regression:
    """Swap each prior that has no curvature at its centre for its smooth stand-in."""
    if not regression.prior.has_kinks:
        return regression
    parts = regression.prior.independent
    parts = [replace(part, family=getattr(part.family, "rounded", part.family)) for part in parts]
    return replace(regression, prior=replace(regression.prior, independent=parts))


def _line_search(regression: Regression, point: Array, step: Array, here: Expansion) -> float:
    decrement = float(here.gradient @ step)
    length, rounding = 1.0, 1e-13 * abs(here.value)
    while length > 1e-14:
        value = regression.log_density((point + length * step)[None])[0]
        if value >= here.value + _SUFFICIENT_INCREASE * length * decrement - rounding:
            return length
        length *= 0.4
    return 0.0


def _local_gaussian(
    regression: Regression, point: Array, held: int | None
) -> tuple[Gaussian, list[Sites], Expansion, bool]:
    """Return the Gaussian of the expansion at `point`, and whether its curvature is unaltered."""
    for positive in (False, True):
        sites, here = regression.expand(point, partial(taylor_sites, point, positive=positive))
        here = here if held is None else here.holding(held)
        if (gaussian := here.gaussian(point)) is not None:
            return gaussian, sites, here, not positive
    raise UnsupportedModelError(
        "The posterior's curvature is singular in double precision: columns are collinear and so "
        "large that the prior is lost in rounding, or an offset is enormous. Centre and scale the "
        "predictors (`build_model` does), or drop the redundant columns."
    )


def laplace(
    regression: Regression,
    start: Array | None = None,
    tolerance: float = 1e-6,
    held: int | None = None,
) -> Fit:
    """Climb until the Newton step is shorter than `tolerance` standard deviations.

    A `held` coefficient stays at its start, and the evidence is then its marginal density
    there, up to a constant.
    """
    smooth = without_kinks(regression)
    point = _default_start(smooth) if start is None else start
    decrement = np.inf
    for iteration in range(1, MAX_ITERATIONS + 1):
        gaussian, sites, here, is_true_curvature = _local_gaussian(smooth, point, held)
        step = gaussian.mean - point
        previous, decrement = decrement, float(here.gradient @ step)
        # Columns with a large mean put a floor of rounding under the decrement.
        converged = decrement < tolerance**2 or 0.9 * previous < decrement < _NEGLIGIBLE_DECREMENT
        if converged or iteration == MAX_ITERATIONS:
            break
        length = _line_search(smooth, point, step, here)
        if length == 0.0:
            converged = decrement < _NEGLIGIBLE_DECREMENT
            break
        point = point + length * step

    log_density = here.value if smooth is regression else regression.log_density(point[None])[0]
    log_evidence = float(log_density + 0.5 * decrement - gaussian.log_peak)
    return Fit(gaussian, sites, log_evidence, iteration, converged, not is_true_curvature)


def _default_start(regression: Regression) -> Array:
    """Take the best of zero, the prior's centre and the mode of a few of the rows."""
    centre, sketch = regression.prior.centre, regression.sketch()
    if sketch is None and not centre.any():
        return centre
    rough = [] if sketch is None else [laplace(sketch, tolerance=0.3).gaussian.mean]
    candidates = np.stack([centre, np.zeros_like(centre), *rough])
    return candidates[np.argmax(regression.log_density(candidates))]
