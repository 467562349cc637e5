"""Find the link that a curve is. Its base is then the predictor, up to a scale and a shift."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from pymc_binreg.bridge.affine import Affine
from pymc_binreg.bridge.curve import AROUND_ZERO, Apply, Curve, Line
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.jit import Array
from pymc_binreg.core.links import Cloglog, Link, Logit, Probit, Robit

_FIXED_LINKS: list[tuple[Link, bool]] = [
    (Logit(), False),
    (Probit(), False),
    (Cloglog(), False),
    (Cloglog(), True),
]
_PREDICTORS = np.concatenate([np.linspace(-40.0, 40.0, 321), AROUND_ZERO])


class LinkMatch(NamedTuple):
    """The curve is `link(scale * u + shift)`, or one minus that if `flipped`."""

    link: Link
    scale: float
    shift: float
    flipped: bool

    def predictor(self, base: Affine) -> Affine:
        return base.times(np.array(self.scale)).plus(np.array(self.shift))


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
    return _snap(float(np.exp(optimize.brentq(bend, low, high, xtol=1e-14))), 8)


def _confirm(curve: Curve, link: Link, flipped: bool, u: Array, p: Array) -> LinkMatch | None:
    """Fit the line through two points of the curve, then compare everywhere."""
    z = link.quantile(1.0 - p if flipped else p)
    scale = float((z[2] - z[0]) / (u[2] - u[0]))
    shift = float(z[0] - scale * u[0])
    if not abs(scale * u[1] + shift - z[1]) < 1e-6:
        return None
    scale, shift = _snap(scale) or scale, _snap(shift)

    points = np.concatenate([(_PREDICTORS - shift) / scale, curve.landmarks()])
    z = scale * points + shift
    expected = np.exp(evaluate(link, z, -1.0 if flipped else 1.0)[0])
    found = curve(points)
    close = np.abs(found - expected) <= 1e-7 * np.minimum(expected, 1.0 - expected) + 1e-14
    # A formula such as exp(z) / (1 + exp(z)) overflows far out, and is still the link.
    overflowed = np.isnan(found) & (np.minimum(expected, 1.0 - expected) < 1e-15)
    # Even a tiny floor caps the penalty of an outlier. Only Bambi's guard of one epsilon passes.
    is_saturated = np.exp(evaluate(link, z, np.where(z > 0.0, -1.0, 1.0))[0]) < 1e-30
    floored = is_saturated & (np.minimum(found, 1.0 - found) > 1.5 * np.finfo(float).eps)
    is_link = np.all((close | overflowed) & ~floored)
    return LinkMatch(link, scale, shift, flipped) if is_link else None


def match_link(curve: Curve) -> LinkMatch | None:
    """Return the link that the curve is, however it was spelled."""
    formula = curve.formula
    if isinstance(formula, Apply) and formula.function is special.expit:
        if isinstance(line := formula.arguments[0], Line):  # the usual spelling needs no search
            return LinkMatch(Logit(), line.scale, line.shift, False)
    u = curve.landmarks()
    p = curve(u).astype(float)
    usable = (p > 0.02) & (p < 0.98)
    if usable.sum() >= 2:  # the landmarks are dense near zero only, so fill the range evenly
        u = np.linspace(u[usable][0], u[usable][-1], 201)
        p = np.nan_to_num(curve(u).astype(float))
    chosen = [int(np.argmin(np.abs(p - target))) for target in (0.1, 0.4, 0.7)]
    u, p = u[chosen], p[chosen]
    if not 0.0 < p[0] < p[1] < p[2] < 1.0:
        return None
    for link, flipped in _FIXED_LINKS:
        if (match := _confirm(curve, link, flipped, u, p)) is not None:
            return match
    df = _student_df(u, p)
    return None if df is None else _confirm(curve, Robit.with_df(df), False, u, p)
