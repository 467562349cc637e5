"""Draw the variables that `reading/unobserved.py` left out, once for each posterior draw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from pymc.pytensorf import compile as compile_seeded
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_binreg.compute.jit import Array
from pymc_binreg.reading.labeller import SAMPLE_DIMS, Labeller
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.potentials import shallow_copy
from pymc_binreg.reading.unobserved import left_out_of
from pymc_binreg.results.deterministics import LENIENT, on_stand_ins, one_by_one, values_of
from pymc_binreg.results.labelling import posterior_arrays
from pymc_binreg.symbolic.op_identity import op_name


def _drawn(
    variable: Variable, parsed: ParsedModel, points: Array, rng: np.random.Generator
) -> np.ndarray:
    node, op = variable.owner, variable.owner.op
    if isinstance(op, RandomVariable) and op_name(op):  # a user's own may not take a batch
        size = op.size_param(node)
        shape = (
            (len(points), *values_of(size, parsed, points[:1])[0])
            if hasattr(size, "ndim")
            else None
        )
        return op.rng_fn(rng, *(values_of(s, parsed, points) for s in op.dist_params(node)), shape)
    graph = on_stand_ins(variable, parsed.model)
    function = compile_seeded(*graph, rng.integers(2**63), mode="FAST_COMPILE", **LENIENT)
    return one_by_one(function, parsed.layout)(points)


def with_later_draws(
    posterior: xr.Dataset,
    parsed: ParsedModel,
    coefficients: Array,
    var_names: Sequence[str] | None,
    rng: np.random.Generator,
) -> xr.Dataset:
    """Add those that are wanted. The coefficients are indexed by chain and draw."""
    left_out = left_out_of(parsed.model)
    if not any(var_names is None or name in var_names for name in left_out):
        return posterior
    model, points = shallow_copy(parsed.model), coefficients.reshape(-1, coefficients.shape[-1])
    model.deterministics = [v for v in left_out.values() if v not in model.rvs_to_values]
    for variable in filter(model.rvs_to_values.__contains__, left_out.values()):
        values = _drawn(variable, parsed, points, rng)
        # It now counts as one more free variable, so that others can follow from it.
        model.free_RVs = [*model.free_RVs, variable]
        layout = Layout({**parsed.layout.shapes, variable.name: values.shape[1:]})
        parsed = replace(parsed, model=model, layout=layout)
        points = np.hstack([points, values.reshape(len(points), -1)])
    arrays = posterior_arrays(parsed, points.reshape(*coefficients.shape[:2], -1), var_names)
    return posterior.assign(
        Labeller(model).dataset({k: x for k, x in arrays.items() if k in left_out}, SAMPLE_DIMS)
    )
