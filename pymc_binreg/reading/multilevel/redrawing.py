"""Replace the drawn effects of some fitted levels by draws from their prior."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pytensor.graph.basic import Variable

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.program import evaluator
from pymc_binreg.reading.multilevel.factors import Factor
from pymc_binreg.reading.multilevel.fresh_effects import NoNewLevel, draw_from_the_prior
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import free_variables_under
from pymc_binreg.symbolic.elementwise import is_constant

Levels = Sequence[tuple[Factor, Indices]]


def _parameter(
    parsed: ParsedModel, points: Array, levels: Indices, symbol: Variable, axes: dict[int, int]
) -> Array:
    assert parsed.inputs is not None
    found = (
        value[None]
        if is_constant(value := parsed.graph[symbol])
        else evaluator(parsed.inputs, value)(points)
    )
    return found.take(levels, axes[0] + 1) if axes else found


def redraw_levels(
    parsed: ParsedModel, outcome: str, points: Array, chosen: Levels, rng: np.random.Generator
) -> None:
    """Overwrite these levels' effects in `points`, which has the free variables in each row."""
    model, drawn = parsed.model, parsed.layout.split(points)
    own = {v: (axis, levels) for factor, levels in chosen for v, axis in factor.variables.items()}
    for term in {*model.basic_RVs, *model.potentials} - {*own, model[outcome]}:
        if shared := [v for v in free_variables_under(term.owner.inputs, model) if v in own]:
            raise NoNewLevel(f"'{term.name}' depends on '{shared[0].name}' too")
    for variable in filter(own.__contains__, model.free_RVs):  # parents come first
        (axis, levels), draws = own[variable], drawn[variable.name]
        shape = (*draws.shape[: axis + 1], levels.size, *draws.shape[axis + 2 :])
        values = partial(_parameter, parsed, points, levels)
        fresh = draw_from_the_prior(variable, axis, shape, values, model, rng)
        draws.swapaxes(0, axis + 1)[levels] = fresh.swapaxes(0, axis + 1)
