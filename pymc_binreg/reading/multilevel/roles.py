"""Coefficients are the free variables for which the model is a regression, given the rest.

A variable starts as a coefficient if its prior allows. It becomes a hyperparameter if it enters a
hyperparameter's prior, a scale, or the predictor in any way but linearly.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg._compat import observed_variables
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.multilevel.coefficients import can_be_coefficient, other_parameters
from pymc_binreg.reading.refusals import free_variables_under, refuse_unread
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.features import FeatureSpace, TooManyFeatures
from pymc_binreg.symbolic.graph import Graph

Found = TypeVar("Found")
_FIRST_CAPACITY = 256


class Roles(NamedTuple):
    """`conditioned_on` are hyperparameters only for how they enter the likelihood."""

    coefficients: list[Variable]
    hyperparameters: list[Variable]
    conditioned_on: list[Variable]


def assign_roles(model: pm.Model, conditioned_on: Collection[Variable] = ()) -> Roles:
    hyper = {*conditioned_on, *(v for v in model.free_RVs if not can_be_coefficient(v, model))}
    for variable in reversed(model.free_RVs):  # children come after their parents
        symbols = variable.owner.inputs if variable in hyper else other_parameters(variable)
        hyper.update(free_variables_under(symbols, model))
    return Roles(
        [v for v in model.free_RVs if v not in hyper],
        [v for v in model.free_RVs if v in hyper],
        [v for v in model.free_RVs if v in conditioned_on],
    )


def _culprits(step: Variable, model: pm.Model, roles: Roles, graph: Graph) -> list[Variable]:
    """Return the fewest coefficients that, once given, would let this step through."""
    if getattr(step, "owner", None) is None:
        return []
    sides = []
    for symbol in [step] if step in graph.values else step.owner.inputs:
        under = [v for v in free_variables_under([symbol], model) if v in roles.coefficients]
        if under := [v for v in under if v in graph.values]:
            count = sum(graph.values[v].constant.size for v in under)
            sides.append((not isinstance(graph.values.get(symbol), Curve), count, under))
    # Of two that are alike the later is given, as is c in `b * (x - c)`.
    return min(reversed(sides), key=lambda side: side[:2])[2] if sides else []


def _explain(model: pm.Model, refusal: NotReadable, graph: Graph) -> UnsupportedModelError:
    unread = [v for v in model.free_RVs if v not in graph.values]
    terms = [*observed_variables(model), *model.potentials]
    above = [v.name for v in terms if refusal.variable in set(ancestors([v]))]
    what = f"The term '{above[0]}'" if above else "The model"
    what = f"The prior of '{unread[0].name}'" if unread else what
    return refuse_unread(f"{what} {refusal.cause}", refusal.cause)


def with_roles(
    model: pm.Model,
    read: Callable[[Roles, FeatureSpace, Graph], Found],
    conditioned_on: Collection[Variable] = (),
) -> Found:
    """Call `read` until the roles and the room suit it. `NotReadable` says that they do not."""
    roles = assign_roles(model, conditioned_on)
    capacity = _FIRST_CAPACITY
    while True:
        space = FeatureSpace(capacity)
        graph = Graph({}, space.apply)
        try:
            return read(roles, space, graph)
        except TooManyFeatures as shortage:
            capacity = 4 * shortage.args[0]
        except NotReadable as refusal:
            if not (culprits := _culprits(refusal.variable, model, roles, graph)):
                raise _explain(model, refusal, graph) from None
            roles = assign_roles(model, [*roles.conditioned_on, *culprits])
