"""Scalar functions of one variable, kept as graphs so that they can be taken apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np

from pymc_binreg.compute.jit import Array


class Line(NamedTuple):
    """The function `scale * u + shift`."""

    scale: float
    shift: float


@dataclass(frozen=True, eq=False)
class Apply:
    """An elementwise function of other formulas and of numbers, named as in PyTensor."""

    name: str
    dtype: str
    function: Callable[..., Array]
    arguments: Sequence["Formula | np.generic"]


Formula = Line | Apply
Term = Formula | np.generic


def steps(formula: Term) -> list[Formula]:
    """Return each part of a formula once, after the parts that it is computed from."""
    done: dict[Formula, None] = {}
    stack = [formula] if isinstance(formula, Formula) else []
    while stack:
        arguments = getattr(stack[-1], "arguments", ())
        if missing := [a for a in arguments if isinstance(a, Formula) and a not in done]:
            stack.extend(missing)
        else:
            done[stack.pop()] = None
    return list(done)


def _looked_up(terms: Sequence[Term], known: dict[Formula, Any]) -> list[Any]:
    return [known[term] if isinstance(term, Formula) else term for term in terms]


@np.errstate(all="ignore")
def compute_steps(formula: Term, u: Array) -> dict[Formula, Array]:
    """Return the value of every part of a formula."""
    values: dict[Formula, Array] = {}
    for step in steps(formula):
        if isinstance(step, Line):
            values[step] = step.scale * u + step.shift
        else:
            values[step] = step.function(*_looked_up(step.arguments, values))
    return values


def compute(formula: Term, u: Array) -> Array:
    (value,) = _looked_up([formula], compute_steps(formula, u))
    return value if np.shape(value) == u.shape else np.broadcast_to(value, u.shape)


@np.errstate(all="ignore")
def rounding_error(formula: Term, u: Array) -> Array:
    """Return about how far rounding can move the formula's value. That is inf if unknown."""
    values = compute_steps(formula, u)
    errors: dict[Term, Array] = {}
    for step, value in values.items():
        if value.dtype.kind != "f":
            continue
        error = np.spacing(np.abs(value))
        arguments = getattr(step, "arguments", ())
        for k, argument in enumerate(arguments):
            if isinstance(step, Apply) and isinstance(argument, Formula) and argument in errors:
                moved = _looked_up(arguments, values)
                for sign in (-1.0, 1.0):
                    moved[k] = values[argument] + sign * errors[argument]
                    # A move out of the function's domain says nothing.
                    error = np.fmax(error, error + np.abs(step.function(*moved) - value))
        errors[step] = np.where(np.isfinite(value), error, np.inf)
    return np.broadcast_to(errors.get(formula, 0.0), u.shape)


def rewrite(formula: Term, replacement: Callable[[Formula, Formula], Term]) -> Term:
    """Rebuild a formula from the inside, merging equal parts.

    `replacement` gets each part as it was and with its arguments rebuilt, and returns the new one.
    """
    new: dict[Formula, Term] = {}
    merged: dict[tuple[Any, ...], Apply] = {}
    for step in steps(formula):
        rebuilt = step
        if isinstance(step, Apply):
            arguments = _looked_up(step.arguments, new)
            key = step.name, step.dtype, *((type(a), a) for a in arguments)
            rebuilt = merged.setdefault(key, replace(step, arguments=arguments))
        new[step] = replacement(step, rebuilt)
    return _looked_up([formula], new)[0]


def compose(outer: Formula, inner: Line) -> Formula:
    """Return `outer(inner(u))`."""

    def moved(_: Formula, step: Formula) -> Formula:
        if isinstance(step, Apply):
            return step
        return Line(step.scale * inner.scale, step.scale * inner.shift + step.shift)

    return cast(Formula, rewrite(outer, moved))
