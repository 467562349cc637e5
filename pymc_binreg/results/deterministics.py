"""Values of a model's Deterministics for many draws."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.tape import program
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NotReadable, is_constant
from pymc_binreg.symbolic.graph import MASKED
from pymc_binreg.symbolic.tracing import has_only_safe_steps

_VALUES_AT_ONCE = 1 << 21
# Lets a compiled function take every free variable, in double precision whatever its own type.
LENIENT: dict[str, Any] = {"on_unused_input": "ignore", "allow_input_downcast": True}

Evaluator = Callable[[Array], np.ndarray]


def on_stand_ins(variable: Variable, model: pm.Model) -> tuple[list[Variable], Variable]:
    """Return inputs for the free variables, on their own scale, and the variable made from them."""
    stand_ins = {v: v.type() for v in model.free_RVs}
    data = {v: v.type.filter_variable(model.rvs_to_values[v]) for v in observed_variables(model)}
    output = clone_replace(variable, stand_ins | data)
    return list(stand_ins.values()), output


def _interpreted(variable: Variable, parsed: ParsedModel) -> Evaluator:
    """Evaluate most graphs, on all draws at once and with no compiler."""
    stand_ins, output = on_stand_ins(variable, parsed.model)
    batches = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in stand_ins]
    batched = vectorize_graph(output, dict(zip(stand_ins, batches, strict=True)))
    function = pytensor.function(
        batches, batched, mode=Mode("py", None), accept_inplace=True, **LENIENT
    )
    return lambda points: function(*parsed.layout.split(points).values())


def one_by_one(function: Callable[..., np.ndarray], layout: Layout) -> Evaluator:
    """Call a function of the free variables on one draw at a time, as `pm.sample` does."""
    return lambda points: np.stack([function(*layout.split(row).values()) for row in points])


def _compiled(variable: Variable, parsed: ParsedModel) -> Evaluator:
    function = pytensor.function(*on_stand_ins(variable, parsed.model), **LENIENT)
    return one_by_one(function, parsed.layout)


def _loses_precision(variable: Variable, parsed: ParsedModel) -> bool:
    """Say whether a step rounds to single precision, which symbolic values pass over."""
    values = parsed.graph.values
    return any(
        getattr(symbol, "dtype", None) == "float32"
        and not is_constant(values.get(symbol))
        and any(getattr(item, "dtype", None) == "float64" for item in symbol.owner.inputs)
        for symbol in ancestors([variable], blockers=parsed.model.basic_RVs)
        if symbol not in parsed.model.basic_RVs
    )


def _quick(variable: Variable, parsed: ParsedModel) -> Evaluator | None:
    """Return an evaluator that needs no compiler, if there is one."""
    try:
        value = parsed.graph[variable]
        if is_constant(value):
            return lambda points: np.broadcast_to(value, (len(points), *value.shape))
        if isinstance(value, Traced) and parsed.inputs is not None:
            if has_only_safe_steps([variable], parsed.graph) and not _loses_precision(
                variable, parsed
            ):
                return program.evaluator(parsed.inputs, value)
        # Symbolically, a coefficient times inf is NaN, which a comparison would then hide.
        elif (base := value.base if isinstance(value, Curve) else value).is_finite():
            if not _loses_precision(variable, parsed):  # variables drawn later have further columns
                return lambda points: value.at(points[:, : base.n_coefficients])
    except NotReadable as refusal:
        if refusal.cause == MASKED:
            return None
    if not hasattr(variable.type, "dims"):
        with suppress(Exception):  # not every graph can be vectorised
            return _interpreted(variable, parsed)
    return None


def evaluator(variable: Variable, parsed: ParsedModel) -> Evaluator:
    """Return the function from rows of coefficients to the variable's values."""
    quick, compiled = _quick(variable, parsed), cache(partial(_compiled, variable, parsed))

    def evaluate(points: Array) -> np.ndarray:
        values = None
        if quick is not None:
            # A fault that is the model's own is raised again by the compiled function.
            with suppress(Exception), np.errstate(all="ignore"):
                values = quick(points)
        if values is None:
            return compiled()(points)
        # The compiler's rewrites avoid overflows, as in log(1 + exp(x)), so it decides on these.
        doubtful = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
        if doubtful.any():
            values = values.copy()
            values[doubtful] = compiled()(points[doubtful])
        return values

    return evaluate


def values_of(
    symbol: Variable,
    parsed: ParsedModel,
    coefficients: Array,
    require_room: Callable[[int], None] = lambda count: None,
) -> np.ndarray:
    """Return a symbol's value at each draw, with small temporaries. Draws may be by chain.

    `require_room` is first told how many numbers that makes.
    """
    function, points = evaluator(symbol, parsed), coefficients.reshape(-1, coefficients.shape[-1])
    example = np.asarray(function(points[:1])[0])
    require_room(example.size * len(points))
    values = np.empty((len(points), *example.shape), symbol.dtype)
    stride = max(1, _VALUES_AT_ONCE // max(example.size, 1))
    for start in range(0, len(points), stride):
        values[start : start + stride] = function(points[start : start + stride])
    return values.reshape(coefficients.shape[:-1] + example.shape)
