"""Find the link that a curve is. Its base is then the predictor, up to a scale and a shift."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.links import FIXED_LINKS, Link, Logit, Robit
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.curve import AROUND_ZERO, Curve
from pymc_binreg.symbolic.formula import (
    Apply,
    Formula,
    Line,
    Term,
    compute,
    compute_steps,
    rewrite,
    rounding_error,
    steps,
)

_PREDICTORS = np.concatenate([np.linspace(-40.0, 40.0, 321), AROUND_ZERO])
_CENTRE = np.linspace(-3.0, 3.0, 7)
_GUARD = 1.5 * np.finfo(float).eps  # Bambi moves an exact 0 or 1 inwards by one epsilon
_LEAST_LOG = -1e30
_ITSELF = Line(1.0, 0.0)


class LinkMatch(NamedTuple):
    """The curve is `link(scale * u + shift)`, or one minus that if `flipped`."""

    link: Link
    scale: float
    shift: float
    flipped: bool

    def predictor(self, base: Affine) -> Affine:
        return base.times(np.array(self.scale)).plus(np.array(self.shift))

    def probability(self, predictors: Array) -> Array:
        return np.exp(evaluate(self.link, predictors, -1.0 if self.flipped else 1.0)[0])

    def log_probability(self, u: Array, of_success: bool = True) -> Array:
        """Return the logarithm of the curve, or of one minus it."""
        sign = 1.0 if of_success != self.flipped else -1.0
        return evaluate(self.link, self.scale * u + self.shift, sign)[0]


def _snap(value: float, digits: int = 11) -> float:
    """Remove the rounding error from a number that was typed with few digits."""
    return (
        round(value, 6)
        if abs(value - round(value, 6)) < 10.0**-digits * max(abs(value), 1e-2)
        else value
    )


def _student_df(u: Array, probability: Array) -> float | None:
    """Return the degrees of freedom under which three points of the curve lie on a line."""

    def bend(log_df: float) -> float:
        z = special.stdtrit(np.exp(log_df), probability)
        return float((z[1] - z[0]) / (z[2] - z[0]) - (u[1] - u[0]) / (u[2] - u[0]))

    low, high = np.log([0.1, 1e6])
    if not bend(low) * bend(high) < 0.0:
        return None
    return _snap(float(np.exp(scipy.optimize.brentq(bend, low, high, xtol=1e-14))), 8)


def _is_close(found: Array, expected: Array) -> np.ndarray:
    return np.abs(found - expected) <= 1e-7 * np.minimum(expected, 1.0 - expected) + 1e-14


def _fit(formula: Term, link: Link, flipped: bool, u: Array, p: Array) -> LinkMatch | None:
    """Fit the line through two points of the formula, then compare around the centre."""
    z = link.quantile(1.0 - p if flipped else p)
    scale = float((z[2] - z[0]) / (u[2] - u[0]))
    shift = float(z[0] - scale * u[0])
    if not abs(scale * u[1] + shift - z[1]) < 1e-6:
        return None
    match = LinkMatch(link, _snap(scale) or scale, _snap(shift), flipped)
    points = (_CENTRE - match.shift) / match.scale
    is_link = _is_close(compute(formula, points), np.exp(match.log_probability(points))).all()
    return match if is_link else None


def _plain_sigmoid(formula: Term) -> LinkMatch | None:
    if isinstance(formula, Apply) and formula.name == "Sigmoid":
        if isinstance(line := formula.arguments[0], Line):
            return LinkMatch(Logit(), line.scale, line.shift, False)
    return None


def _central_link(formula: Term, u: Array) -> LinkMatch | None:
    """Return the link that a formula is in its central part, which some of `u` must reach."""
    if (match := _plain_sigmoid(formula)) is not None:
        return match
    p = compute(formula, u).astype(float)
    if np.any((np.abs(p - 0.5) > 0.501) & np.isfinite(p)):
        return None
    usable = (p > 0.02) & (p < 0.98)
    if usable.sum() >= 2:  # the landmarks are dense near zero only, so fill the range evenly
        u = np.linspace(u[usable][0], u[usable][-1], 201)
        p = np.nan_to_num(compute(formula, u).astype(float))
    chosen = [int(np.argmin(np.abs(p - target))) for target in (0.1, 0.4, 0.7)]
    u, p = u[chosen], p[chosen]
    if not 0.0 < p[0] < p[1] < p[2] < 1.0:
        return None
    for flipped, link in product((False, True), FIXED_LINKS):  # a symmetric link needs no flip
        if (match := _fit(formula, link, flipped, u, p)) is not None:
            return match
    df = _student_df(u, p)
    return None if df is None else _fit(formula, Robit.with_df(df), False, u, p)


def _probabilities_agree(found: Array, logs: Array) -> bool:
    """Compare the curve as it was written, guards and all."""
    expected, tail = np.exp(logs[0]), np.exp(logs.min(axis=0))
    # A formula such as exp(z) / (1 + exp(z)) overflows far out, and is still the link.
    overflowed = np.isnan(found) & (tail < 1e-15)
    # Even a tiny floor caps the penalty of an outlier.
    floored = (tail < 1e-30) & (np.minimum(found, 1.0 - found) > _GUARD)
    return bool(np.all((_is_close(found, expected) | overflowed) & ~floored))


def _without_guards(_: Formula, step: Formula) -> Term:
    """Drop a switch that only replaces a probability that has rounded to 0 or 1."""
    if isinstance(step, Apply) and step.name == "Switch":
        condition, *branches = step.arguments
        if (name := getattr(condition, "name", "")) in ("EQ", "NEQ"):
            guard, kept = branches if name == "EQ" else branches[::-1]
            if not isinstance(guard, Formula) and abs(abs(guard.item() - 0.5) - 0.5) <= _GUARD:
                return kept
    return step


@np.errstate(all="ignore")
def _small_values_agree(formula: Term, u: Array, logs: Array) -> bool:
    """Compare in relative terms, as far as the formula's own rounding allows."""
    expected = np.exp(logs)
    allowed = np.nan_to_num(1e-6 * (1.0 - logs) * expected) + 1e-290
    excess = np.abs(compute(formula, u) - expected) - allowed
    off = excess > 0.0
    return not off.any() or not np.any(excess[off] > 8.0 * rounding_error(formula, u[off]))


def _pieces(formula: Term, u: Array) -> Iterator[tuple[Term, np.ndarray]]:
    """Yield each form that the formula takes once its conditions are decided, and where."""
    conditions = [step for step in steps(formula) if getattr(step, "dtype", "") == "bool"]
    if not conditions:
        yield formula, np.ones(u.size, bool)
        return
    values = compute_steps(formula, u)
    truths = np.array([np.broadcast_to(values[step], u.shape) for step in conditions]).T
    for pattern in np.unique(truths, axis=0):
        decided = dict(zip(conditions, pattern, strict=True))

        def decide(old: Formula, step: Formula, decided: dict = decided) -> Term:
            if isinstance(step, Apply) and step.name == "Switch":
                if not isinstance(condition := step.arguments[0], Formula):
                    return step.arguments[1 if condition else 2]
            return decided.get(old, step)

        yield rewrite(formula, decide), (truths == pattern).all(axis=1)


def _last_link(formula: Term) -> tuple[LinkMatch, Formula] | None:
    """Split a formula into a link and what that is applied to, as far out as possible."""
    for inner in steps(formula)[-2::-1]:
        if isinstance(inner, Line):
            continue
        # Every use of the variable must pass through `inner`, so mark the others with NaN.
        outer = rewrite(
            formula,
            lambda old, step, inner=inner: (  # type: ignore[misc]
                _ITSELF if old is inner else Line(np.nan, 0.0) if isinstance(old, Line) else step
            ),
        )
        if all(step == _ITSELF for step in steps(outer) if isinstance(step, Line)):
            if (match := _central_link(outer, AROUND_ZERO)) is not None:
                return match, inner
    return None


def _logs_agree(match: LinkMatch, inner: Formula, u: Array, logs: Array) -> bool:
    """Compare a link of `inner` in logarithms, which hold what the probability has rounded away."""

    def both_logs(values: Array) -> Array:
        return np.fmax([match.log_probability(values, side) for side in (True, False)], _LEAST_LOG)

    values = compute(inner, u).astype(float)
    finite = np.isfinite(values)  # the rest have overflowed
    u, values, logs = u[finite], values[finite], np.fmax(logs[:, finite], _LEAST_LOG)
    found = both_logs(values)
    excess = np.abs(found - logs) - 1e-6 * (1.0 - logs)
    if not (off := (excess > 0.0).any(axis=0)).any():
        return True
    error = np.minimum(8.0 * rounding_error(inner, u[off]), 1e100)
    noise = sum(np.abs(both_logs(values[off] + move) - found[:, off]) for move in (-error, error))
    return bool(np.all(excess[:, off] <= noise))


def _tails_agree(formula: Term, u: Array, landmarks: Array, logs: Array) -> bool:
    """Say whether the formula keeps to the link where a probability is too near 0 or 1 to tell."""
    formula = rewrite(formula, _without_guards)
    if not _small_values_agree(formula, u, logs[0]):
        return False
    for piece, where in _pieces(formula, u):
        if isinstance(piece, Apply) and piece.name == "Sub":
            one, complement = piece.arguments
            if not isinstance(one, Formula) and one == 1:
                if not _small_values_agree(complement, u[where], logs[1, where]):
                    return False
        split = _last_link(piece)
        if split is None and piece is not formula:  # a branch may have a predictor of its own
            split = None if (own := _central_link(piece, landmarks)) is None else (own, _ITSELF)
        if split is not None and not _logs_agree(*split, u[where], logs[:, where]):
            return False
    return True


def match_link(curve: Curve) -> LinkMatch | None:
    """Return the link that the curve is, however it was spelled."""
    if (match := _plain_sigmoid(curve.formula)) is not None:  # the usual spelling needs no search
        return match
    landmarks = curve.landmarks()
    if (match := _central_link(curve.formula, landmarks)) is None:
        return None
    u = np.concatenate([(_PREDICTORS - match.shift) / match.scale, landmarks])
    logs = np.array([match.log_probability(u), match.log_probability(u, of_success=False)])
    is_link = _probabilities_agree(compute(curve.formula, u), logs) and _tails_agree(
        curve.formula, u, landmarks, logs
    )
    return match if is_link else None
