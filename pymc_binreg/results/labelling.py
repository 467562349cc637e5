"""Label draws as `pm.sample` would. `docs/saved-results.md` describes the layout."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_binreg import _compat as compat
from pymc_binreg._compat import observed_variables
from pymc_binreg.compute import memory
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws, Inclusion
from pymc_binreg.core.errors import listed, warn
from pymc_binreg.core.gaussian import Gaussian, WideGaussian
from pymc_binreg.reading.labeller import SAMPLE_DIMS, Labeller, unused_name
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.unobserved import left_out_of
from pymc_binreg.results.deterministics import values_of
from pymc_binreg.results.outcome_checksum import finish_checksum, partial_checksum
from pymc_binreg.symbolic.elementwise import NotReadable

FORMAT = 1
EVIDENCE_STATISTIC = "ep_log_evidence"  # how step methods report it
FIT_LABELS = ("rows", "columns")
INCLUSION = "inclusion"
_SELECTION_NAMES = (
    "inclusion_probability inclusion_mcse slab_probability subsets subset_probability".split()
)
# A Deterministic with more values than this (1 GiB) and than the coefficients must be asked for.
LARGEST_DETERMINISTIC = 1 << 27
_LARGEST_COPIED = 1 << 22  # a free variable with more values stays a view of the draws


def check_labels(parsed: ParsedModel) -> None:
    """Refuse, before the fit, names and coordinates that its result could not carry."""
    shapes = {o.name: parsed.graph[parsed.model[o.name]].shape for o in parsed.outcomes}
    shapes |= {name: values.shape for name, values in _constant_data(parsed).items()}
    Labeller(parsed.model).check({**parsed.layout.shapes, **shapes})


def check_var_names(model: pm.Model, var_names: Sequence[str] | None) -> None:
    known = [variable.name for variable in [*model.free_RVs, *model.deterministics]]
    known += left_out_of(model)
    if var_names is not None and (unknown := [name for name in var_names if name not in known]):
        raise ValueError(f"`var_names` has {unknown}, but the model's variables are {known}.")


def _require_room(name: str, most: float, count: int) -> None:
    """Refuse a Deterministic with more than `most` values, or more than memory holds."""
    if count > most:
        raise MemoryError(
            f"it would take {8 * count / 2**30:.1f} GiB. To get it, list it in `var_names`, or "
            "call `pm.compute_deterministics` on fewer draws."
        )
    remedy = "Leave it out with `var_names`, or ask for fewer `draws`."
    memory.require(count, f"The Deterministic '{name}'", remedy)


def check_sizes(parsed: ParsedModel, n_draws: int, var_names: Sequence[str] | None) -> None:
    """Refuse, before the fit, a Deterministic that was asked for and that memory cannot hold."""
    for variable in parsed.model.deterministics:
        if variable.name in (var_names or ()):
            with suppress(NotReadable):
                _require_room(
                    variable.name, math.inf, n_draws * math.prod(parsed.graph[variable].shape)
                )


def posterior_arrays(
    parsed: ParsedModel, coefficients: Array, var_names: Sequence[str] | None
) -> dict[str, np.ndarray]:
    model = parsed.model
    arrays = {
        name: np.asarray(values, model[name].dtype, "C" if values.size < _LARGEST_COPIED else None)
        for name, values in parsed.layout.split(coefficients).items()
        if var_names is None or name in var_names
    }
    most = max(LARGEST_DETERMINISTIC, coefficients.size) if var_names is None else math.inf
    for variable in model.deterministics:
        if var_names is not None and variable.name not in var_names:
            continue
        try:
            arrays[variable.name] = values_of(
                variable, parsed, coefficients, partial(_require_room, variable.name, most)
            )
        except Exception as error:  # whatever it is, the finished fit is not to be lost
            cause = str(error).partition("\n")[0]
            warn(
                f"The Deterministic '{variable.name}' is left out of the result, since {cause}",
                UserWarning,
            )
    return arrays


def _fit_group(
    parsed: ParsedModel, gaussian: Gaussian, marginals: Sequence[Array] | None
) -> xr.Dataset:
    variables: dict[str, Any] = {"mean_vector": ("rows", gaussian.mean)}
    if isinstance(gaussian, WideGaussian):
        variables["covariance_diagonal"] = ("rows", gaussian.scales**2)
        variables["covariance_factor"] = (("rows", "factor"), (gaussian.axes * gaussian.scales).T)
        variables["covariance_weights"] = ("factor", gaussian.widths**2 - 1.0)
    else:
        variables["covariance_matrix"] = (FIT_LABELS, gaussian.covariance)
    for name, table in zip(("grid", "density"), marginals or (), strict=False):
        variables[name] = (("rows", "point"), table)
    dims = FIT_LABELS if "covariance_matrix" in variables else FIT_LABELS[:1]
    return xr.Dataset(variables, dict.fromkeys(dims, np.array(parsed.labels)), {})


def _selection_group(parsed: ParsedModel, labeller: Labeller, inclusion: Inclusion) -> xr.Dataset:
    (name, shape), *others = parsed.layout.shapes.items()
    dim = labeller.dims_of(name, 1)[0]
    if len(shape) == 1 and not others and dim not in _SELECTION_NAMES:
        (labels,) = labeller.axes_of(name, shape)
    else:  # `inclusion` takes this dimension into the posterior, beside the model's own
        dim = unused_name("coefficient", {*parsed.model.coords, *parsed.model.named_vars})
        labels = np.array(parsed.labels)
    variables: dict[str, Any] = {
        "inclusion_probability": (dim, inclusion.probability),
        "inclusion_mcse": (dim, inclusion.error),
    }
    if inclusion.best_subsets is None:
        variables["slab_probability"] = variables["inclusion_probability"]
    else:
        rank = unused_name("rank", [dim])
        variables["subsets"] = ((rank, dim), inclusion.best_subsets.astype(np.int8))
        variables["subset_probability"] = (rank, inclusion.best_probabilities)
    return xr.Dataset(variables, {dim: labels})


def _constant_data(parsed: ParsedModel) -> dict[str, np.ndarray]:
    model = parsed.model
    outcome_data = set(ancestors([model.rvs_to_values[v] for v in observed_variables(model)]))
    constant = {v.name: parsed.graph[v] for v in model.data_vars if v not in outcome_data}
    return {name: values for name, values in constant.items() if isinstance(values, np.ndarray)}


def _data_groups(parsed: ParsedModel, labeller: Labeller) -> dict[str, xr.Dataset]:
    observed = {
        v.name: np.array(parsed.graph[v], v.dtype, ndmin=1)
        for v in observed_variables(parsed.model)
    }
    constant = {name: _detached(values) for name, values in _constant_data(parsed).items()}
    groups = {"observed_data": observed, "constant_data": constant}
    return {name: labeller.dataset(arrays) for name, arrays in groups.items() if arrays}


def _detached(data: np.ndarray) -> np.ndarray:
    """Keep edits to a result from reaching the model, without copying very large data."""
    if data.nbytes < 1 << 24:
        return data.copy()
    view = data.view()
    view.flags.writeable = False
    return view


def outcome_checksum(outcomes: Sequence[Outcome]) -> str:
    columns = [(*o.counts, np.resize(o.weights, o.counts[0].size)) for o in outcomes]
    won, lost, weights = map(np.concatenate, zip(np.zeros((3, 0)), *columns, strict=True))
    return finish_checksum([partial_checksum(won, lost, weights)])


def label(
    parsed: ParsedModel, draws: Draws, var_names: Sequence[str] | None, attrs: Mapping[str, Any]
) -> dict[str, xr.Dataset]:
    """Return the groups of a result."""
    labeller, samples = Labeller(parsed.model), SAMPLE_DIMS
    posterior = labeller.dataset(
        posterior_arrays(parsed, draws.coefficients, var_names),
        samples,
        method=draws.method,
        pymc_binreg_format=FORMAT,
        log_evidence=draws.evidence.value,
        log_evidence_se=draws.evidence.standard_error,
        proper_prior=int(parsed.is_proper),
        **({"unnormalised": listed(parsed.unnormalised)} if parsed.unnormalised else {}),
        **{"outcome_digest": outcome_checksum(parsed.outcomes), **draws.diagnostics, **attrs},
    )
    evidence = np.full(draws.coefficients.shape[:2], draws.evidence.value)
    statistics = labeller.dataset(
        {"log_marginal_likelihood": evidence, **draws.statistics}, samples
    )
    groups = {"posterior": posterior, "sample_stats": statistics}
    if draws.gaussian is not None:
        groups["fit"] = _fit_group(parsed, draws.gaussian, draws.marginals)
    if draws.inclusion is not None:
        groups["selection"] = selection = _selection_group(parsed, labeller, draws.inclusion)
        if draws.inclusion.draws is not None:
            axis = selection["inclusion_probability"]
            flags = xr.DataArray(
                draws.inclusion.draws.astype(np.int8), axis.coords, [*samples, *axis.dims]
            )
            groups["posterior"] = posterior.assign({INCLUSION: flags})
    return groups | _data_groups(parsed, labeller)


def posterior_of(result: compat.Result) -> xr.Dataset:
    """Return a result's posterior group, after checking that this release can read it."""
    if (posterior := compat.group(result, "posterior")) is None:
        raise ValueError("The result has no posterior group.")
    if (found := posterior.attrs.get("pymc_binreg_format", FORMAT)) > FORMAT:
        raise ValueError(
            f"The result has format {found}, and this release reads formats up to {FORMAT}. "
            "Upgrade pymc_binreg."
        )
    return posterior
