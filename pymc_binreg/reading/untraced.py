"""What can be known of a model from PyMC's own graph, without reading it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_binreg._compat import observed_variables
from pymc_binreg.core.errors import listed
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.likelihoods.general import check_rows
from pymc_binreg.reading.multilevel.guard import INTERPRETED
from pymc_binreg.reading.multilevel.normalising import is_flat
from pymc_binreg.reading.obstacles import is_bart
from pymc_binreg.reading.outcome import observed_values
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import is_discrete
from pymc_binreg.reading.refusals import REMEDIES, locate_non_finite, refuse
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import MASKED, RANDOM, Graph, is_random
from pymc_binreg.symbolic.op_identity import op_name


def unread(model: pm.Model) -> ParsedModel:
    """Return a reading with only a layout, for which `evaluator` leaves all work to PyTensor."""
    shapes = model.eval_rv_shapes()
    layout = Layout({v.name: tuple(map(int, shapes[v.name])) for v in model.free_RVs})
    return ParsedModel(model, layout, [], Graph({}), {})


def log_density(model: pm.Model) -> Variable:
    """Return PyMC's log density, or refuse a model that has none over continuous variables."""
    if names := [v.name for v in model.free_RVs if is_discrete(v) or is_bart(v)]:
        raise refuse(
            f"The model has no continuous density in {listed(names)}", "compare by `az.loo`"
        )
    try:
        logp = model.logp()
    except ValueError as error:
        raise refuse(
            f"The model's density cannot be computed ({str(error).splitlines()[0]})",
            "check its shapes, such as that of an outcome that would be broadcast",
        ) from error
    steps = (symbol.owner.op for symbol in ancestors([logp]) if symbol.owner)
    if any(is_random(op) or op_name(op).startswith("Minibatch") for op in steps):
        raise refuse(f"The model {RANDOM}", REMEDIES[RANDOM])
    return logp


def is_differentiable(model: pm.Model) -> bool:
    try:
        pt.grad(log_density(model), model.value_vars, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def check_for_slips(model: pm.Model, cause: str) -> None:
    """Refuse what a reading would have, had it not stopped early for this cause."""
    if flat := [v.name for v in model.free_RVs if is_flat(v, model)]:
        raise refuse(
            f"{cause}. So nothing shows that the Flat prior of {listed(flat)} leaves a posterior",
            "give it a proper prior",
        )
    graph, observed = Graph({}), observed_variables(model)
    data = [observed_values(variable, model, graph) for variable in observed]
    inputs = [*model.potentials, *(s for v in model.basic_RVs for s in v.owner.inputs)]
    try:
        graph.values |= {leaf: graph[leaf] for leaf in graph_inputs(inputs)}
    except NotReadable as refusal:
        raise refuse(f"The model {refusal.cause}", REMEDIES[MASKED]) from None
    if where := locate_non_finite(inputs, model, graph):
        raise refuse(f"The model has data that are NaN or inf{where}", REMEDIES[MASKED])
    at_start = model.compile_logp(observed, sum=False, mode=INTERPRETED)(model.initial_point(0))
    for variable, values, logs in zip(observed, data, at_start, strict=True):
        check_rows(variable, values, logs.shape)
        if not np.isfinite(logs).all() or (is_discrete(variable) and np.any(values % 1.0)):
            raise refuse(
                f"'{variable.name}' has observations outside its support at the starting point",
                "remove or recode those rows, or give the variables an `initval`",
            )
