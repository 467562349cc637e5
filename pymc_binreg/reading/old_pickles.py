"""Built models that were pickled while their weights and joined priors were CustomDists.

Pickling a CustomDist loses its log density, so PyMC cannot sample such a model as it is loaded.
"""

import pymc as pm
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable

from pymc_binreg._pickled import JoinedPriorRV, WeightedBinomialRV
from pymc_binreg.symbolic.graph import distribution
from pymc_binreg.symbolic.op_identity import op_name

_MARK_OF_A_BUILT_MODEL = "pymc_binreg_coding"  # as it is in those pickles


def _lost_its_density(variable: Variable) -> bool:
    op = variable.owner.op
    is_custom = isinstance(op, CustomSymbolicDistRV) and not op.inline_logprob
    return is_custom and _logprob.dispatch(type(op)) is _logprob.dispatch(CustomSymbolicDistRV)


def restore_distributions(model: pm.Model) -> None:
    """Give the variables that `build_model` wrote today's types, which have the same inputs."""
    if not hasattr(model, _MARK_OF_A_BUILT_MODEL):
        return
    # Whatever a user has added to the model comes later in its lists.
    for variable in filter(_lost_its_density, [*model.free_RVs[:1], *model.observed_RVs[:1]]):
        op = variable.owner.op
        draw = op.inner_outputs[0]
        if op.extended_signature == WeightedBinomialRV.extended_signature:
            has_weights = op.dist_params(variable.owner)[2] is model.named_vars.get("weights")
            if has_weights and distribution(draw) == "Binomial":
                op.__class__ = WeightedBinomialRV
        elif not op.dist_params(variable.owner) and op_name(draw.owner.op) == "Join":
            op.__class__ = JoinedPriorRV
