"""Leave out the discrete variables that the data say nothing of, such as missing outcomes.

No likelihood depends on them, so they sum to one, and the rest of the model has the same posterior
and evidence without them. `results/drawn_later.py` draws them after the fit.
"""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg._compat import observed_variables
from pymc_binreg.reading.points import is_discrete
from pymc_binreg.reading.potentials import shallow_copy
from pymc_binreg.symbolic.graph import distribution, with_inputs
from pymc_binreg.symbolic.op_identity import op_name

OBSERVED = "_observed"  # PyMC's suffix for the known entries of an outcome with missing ones
_LEFT_OUT = "pymc_binreg_left_out"


def without_unobserved(model: pm.Model) -> pm.Model:
    """Return a twin without those variables and all that follows from them, or else the model."""
    terms = [*observed_variables(model), *model.potentials]
    discrete = set(filter(is_discrete, model.free_RVs))
    # The missing part of a multivariate outcome may depend on the part that was seen.
    idle = {
        v for v in discrete if distribution(v) != "PartialObserved" and v not in ancestors(terms)
    }
    if not (terms and idle):  # a model with no data has most likely lost its `observed=`
        return model
    twin, named = shallow_copy(model), [*model.free_RVs, *model.deterministics]
    left_out = [v for v in named if not idle.isdisjoint(ancestors([v]))]
    twin.free_RVs = [v for v in model.free_RVs if v not in left_out]
    twin.deterministics = [v for v in model.deterministics if v not in left_out]
    setattr(twin, _LEFT_OUT, {str(v.name): v for v in left_out})
    return twin


def left_out_of(model: pm.Model) -> dict[str, Variable]:
    """Return what a twin lacks: free variables, each after its parents, and then Deterministics."""
    return getattr(model, _LEFT_OUT, {})


def completed(name: str, model: pm.Model) -> Variable | None:
    """Return the Deterministic that joins an outcome to its missing entries, if it has any."""
    return left_out_of(model).get(name.removesuffix(OBSERVED))


def without_mask(outcome: Variable) -> Variable:
    """Return the observed part of such an outcome, with the parameters of all the rows."""
    inputs = [
        s.owner.inputs[0] if s.owner and op_name(s.owner.op).startswith("AdvancedSubtensor") else s
        for s in outcome.owner.inputs
    ]
    return with_inputs(outcome.owner, inputs).outputs[outcome.index]
