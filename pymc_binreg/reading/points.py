"""Values for a model's free variables, at which the others can be read."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.reading.outcome import observed_values
from pymc_binreg.symbolic.elementwise import Value
from pymc_binreg.symbolic.graph import Graph

Point = Mapping[str, np.ndarray]


def on_their_own_scale(
    model: pm.Model, variables: Sequence[Variable]
) -> Callable[[Point], dict[Variable, Value]]:
    """Return the function from a sampler's point, which is transformed, to these variables."""
    symbols = [model.replace_rvs_by_values([variable])[0] for variable in variables]
    return partial(_constrain, model.value_vars, dict(zip(variables, symbols, strict=True)))


def _constrain(
    values: Sequence[Variable], symbols: Mapping[Variable, Variable], point: Point
) -> dict[Variable, Value]:
    graph = Graph({value: np.array(point[value.name]) for value in values if value.name in point})
    return {variable: graph[symbol] for variable, symbol in symbols.items()}


def unconstrained(variable: Variable, model: pm.Model) -> Variable:
    """Return a free variable as PyMC's samplers hold it."""
    transform = model.rvs_to_transforms.get(variable)
    return variable if transform is None else transform.forward(variable, *variable.owner.inputs)


def is_discrete(variable: Variable) -> bool:
    return not variable.dtype.startswith("float")


def graph_with_data(model: pm.Model, given: Mapping[Variable, Value]) -> Graph:
    graph = Graph(given)
    for variable in observed_variables(model):  # one outcome may be a predictor of another
        graph.values[variable] = observed_values(variable, model, graph)
    return graph
