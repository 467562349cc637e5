"""NUTS, for the models that `sample` cannot trace, or could only evaluate one point at a time."""

import logging
import math
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm

from pymc_binreg import _compat as compat
from pymc_binreg.compute.tape.instructions import CALL
from pymc_binreg.core.errors import UntraceableError, warn
from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.options import Options
from pymc_binreg.fitting.run import deliver
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.reading.untraced import check_for_slips, is_differentiable
from pymc_binreg.results.bridged import record_evidence
from pymc_binreg.results.drawn_later import with_later_draws
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.routes.nested import has_few_hyperparameters
from pymc_binreg.symbolic.features import as_sparse
from pymc_binreg.symbolic.tracing import is_point_by_point

_STEERING = ("tune", "target_accept", "initvals")  # which no other route needs
_FEW_ELEMENTS = 8
_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data")


def decline_if_slow(parsed: ParsedModel) -> None:
    """Leave to NUTS a likelihood with a step that Python would run once for each point."""
    if (inner := parsed.hyper) is None or not parsed.is_proper:
        return
    tape = (hyperprior := inner.multilevel.hyperprior).theta.tape
    if has_few_hyperparameters(inner.multilevel):  # that route needs no gradient in θ
        return
    # Its gradient is taken by differences, so it runs again for each element of its arguments.
    if slow := [
        CALL + k
        for k, call in enumerate(tape.calls)
        if is_point_by_point(call) and sum(map(math.prod, call.shapes[:-1])) > _FEW_ELEMENTS
    ]:
        terms = [term for outcome in parsed.outcomes for term in outcome.log_terms()]
        terms += [inner.graph[potential] for potential in parsed.model.potentials]
        terms += [
            hyperprior.multipliers[inner.features.multiplier[as_sparse(outcome.predictor).indices]]
            for outcome in parsed.binomials
        ]
        codes = tape.instructions["code"][tape.needed(tape.joined(terms), hyperprior.theta)]
        if np.isin(codes, slow).any() and is_differentiable(parsed.model):
            raise refuse("The likelihood has a step that cannot be batched", kind=UntraceableError)


def _run(user_model: UserModel, options: Options, sampler: str, **given: Any) -> compat.Result:
    """Return every free variable, since the evidence needs them all."""
    model, wanted = user_model.model, options.var_names
    given |= {k: getattr(options, k) for k in ("draws", "chains", "cores", "progressbar", "quiet")}
    if user_model.bambi is not None:
        has_rows = not set(wanted or ()).isdisjoint(user_model.bambi.family.likelihood.params)
        given |= {"omit_offsets": False, "include_response_params": has_rows}
        return user_model.bambi.fit(inference_method=sampler, **given)
    kept = [*model.free_RVs, *(v for v in model.deterministics if v.name in (wanted or ()))]
    names = None if wanted is None else [variable.name for variable in kept]
    return pm.sample(model=model, nuts_sampler=sampler, var_names=names, **given)


def sample_by_nuts(
    refusal: UntraceableError, draws: int, shared: Mapping[str, Any]
) -> compat.Result:
    """Do as `sample`, or raise the refusal again if the model has no gradient either."""
    options, cause = Options(draws, **shared), str(refusal).rpartition(". ")[0]
    model, extras = (user_model := UserModel.of(options.model)).model, options.extras
    if not is_differentiable(model):
        raise refusal
    check_for_slips(model, cause)
    sampler = "nutpie" if find_spec("nutpie") else "pymc"
    if not options.quiet:
        logging.getLogger("pymc").info("%s, so the model is sampled by %s's NUTS.", cause, sampler)
    rng = arguments.generator(options.random_seed)
    given = {name: shared[name] for name in _STEERING if shared.get(name) is not None}
    given |= {"random_seed": int(rng.integers(2**30)), "compute_convergence_checks": False}
    result = _run(user_model, options, sampler, **given)
    if count := int(result.sample_stats["diverging"].sum()):
        warn(f"{count} trajectories of NUTS diverged. Raise `target_accept`, or reparameterise.")
    parsed, coefficients = record_evidence(result, user_model, rng)

    groups = {name: data for name in _GROUPS if (data := compat.group(result, name))}
    groups |= extras.log_densities(parsed, coefficients, is_read=False)
    posterior = posterior_of(result).assign_attrs(user_model.attrs(), method="nuts")
    posterior = with_later_draws(posterior, parsed, coefficients, options.var_names, rng)
    groups["posterior"] = (
        posterior if options.var_names is None else posterior[[*options.var_names]]
    )
    return deliver(extras.with_transformed(groups, parsed, coefficients), user_model, options)
