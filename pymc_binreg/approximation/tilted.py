"""Moments of the tilted distribution, a factor times a Gaussian cavity: the one integral in EP.

    Z(m) = ∫ f(x)^power N(x; m, v) dx.

With g the gradient of log Z in m, and c its curvature, the tilted mean is m + v g and the tilted
variance is v - v² c. For probit Z = Φ(± m / √(1 + v)).

Other factors get the trapezoid rule in t, where x = knee * sinh(t). Its nodes are dense at zero,
where every factor's curvature is concentrated, and thin out geometrically. So one rule serves
cavities from far narrower than that region to many orders wider. Gauss-Hermite nodes would step
over it in a wide cavity, so they serve only a link that says how narrow is safe.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array, inline, lean_kernel, use_widest_vectors
from pymc_binreg.compute.vector_math import HALF_LOG_2PI, exp
from pymc_binreg.core.factor import Factor, derivatives, evaluate
from pymc_binreg.core.links import Probit

# Tuning constants were found by trial, unless a reason or a source is given.
_REACH = 7.5  # cavity standard deviations on either side
_STEP = 0.15  # the longest, in t
_NODE_BATCH = 8
_MOST_NODES = 1024
# Below this variance the moments cancel in rounding, and a Taylor expansion is more exact.
_NARROW = 1e-7
# Four times the nodes serve a cavity twice as wide.
_HERMITE_RULES = [np.array(np.polynomial.hermite_e.hermegauss(count)) for count in (12, 48)]
_SITES_WORTH_SORTING, _SITES_IN_CACHE = 400, 512


class Tilted(NamedTuple):
    """The log integral, its gradient and curvature in the cavity's mean, and two higher moments."""

    log_mass: Array
    gradient: Array
    curvature: Array
    skewness: Array
    excess_kurtosis: Array


@inline
def _mode(factor: Factor, mean: float, variance: float, parameter: float, power: float) -> float:
    """Bisect for the product's mode, unless it is surely within one sd of the cavity's."""
    sd = math.sqrt(variance)
    near, far, probe = mean, mean, mean
    for attempt in range(200):
        scaled_gradient = power * derivatives(factor, probe, parameter)[1] * variance - (
            probe - mean
        )
        if attempt == 0:
            far = mean + scaled_gradient
        elif scaled_gradient * (far - mean) > 0.0:
            near = probe
        else:
            far = probe
        if not abs(far - near) > sd:
            break
        # A steep factor gives an enormous bracket, so widen from the near end.
        probe = near + math.copysign(
            min(0.5 * abs(far - near), 2.0 * abs(near - mean) + sd), far - near
        )
    return 0.5 * (near + far)


@lean_kernel
def _integrate(
    factor: Factor,
    knee: float,
    mean: Array,
    variance: Array,
    parameter: Array,
    power: Array,
    out: Array,
) -> None:
    use_widest_vectors()
    nodes, logs, widths = out[5, :_MOST_NODES], out[6, :_MOST_NODES], out[7, :_MOST_NODES]
    found = Tilted(out[0], out[1], out[2], out[3], out[4])
    for i in range(mean.size):
        centre, own_parameter, exponent = mean[i], parameter[i], power[i]
        sd = math.sqrt(variance[i])
        mode = _mode(factor, centre, variance[i], own_parameter, exponent)
        low, high = mode - _REACH * sd, mode + _REACH * sd
        if abs(centre) < 1.6 * _REACH * sd:  # a narrow factor can hold a second mode at zero
            low, high = min(low, -0.5 * sd), max(high, 0.5 * sd)
        first, last = math.asinh(low / knee), math.asinh(high / knee)
        step = min(_STEP, 0.7 * sd / (knee + abs(mode) + 2.0 * sd))
        count = min(_MOST_NODES, _NODE_BATCH * int((last - first) / step / _NODE_BATCH + 1.0))
        step = (last - first) / count

        for k in range(count):
            growth = exp(first + step * (k + 0.5))
            x = 0.5 * knee * (growth - 1.0 / growth)
            nodes[k] = (x - centre) * (1.0 / sd)
            widths[k] = growth + 1.0 / growth
            logs[k] = (
                exponent * derivatives(factor, x, own_parameter)[0] - 0.5 * nodes[k] * nodes[k]
            )
        peak = logs[0]
        for k in range(count):
            peak = logs[k] if logs[k] > peak else peak
        mass = shift = 0.0
        for k in range(count):
            widths[k] *= exp(logs[k] - peak)
            mass += widths[k]
            shift += widths[k] * nodes[k]
        shift /= mass
        second = third = fourth = 0.0
        for k in range(count):
            deviation = nodes[k] - shift
            square = widths[k] * deviation * deviation
            second += square
            third += square * deviation
            fourth += square * deviation * deviation
        second /= mass

        found.log_mass[i] = peak + math.log(mass * 0.5 * knee * step / sd) - HALF_LOG_2PI
        found.gradient[i] = shift / sd
        found.curvature[i] = (1.0 - second) / variance[i]
        found.skewness[i] = third / (mass * second * math.sqrt(second))
        found.excess_kurtosis[i] = fourth / (mass * second * second) - 3.0


def by_quadrature(
    factor: Factor, mean: Array, variance: Array, parameter: Array, power: Array
) -> Tilted:
    """Integrate `factor(x) ** power` against each normal cavity."""
    if hasattr(factor, "tilted_moments"):
        return Tilted(*factor.tilted_moments(mean, variance))
    narrow = variance < _NARROW * (1.0 + np.abs(mean))
    out = np.empty((8, max(mean.size, _MOST_NODES)))  # the last three rows are scratch space
    knee = getattr(factor, "knee_for_quadrature", 1.0)
    _integrate(factor, knee, mean, np.where(narrow, 1.0, variance), parameter, power, out)
    moments = out[:5, : mean.size]
    if narrow.any():
        value, gradient, curvature = power[narrow] * evaluate(
            factor, mean[narrow], parameter[narrow]
        )
        narrow_variance = variance[narrow]
        precision_ratio = 1.0 + narrow_variance * curvature
        log_mass = value + 0.5 * (
            narrow_variance * gradient**2 / precision_ratio - np.log(precision_ratio)
        )
        moments[:3, narrow] = log_mass, gradient / precision_ratio, curvature / precision_ratio
        moments[3:, narrow] = 0.0
    return Tilted(*moments)


@lean_kernel
def _integrate_narrow(
    factor: Factor, rule: Array, mean: Array, sd: Array, parameter: Array, power: Array, out: Array
) -> None:
    """Average the factor's derivatives over Gauss-Hermite nodes, for many sites side by side."""
    use_widest_vectors()
    masses, gradients, curvatures, at_the_mean = out[0], out[1], out[2], out[3]
    for first in range(0, mean.size, _SITES_IN_CACHE):
        some = range(np.uintp(first), np.uintp(min(first + _SITES_IN_CACHE, mean.size)))
        for i in some:
            at_the_mean[i] = derivatives(factor, mean[i], parameter[i])[0]
        for k in range(rule.shape[1]):
            node, weight = rule[0, k], rule[1, k]
            for i in some:
                value, gradient, curvature = derivatives(
                    factor, mean[i] + sd[i] * node, parameter[i]
                )
                mass = weight * exp(power[i] * (value - at_the_mean[i]))
                masses[i] += mass
                gradients[i] += mass * power[i] * gradient
                curvatures[i] += mass * power[i] * (curvature - power[i] * gradient * gradient)


def _by_hermite(
    factor: Factor, rule: Array, mean: Array, variance: Array, parameter: Array, power: Array
) -> Array:
    mass, gradient, curvature, centre = out = np.zeros((4, mean.size))
    _integrate_narrow(factor, rule, mean, np.sqrt(variance), parameter, power, out)
    out[1:3] /= mass
    curvature += gradient * gradient
    out[0] = power * centre + np.log(mass) - HALF_LOG_2PI
    return out[:3]


def _by_width(
    factor: Factor, mean: Array, variance: Array, parameter: Array, power: Array
) -> Array | tuple[Array, ...]:
    """Use the shortest rule that serves all the cavities, or most of them if they are many."""
    widest = getattr(factor, "widest_narrow_cavity", 0.0)
    for rule, sd in zip(_HERMITE_RULES, (widest, 2.0 * widest), strict=True):
        wide = np.flatnonzero(~(variance < sd * sd))
        if wide.size == 0:
            return _by_hermite(factor, rule, mean, variance, parameter, power)
        if mean.size > _SITES_WORTH_SORTING and wide.size < 0.7 * mean.size:
            found = _by_hermite(factor, rule, mean, np.fmin(variance, sd * sd), parameter, power)
            found[:, wide] = _by_width(
                factor, mean[wide], variance[wide], parameter[wide], power[wide]
            )
            return found
    return by_quadrature(factor, mean, variance, parameter, power)[:3]


def tilted_log_mass(
    factor: Factor, mean: Array, variance: Array, parameter: Array, power: Array
) -> Array | tuple[Array, ...]:
    """Return the first three fields of `Tilted`, in closed form where there is one."""
    if isinstance(factor, Probit) and power.min() == 1.0:
        shrink = 1.0 / np.sqrt(1.0 + variance)
        value, gradient, curvature = evaluate(factor, mean * shrink, parameter)
        return value, gradient * shrink, curvature * shrink**2
    return _by_width(factor, mean, variance, parameter, power)
