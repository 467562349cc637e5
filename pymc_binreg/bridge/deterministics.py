"""Values of a model's Deterministics for many draws."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.utils import MethodNotDefined

from pymc_binreg.bridge.compat import observed_variables
from pymc_binreg.bridge.elementwise import NotReadable, is_constant
from pymc_binreg.bridge.read import Reading
from pymc_binreg.core.jit import Array

_VALUES_AT_ONCE = 1 << 21

Evaluator = Callable[[Array], np.ndarray]


def _interpreted(variable: Variable, reading: Reading) -> Evaluator:
    """Evaluate any graph, on all draws at once and with no compiler."""
    model = reading.model
    if hasattr(variable.type, "dims"):
        return _compiled(variable, reading)
    stand_ins = {v: v.type() for v in model.free_RVs}
    data = {v: v.type.filter_variable(model.rvs_to_values[v]) for v in observed_variables(model)}
    output = clone_replace(variable, stand_ins | data)
    batches = [pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in model.free_RVs]
    batched = vectorize_graph(output, dict(zip(stand_ins.values(), batches, strict=True)))
    options = {"on_unused_input": "ignore", "allow_input_downcast": True}
    function = pytensor.function(
        batches, batched, mode=Mode("py", None), accept_inplace=True, **options
    )
    return lambda points: function(*reading.layout.split(points).values())


def _compiled(variable: Variable, reading: Reading) -> Evaluator:
    model = reading.model
    outputs = model.replace_rvs_by_values([variable])
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    return lambda points: np.stack([function(reading.layout.split(row))[0] for row in points])


def evaluator(variable: Variable, reading: Reading) -> Evaluator:
    """Return the function from rows of coefficients to the variable's values."""
    try:
        value = reading.graph[variable]
    except (NotReadable, NotImplementedError, MethodNotDefined):
        return _interpreted(variable, reading)
    if is_constant(value):
        return lambda points: np.broadcast_to(value, (len(points), *value.shape))
    return value.at


def evaluate_in_blocks(
    function: Evaluator, points: Array, example: np.ndarray, dtype: str
) -> np.ndarray:
    """Apply an evaluator whose result for one draw is like `example`, with small temporaries."""
    values = np.empty((len(points), *example.shape), dtype)
    stride = max(1, _VALUES_AT_ONCE // max(example.size, 1))
    for start in range(0, len(points), stride):
        values[start : start + stride] = function(points[start : start + stride])
    return values
