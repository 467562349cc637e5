"""What `idata_kwargs` asks for: pointwise log densities, and other labels."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg.compute import memory
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.fitting import arguments
from pymc_binreg.reading.coordinates import storable
from pymc_binreg.reading.labeller import SAMPLE_DIMS
from pymc_binreg.reading.multilevel.natural import natural_outcome
from pymc_binreg.reading.outcome import Outcome, PointwiseOutcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import unconstrained
from pymc_binreg.results.blocks import by_blocks
from pymc_binreg.results.deterministics import values_of
from pymc_binreg.results.labelling import Labeller, label

Groups = dict[str, xr.Dataset]
_KEYS = ("log_likelihood", "log_prior", "coords", "dims", "include_transformed")


class Extras:
    """The keys of `idata_kwargs` that change a result. True stands for all variables."""

    def __init__(self, idata_kwargs: Any) -> None:
        given = _mapping("idata_kwargs", idata_kwargs)
        for key, value in given.items():
            is_default = (
                value is None
                or (key == "save_warmup" and value is False)
                or (key == "sample_dims" and np.array_equal(value, SAMPLE_DIMS))
            )
            if key not in _KEYS and not is_default:
                raise TypeError(
                    f"`idata_kwargs` has `{key}`, which cannot be honoured. Leave it out: the "
                    f"keys that are taken are {', '.join(_KEYS)}."
                )
        self.dims = {
            name: arguments.names(own) for name, own in _mapping("dims", given.get("dims")).items()
        }
        self.log_likelihood = _selection("log_likelihood", given.get("log_likelihood"))
        self.log_prior = _selection("log_prior", given.get("log_prior"))
        self.coords = _mapping("coords", given.get("coords"))
        self.include_transformed = arguments.flag(
            "include_transformed", given.get("include_transformed", False)
        )
        self.needs_all_variables = bool(
            self.log_likelihood or self.log_prior or self.include_transformed
        )

    def check(self, parsed: ParsedModel, n_draws: int, var_names: Sequence[str] | None) -> None:
        """Refuse, before any fitting, what could not be added afterwards."""
        _chosen("log_prior", self.log_prior, parsed.layout.shapes)
        if n_rows := sum(outcome.weights.size for outcome in self._outcomes(parsed)):
            memory.require(
                n_draws * n_rows,
                f"The log likelihood of {n_rows:,} rows in {n_draws:,} draws",
                "Leave it out of `idata_kwargs`, and use `br.loo`, which does not need it.",
            )
        if self.coords or self.dims:
            _chosen("dims", list(self.dims), parsed.model.named_vars)
            # Only a labelled draw shows the shapes of the Deterministics.
            centre = parsed.regression.prior.centre[None, None]
            if parsed.hyper is not None:
                start = np.append(parsed.hyper.multilevel.hyperprior.start, centre)
                centre = parsed.to_variables(start[None, None])
            with np.errstate(all="ignore"):
                trial = label(parsed, Draws("", centre, None, Evidence(0.0, 0.0)), var_names, {})
            self.relabelled(trial)

    def _outcomes(self, parsed: ParsedModel) -> list[Outcome]:
        by_name = {outcome.name: outcome for outcome in parsed.outcomes}
        return [by_name[name] for name in _chosen("log_likelihood", self.log_likelihood, by_name)]

    def log_densities(
        self, parsed: ParsedModel, coefficients: Array, is_read: bool = True
    ) -> Groups:
        """Return the groups that were asked for. The coefficients are those of PyMC's graph.

        Unless the model `is_read`, its likelihood is left to PyMC.
        """
        groups: Groups = {}
        if self.log_likelihood and not is_read:
            groups |= _by_pymc("log_likelihood", self.log_likelihood, parsed, coefficients)
        elif outcomes := self._outcomes(parsed):
            logs = {o.name: _log_likelihood(parsed, o, coefficients) for o in outcomes}
            groups["log_likelihood"] = Labeller(parsed.model).dataset(logs, SAMPLE_DIMS)
        if names := _chosen("log_prior", self.log_prior, parsed.layout.shapes):
            groups |= _by_pymc("log_prior", names, parsed, coefficients)
        return groups

    def with_transformed(self, groups: Groups, parsed: ParsedModel, coefficients: Array) -> Groups:
        """Add, if asked, the posterior's free variables as PyMC's samplers hold them."""
        if not self.include_transformed:
            return groups
        model, posterior, arrays = parsed.model, groups["posterior"], {}
        for variable in model.free_RVs:
            transform, value = model.rvs_to_transforms.get(variable), model.rvs_to_values[variable]
            if transform is not None and variable.name in posterior:
                values = values_of(unconstrained(variable, model), parsed, coefficients)
                arrays[value.name] = values.astype(value.dtype, copy=False)
        return groups | {
            "posterior": posterior.assign(Labeller(model).dataset(arrays, SAMPLE_DIMS))
        }

    def relabelled(self, groups: Groups) -> Groups:
        """Return the groups with the given `dims` and `coords` in place of the model's."""
        if not (self.coords or self.dims):
            return groups
        known = {dim: axis for data in groups.values() for dim, axis in data.indexes.items()}
        # The Gaussian's axes are ours, whatever a user's dimensions are called.
        return {k: data if k == "fit" else self._relabel(data, known) for k, data in groups.items()}

    def _relabel(self, data: xr.Dataset, known: Mapping[Any, pd.Index]) -> xr.Dataset:
        variables = {}
        for name, array in data.data_vars.items():
            leading = [dim for dim in array.dims if dim in SAMPLE_DIMS]
            own = array.dims[len(leading) :]
            given = [*self.dims.get(str(name), ())]
            if len(given) > len(own):
                raise ValueError(f"`dims` names {len(given)} axes of '{name}', of {len(own)}.")
            given += [None] * (len(own) - len(given))
            dims = [new or old for new, old in zip(given, own, strict=True)]
            variables[name] = xr.Variable([*leading, *dims], array.data, array.attrs)
        try:
            relabelled = xr.Dataset(variables, attrs=data.attrs)
            for dim, length in relabelled.sizes.items():
                if dim in self.coords:
                    relabelled = relabelled.assign_coords(_axis(dim, self.coords[str(dim)]))
                elif dim in data.coords or dim not in data.dims:
                    labels = data.indexes.get(dim, known.get(dim, range(length)))
                    relabelled = relabelled.assign_coords(_axis(dim, labels))
            return relabelled
        except ValueError as error:
            raise ValueError(f"`coords` and `dims` do not fit the model: {error}") from None


def _axis(dim: Hashable, labels: Any) -> xr.Coordinates:
    return xr.Coordinates(
        {dim: (dim, storable(labels.to_numpy() if isinstance(labels, pd.Index) else labels))}
    )


def _mapping(name: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"`{name}` must be a dict, not {type(value).__name__}.")
    return value or {}


def _selection(key: str, value: Any) -> bool | list[str]:
    if isinstance(value, Iterable):
        return arguments.names(value)
    return value is not None and arguments.flag(key, value)


def _chosen(key: str, selection: bool | Sequence[str], known: Iterable[str]) -> list[str]:
    if isinstance(selection, bool):
        return list(known) if selection else []
    if unknown := [name for name in selection if name not in known]:
        raise ValueError(f"`{key}` has {unknown}, but the variables for it are {list(known)}.")
    return list(selection)


def _by_pymc(group: str, names: bool | list[str], parsed: ParsedModel, draws: Array) -> Groups:
    """Have PyMC compute the log prior or the log likelihood."""
    model = parsed.model
    free = {name: x.astype(model[name].dtype) for name, x in parsed.layout.split(draws).items()}
    result = compat.make_result({"posterior": Labeller(model).dataset(free, SAMPLE_DIMS)})
    compute = (
        pm.stats.compute_log_prior if group == "log_prior" else pm.stats.compute_log_likelihood
    )
    compute(result, var_names=None if names is True else names, model=model, progressbar=False)
    return {group: compat.group(result, group) or xr.Dataset()}


def _log_likelihood(parsed: ParsedModel, outcome: Outcome, draws: Array) -> Array:
    """Return each row's log density times its weight, as the model's own `logp` gives it."""
    features, logs = None, np.empty((draws[..., 0].size, outcome.weights.size))
    if parsed.hyper is not None:
        outcome, features = natural_outcome(parsed, outcome.name, draws)
    assert isinstance(outcome, PointwiseOutcome)

    def fill(rows: slice, predictors: Array) -> None:
        weights = outcome.weights[rows]
        logs[:, rows] = (
            np.where(weights > 0, outcome.log_densities(rows, predictors).T, 0) * weights
        )

    by_blocks(fill, outcome.predictor, draws, features)
    return logs.reshape(*draws.shape[:2], *outcome.shape)
