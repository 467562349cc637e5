"""The model that a user passes: a PyMC model as it is, or one from `build_model` or Bambi."""

import logging
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.changed_data import warn_of_half_a_change
from pymc_binreg.reading.layout import Layout
from pymc_binreg.reading.multilevel.factors import BAMBI_FACTOR
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.potentials import with_weighted_likelihoods
from pymc_binreg.reading.unobserved import without_unobserved
from pymc_binreg.reading.whole import read_whole_posterior
from pymc_binreg.results.labelling import FIT_LABELS, INCLUSION, check_labels
from pymc_binreg.results.level_data import warn_of_missing_codes
from pymc_binreg.tables.coding import Coding

# The attribute of a built model, and of its results, that holds the coding as JSON.
CODING = "pymc_binreg_coding"
_DEFAULT_FAMILY = (
    " Its family is 'gaussian', which is Bambi's default. If that is a slip, give it one such as "
    '`family="bernoulli"`, `"binomial"`, `"cumulative"` or `"categorical"`.'
)


@dataclass(frozen=True)
class UserModel:
    """A PyMC model, and the Bambi model that it stands for, if any."""

    model: pm.Model
    bambi: Any = None

    @classmethod
    def of(cls, model: Any, is_whole: bool = False) -> "UserModel":
        """Unless it `is_whole`, as a step needs it, leave out what can be drawn after a fit."""
        bambi = sys.modules.get("bambi")  # whoever has a Bambi model has imported Bambi
        if bambi is not None and isinstance(model, bambi.Model):
            if not model.built:
                model.build()
            return cls(with_weighted_likelihoods(model.backend.model), model)
        if model is not None and not isinstance(model, pm.Model):
            raise TypeError(f"`model` must be a PyMC or Bambi model, not {type(model).__name__}.")
        if model is None and pm.Model.get_context(error_if_none=False) is None:
            raise TypeError("No model: call this inside `with model:`, or pass `model=`.")
        twin = with_weighted_likelihoods(pm.modelcontext(model))
        return cls(twin if is_whole else without_unobserved(twin))

    def read(self) -> ParsedModel:
        parsed = self.read_posterior()
        check_labels(parsed)
        warn_of_half_a_change(self.model)
        warn_of_missing_codes(parsed)
        return parsed

    def read_posterior(self) -> ParsedModel:
        """Do as `read_whole_posterior`, with remedies in Bambi's terms for its models."""
        if self.bambi is None:
            return read_whole_posterior(self.model)
        try:
            return read_whole_posterior(self.model)
        except UnsupportedModelError as error:
            # On Bambi's graph `pm.sample` would report the intercept of the centred columns.
            message = str(error).replace("`pm.sample()`", "its own `fit()`")
            message += _DEFAULT_FAMILY * (self.bambi.family.name == "gaussian")
            raise type(error)(message) from error.__cause__

    def attrs(self) -> dict[str, str]:
        """Return what a result must remember of where the model came from."""
        if self.bambi is not None:
            version = sys.modules["bambi"].__version__
            return {"modeling_interface": "bambi", "modeling_interface_version": version}
        coding = getattr(self.model, CODING, None)
        return {} if coding is None else {CODING: coding}

    def announce_success(self) -> None:
        """Log which level of a labelled outcome is modelled, as Bambi's `fit` does."""
        if (level := self.success_level()) not in (None, "1", "True"):
            logging.getLogger("pymc").info("Modelling the probability of %r.", level)

    def success_level(self) -> str | None:
        """Return the level whose probability is modelled, unless the outcomes are counts."""
        if self.bambi is not None:
            term = self.bambi_response()
            return str(term.success) if self.bambi.family.name == "bernoulli" else None
        coding = getattr(self.model, CODING, None)
        return "1" if coding is None else Coding.from_json(coding).success

    def categories(self) -> np.ndarray | None:
        """Return the labels of a Bambi model's categories."""
        levels = None if self.bambi is None else self.bambi_response().levels
        return None if levels is None else np.array(levels)

    def needed(self, var_names: Sequence[str] | None) -> Sequence[str] | None:
        """Return the variables to compute. Bambi leaves its row-long parameters out."""
        if self.bambi is None:
            return var_names
        free = self._common_terms() if var_names else [v.name for v in self.model.free_RVs]
        if var_names is None:
            hidden = [p.component.alias or name for name, p in self.bambi_predictors().items()]
            var_names = [v.name for v in self.model.deterministics if v.name not in hidden]
        return [*free, *var_names]

    def bambi_response(self) -> Any:
        return getattr(self.bambi, "response_term", None) or self.bambi.response_component.term

    def bambi_predictors(self) -> Mapping[str, Any]:
        """Return the modelled parameters of Bambi's back end, which have their terms."""
        return {} if self.bambi is None else self.bambi.backend.distributional_components

    def _common_terms(self) -> list[str]:
        """Name the variables that the intercepts of Bambi's centred columns are mixed up with."""
        parts = [part.component for part in self.bambi_predictors().values()]
        terms = [t for part in parts for t in (part.intercept_term, *part.common_terms.values())]
        return [term.alias or term.name for term in filter(None, terms)]

    def intercept_shifts(self, layout: Layout) -> dict[int, Array]:
        """Return, by each intercept's position, the column means that Bambi centred by.

        Each modelled parameter has its own intercept, or one for each category but the first.
        """
        shifts = {}
        for part in self.bambi_predictors().values():
            if (columns := part.design_matrix_without_intercept) is None:
                continue
            terms = part.component.intercept_term, *part.component.common_terms.values()
            intercepts, *slopes = (layout.positions(t.alias or t.name).ravel() for t in terms)
            for k, position in enumerate(intercepts.tolist()):
                shifts[position] = np.zeros(layout.size)
                shifts[position][np.concatenate(slopes)[k :: intercepts.size]] = columns.mean(0)
        return shifts

    def finish(
        self, groups: dict[str, xr.Dataset], layout: Layout, var_names: Sequence[str] | None
    ) -> dict[str, xr.Dataset]:
        """Report the intercepts of the columns as they were given, as Bambi's `fit` does."""
        posterior = groups["posterior"]
        if "fit" not in groups:  # group effects can be too many to copy
            common = self._common_terms()
            layout = Layout({k: x for k, x in layout.shapes.items() if k in common})
        for position, means in self.intercept_shifts(layout).items():
            values = {name: posterior[name].values for name in layout.shapes}
            coefficients = layout.join(values, (posterior.sizes["chain"], posterior.sizes["draw"]))
            coefficients[..., position] -= coefficients @ means
            for name, uncentred in layout.split(coefficients).items():
                posterior[name].values = uncentred
            if "fit" in groups:
                groups["fit"] = _uncentred(groups["fit"], position, means)
        if self.bambi is not None and var_names is not None:
            groups["posterior"] = posterior[[*var_names, *{INCLUSION} & set(posterior)]]
        if self.bambi is not None:  # its `predict` counts on the levels being the last axis
            dims = [dim for dim in self.model.coords if dim in groups["posterior"].dims]
            dims.sort(key=lambda dim: dim.endswith(BAMBI_FACTOR))
            groups["posterior"] = groups["posterior"].transpose(..., *dims)
        return groups


def _uncentred(fit: xr.Dataset, position: int, means: Array) -> xr.Dataset:
    fit = fit.copy(deep=True)
    for name, variable in fit.data_vars.items():
        if name in ("grid", "density"):  # those were marginals of the centred intercept
            variable.values[position] = np.nan
        elif name != "covariance_diagonal":
            for axis in [axis for axis, dim in enumerate(variable.dims) if dim in FIT_LABELS]:
                values = np.moveaxis(variable.values, axis, -1)
                values[..., position] -= values @ means
    if "covariance_diagonal" not in fit:
        return fit
    # The diagonal part stays, and its covariances with the new intercept take three more factors.
    unit, pull = np.eye(1, means.size, position)[0], fit["covariance_diagonal"].values * means
    factors = np.column_stack([fit["covariance_factor"], unit, unit + pull, unit - pull])
    weights = np.concatenate([fit["covariance_weights"], [pull @ means, -0.5, 0.5]])
    return fit.drop_dims("factor").assign(
        covariance_factor=(("rows", "factor"), factors), covariance_weights=("factor", weights)
    )
