"""Elementwise functions of traced tensors, with the identities that keep them from overflowing.

PyTensor rewrites `log(1 + exp(x))`, `log(exp(x))` and the like before it runs a graph, so PyMC's
densities are finite where the formulas as written are not. Here each function looks at the
instruction behind its argument, element by element, and records the stable form.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_binreg.compute.tape import instructions as codes
from pymc_binreg.compute.tape.recording import Call, Case, Traced, by_cases, product_or_ratio

Operand = Traced | ArrayLike


def _if_fixed(function: Callable[..., ArrayLike]) -> Case:
    """The case in which all arguments are constants, and NumPy gives the value."""
    return (
        lambda *values: np.logical_and.reduce([x.is_fixed for x in values]),
        lambda *values: function(*(x.shift for x in values)),
    )


def _recording(code: int, is_positive: bool = False) -> Callable[..., Traced]:
    return lambda *values: values[0].tape.record(code, *values, is_positive=is_positive)


def called(call: Call, *values: Operand) -> Traced:
    """Record an elementwise function that has no instruction of its own."""
    tape = next(value.tape for value in values if isinstance(value, Traced))
    return by_cases(values, _if_fixed(call.function), otherwise=_recording(tape.code_of(call)))


def _unary(code: int, function: Callable[..., ArrayLike], x: Traced, is_positive: bool) -> Traced:
    """Record a function that has an instruction of its own, and no identity to apply."""
    return by_cases([x], _if_fixed(function), otherwise=_recording(code, is_positive))


exp = partial(_unary, codes.EXP, np.exp, is_positive=True)
sigmoid = partial(_unary, codes.SIGMOID, special.expit, is_positive=True)
softplus = partial(_unary, codes.SOFTPLUS, partial(np.logaddexp, 0.0), is_positive=True)
ndtr = partial(_unary, codes.NDTR, special.ndtr, is_positive=True)
log_ndtr = partial(_unary, codes.LOG_NDTR, special.log_ndtr, is_positive=False)


def log_gamma(x: Traced) -> Traced:
    """The instruction takes only positive numbers."""
    positive = (lambda x: x.is_positive & ~x.is_fixed), _recording(codes.LOG_GAMMA)
    return by_cases([x], positive, otherwise=partial(called, Call(special.gammaln)))


def sqrt(x: Traced) -> Traced:
    positive = (lambda x: x.is_positive), _recording(codes.SQRT, True)
    return by_cases([x], _if_fixed(np.sqrt), positive, otherwise=_recording(codes.SQRT))


def _is_of(code: int, x: Traced) -> np.ndarray:
    """Flag the positive multiples of positive rows that this instruction wrote."""
    return (x.codes == code) & (x.shift == 0.0) & x.is_positive


def _is_exponential(x: Traced) -> np.ndarray:
    """Flag the rows that can overflow: an `exp`, or a sum of nothing else."""
    found = x.codes == codes.EXP
    if (is_sum := (x.codes == codes.SUM) & x.tape.is_positive[x.rows]).any():
        terms, counts = x.tape.operands_of(x.rows[is_sum])
        found[is_sum] = np.logical_and.reduceat(_is_exponential(terms), counts.cumsum() - counts)
    return found


def _log_of_sum(x: Traced) -> Traced:
    terms, counts = x.tape.operands_of(x.rows)
    logs, owners = log(terms), np.repeat(np.arange(x.size), counts)
    peaks = logs.reduced(codes.MAXIMUM, owners, x.shape)
    total = exp(logs - peaks[owners]).sum_into(owners, x.shape)
    return peaks + x.tape.record(codes.LOG, total) + np.log(x.scale)


def _log_of_probability(x: Traced) -> Traced:
    """Both distribution functions are symmetric, so one minus either is its mirror image."""
    argument, is_logistic = x.argument(0) * np.sign(x.scale), x.codes == codes.SIGMOID
    logs = by_cases(
        [argument], (lambda _: is_logistic, lambda a: -softplus(-a)), otherwise=log_ndtr
    )
    return logs + np.log(np.abs(x.scale))


def _is_probability(x: Traced) -> np.ndarray:
    is_distribution = (x.codes == codes.SIGMOID) | (x.codes == codes.NDTR)
    return is_distribution & (x.shift == np.maximum(-x.scale, 0.0))


def _log_of_shifted(x: Traced) -> Traced:
    return softplus(log(x - x.shift) - np.log(x.shift)) + np.log(x.shift)


def log(x: Traced) -> Traced:
    def of_arguments(code: int, rule: Callable[[Traced], Traced]) -> Case:
        return partial(_is_of, code), lambda x: rule(x) + np.log(x.scale)

    return by_cases(
        [x],
        _if_fixed(np.log),
        of_arguments(codes.EXP, lambda x: x.argument(0)),
        of_arguments(codes.SQRT, lambda x: 0.5 * log(x.argument(0))),
        of_arguments(codes.MULTIPLY, lambda x: log(x.argument(0)) + log(x.argument(1))),
        of_arguments(codes.DIVIDE, lambda x: log(x.argument(0)) - log(x.argument(1))),
        (_is_probability, _log_of_probability),
        (lambda x: _is_of(codes.SUM, x) & _is_exponential(x), _log_of_sum),
        (lambda x: x.is_positive & _is_exponential(x), _log_of_shifted),
        (lambda x: x.shift == 1.0, lambda x: x.tape.record(codes.LOG1P, x - 1.0)),
        otherwise=_recording(codes.LOG),
    )


def log1p(x: Traced) -> Traced:
    """Adding one would round a small shift away, so only without a shift is this `log(1 + x)`."""
    unshifted = (lambda x: x.shift == 0.0), lambda x: log(x + 1.0)
    return by_cases([x], _if_fixed(np.log1p), unshifted, otherwise=_recording(codes.LOG1P))


def _is_share_of_exponentials(a: Traced, b: Traced) -> np.ndarray:
    is_whole = (a.codes == codes.EXP) & (a.shift == 0.0) & (a.scale > 0.0)
    return is_whole & b.is_positive & _is_exponential(b)


def divide(a: Operand, b: Operand) -> Traced:
    return by_cases(
        [a, b],
        (lambda a, b: b.is_fixed, lambda a, b: a * (1.0 / b.shift)),
        (
            lambda a, b: (a.rows == b.rows) & (b.shift > 0.0) & _is_share_of_exponentials(a, b),
            lambda a, b: sigmoid(a.argument(0) + np.log(b.scale / b.shift)) * (a.scale / b.scale),
        ),
        (_is_share_of_exponentials, lambda a, b: exp(log(a) - log(b))),
        otherwise=partial(product_or_ratio, codes.DIVIDE, np.divide),
    )


def power(a: Operand, b: Operand) -> Traced:
    def to_the(exponent: float, rule: Callable[[Traced], Operand]) -> Case:
        return (lambda a, b: b.is_fixed & (b.shift == exponent)), lambda a, b: rule(a)

    return by_cases(
        [a, b],
        to_the(1.0, lambda a: a),
        to_the(2.0, lambda a: a * a),
        to_the(0.5, sqrt),
        to_the(-1.0, partial(divide, 1.0)),
        (lambda a, b: a.is_positive, lambda a, b: exp(b * log(a))),
        otherwise=partial(called, Call(np.power)),
    )


def _exceeds(a: Traced, b: Traced) -> np.ndarray:
    """Flag where `a > b` is known, as when a scale is checked to be positive."""
    found = np.zeros(a.size, bool)
    if (is_simple := a.is_fixed | b.is_fixed).any():
        found[is_simple] = (a[is_simple] - b[is_simple]).is_positive
    return found


def _comparison(code: int, function: np.ufunc, a: Operand, b: Operand) -> Traced:
    return by_cases(
        [a, b],
        _if_fixed(function),
        (_exceeds, lambda *_: function(1, 0)),
        (lambda a, b: _exceeds(b, a), lambda *_: function(0, 1)),
        otherwise=_recording(code),
    )


less = partial(_comparison, codes.LESS, np.less)
at_most = partial(_comparison, codes.AT_MOST, np.less_equal)
equal = partial(_comparison, codes.EQUAL, np.equal)


def select(condition: Operand, if_true: Operand, if_false: Operand) -> Traced:
    """Do as `np.where`. Whatever is not selected, NaN included, has no effect."""
    return by_cases(
        [condition, if_true, if_false],
        (lambda c, a, b: c.is_fixed & (c.shift != 0.0), lambda c, a, b: a),
        (lambda c, a, b: c.is_fixed, lambda c, a, b: b),
        otherwise=_recording(codes.SELECT),
    )


def maximum(a: Operand, b: Operand) -> Traced:
    return by_cases(
        [a, b],
        _if_fixed(np.maximum),
        (_exceeds, lambda a, b: a),
        (lambda a, b: _exceeds(b, a), lambda a, b: b),
        otherwise=_recording(codes.MAXIMUM),
    )


def minimum(a: Traced, b: Traced | float) -> Traced:
    return -maximum(-a, -b)


def both(a: Operand, b: Operand) -> Traced:
    """The conjunction of booleans is their minimum, which `require` can take apart again."""
    return by_cases(
        [a, b],
        (lambda a, b: a.is_fixed, lambda a, b: b * a.shift),
        (lambda a, b: b.is_fixed, lambda a, b: a * b.shift),
        otherwise=minimum,
    )


def require(condition: Traced) -> None:
    """Note a condition on the tape, with any conjunction split into its parts."""
    is_conjunction = (condition.codes == codes.MAXIMUM) & (condition.scale == -1.0)
    is_conjunction &= condition.shift == 0.0
    if is_conjunction.any():
        require(-condition.tape.operands_of(condition.rows[is_conjunction])[0])
    is_open = ~is_conjunction & ~(condition.is_fixed & (condition.shift != 0.0))
    condition.tape.conditions.append(condition[is_open])
