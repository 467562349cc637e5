"""Give a result of another sampler its evidence, from PyMC's own log density."""

from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import CircularTransform
from pytensor.graph.basic import Variable

from pymc_binreg import _compat as compat
from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.doubts import warn_of
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.multilevel.normalising import is_flat, is_normalised, missing_constant
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import graph_with_data, unconstrained
from pymc_binreg.reading.unobserved import left_out_of
from pymc_binreg.reading.untraced import log_density, unread
from pymc_binreg.reading.whole import read_whole
from pymc_binreg.results.as_fitted import OTHER_DATA, holds_the_data_of
from pymc_binreg.results.deterministics import values_of
from pymc_binreg.results.fitted import _coefficients, _fitted_model
from pymc_binreg.results.labelling import EVIDENCE_STATISTIC, outcome_checksum, posterior_of
from pymc_binreg.results.stored import PASS_THE_FITTED
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.diagnostics.checks import of_evidence, of_mixing
from pymc_binreg.sampling.evidence.copula import bridge_to_copula

# Statistics of other steps than NUTS. Beside those, `lp` is of a point part of the way to the draw.
_OTHER_STEPS = frozenset(["accept", "accepted", "nstep_in", EVIDENCE_STATISTIC])
_COMPARED = 10  # draws of a chain
_TOLERANCE = 1e-4  # allows for single precision


def _require_same_heights(result: compat.Result, heights: Array) -> None:
    """NUTS records its log density, which shows a change in a prior or in any fixed array."""
    posterior, statistics = (
        posterior_of(result),
        compat.group(result, "sample_stats") or xr.Dataset(),
    )
    recorded = statistics.get("lp", statistics.get("logp"))
    if recorded is not None and recorded.ndim == 2 and _OTHER_STEPS.isdisjoint(statistics):
        # Some samplers give it the other sign. It is NaN for draws that it does not have.
        sizes = np.abs(recorded.reindex_like(posterior).values[0, :_COMPARED])
        if np.any(np.abs(sizes - np.abs(heights)) > _TOLERANCE * (1.0 + sizes)):
            raise ValueError(
                "The model's log density is not the one that the sampler recorded, so its data or "
                f"its priors are not the result's. {PASS_THE_FITTED}."
            )


def _bridge(
    result: compat.Result,
    logp: Variable,
    parsed: ParsedModel,
    coefficients: Array,
    rng: np.random.Generator,
) -> Evidence:
    """Return the log integral of PyMC's density, and warn if it is in doubt."""
    model = parsed.model
    values = {
        model.rvs_to_values[v].name: values_of(unconstrained(v, model), parsed, coefficients)
        for v in model.free_RVs
    }
    layout = Layout({name: x.shape[2:] for name, x in values.items()})
    # An angle's density repeats, and only one turn of it counts.
    logp += sum(
        pt.switch(pt.all(abs(model.rvs_to_values[v]) <= np.pi), 0.0, -np.inf)
        for v in model.free_RVs
        if isinstance(model.rvs_to_transforms.get(v), CircularTransform)
    )
    function = model.compile_fn(
        logp, inputs=model.value_vars, point_fn=False, on_unused_input="ignore"
    )

    def heights(rows: Array) -> Array:
        parts = map(np.asarray, layout.split(rows).values(), (v.dtype for v in model.value_vars))
        return np.array([*map(function, *parts)], float)

    chains = layout.join(values, coefficients.shape[:2])
    if not left_out_of(model):
        _require_same_heights(result, heights(chains[0, :_COMPARED]))
    with workers.running(1):  # a compiled function cannot be shared by threads
        draws = Draws("", chains, None, bridge_to_copula(heights, chains, rng))
    warn_of([of_mixing(draws), of_evidence(draws)], layout.labels(model), "Sample for longer.")
    return draws.evidence


def record_evidence(
    result: compat.Result, user_model: UserModel, rng: np.random.Generator
) -> tuple[ParsedModel, Array]:
    """Write it into the posterior's attributes. Return the draws as PyMC's graph takes them."""
    posterior, model = posterior_of(result), user_model.model
    logp = log_density(model)
    if not holds_the_data_of(result, model):
        raise ValueError(OTHER_DATA)
    coefficients = _coefficients(
        posterior, _fitted_model(posterior, user_model), parsed := unread(model)
    )
    value, error = _bridge(result, logp, parsed, coefficients, rng)
    point = parsed.layout.split(coefficients[0, -1])
    graph = graph_with_data(model, {model[name]: x for name, x in point.items()})
    doubted = [v.name for v in model.free_RVs if not is_normalised(v, model, graph)]
    doubted += [potential.name for potential in model.potentials]
    with suppress(UnsupportedModelError):
        read = read_whole(model)
        result.posterior.attrs["outcome_digest"] = outcome_checksum(read.outcomes)
        doubted = doubted or list(read.unnormalised)
    result.posterior.attrs.update(
        log_evidence=value + sum(missing_constant(v, model, graph) for v in model.free_RVs),
        log_evidence_se=error,
        proper_prior=int(not any(is_flat(v, model) for v in model.free_RVs)),
        **({"unnormalised": listed(doubted)} if doubted else {}),
    )
    return parsed, coefficients
