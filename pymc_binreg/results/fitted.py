"""A result paired with its model: the one path from rows, old or new, to their predictor.

New rows replace symbols in the model's graph, which is then read as it was for the fit.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg._compat import observed_variables
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.errors import UnsupportedModelError, listed, warn
from pymc_binreg.reading.labeller import Labeller
from pymc_binreg.reading.likelihoods.binomial import (
    FAMILIES,
    counts_and_probability,
    lift_probability,
    read_probability,
    with_chance,
)
from pymc_binreg.reading.likelihoods.general import trials_of, without_coefficients
from pymc_binreg.reading.likelihoods.probabilities import category_axis, probabilities
from pymc_binreg.reading.multilevel.chosen_effects import ChosenEffects, ChosenIndices
from pymc_binreg.reading.multilevel.factors import factors_of
from pymc_binreg.reading.multilevel.natural import natural_outcome
from pymc_binreg.reading.multilevel.redrawing import redraw_levels
from pymc_binreg.reading.outcome import Outcome, PointwiseOutcome
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.points import is_discrete
from pymc_binreg.reading.unobserved import completed
from pymc_binreg.results.as_fitted import OTHER_DATA, AsFitted, read_as_fitted
from pymc_binreg.results.bambi_rows import bambi_substitution
from pymc_binreg.results.built_fit import BuiltFit
from pymc_binreg.results.deterministics import evaluator
from pymc_binreg.results.labelling import posterior_of
from pymc_binreg.results.model_checksum import has_model_checksum
from pymc_binreg.results.multilevel_rows import chosen_indices, read_new_rows
from pymc_binreg.results.new_data import data_substitution
from pymc_binreg.results.new_rows import NewRows, OldRows, Substitution, choose_outcome
from pymc_binreg.results.stored import PASS_THE_FITTED, draws_of
from pymc_binreg.results.user_model import CODING, UserModel
from pymc_binreg.symbolic.features import FeatureSpace
from pymc_binreg.symbolic.graph import Graph, distribution
from pymc_binreg.tables.coding import Coding


def _fitted_model(posterior: xr.Dataset, user_model: UserModel) -> UserModel:
    """Return what was fitted, since a Bambi model and its bare graph differ in their intercept."""
    by_bambi = posterior.attrs.get("modeling_interface") == "bambi"
    if by_bambi and user_model.bambi is None and not has_model_checksum(posterior.attrs):
        raise ValueError("The result is of a Bambi model. Pass that itself, not its PyMC graph.")
    return (
        user_model
        if by_bambi or "inference_library" not in posterior.attrs
        else UserModel(user_model.model)
    )


def _coefficients(posterior: xr.Dataset, user_model: UserModel, parsed: ParsedModel) -> Array:
    """Return the draws as the graph takes them, in the order of its free variables."""
    labeller, values = Labeller(user_model.model), {}
    # Bambi's `fit` drops the standardised effects, and keeps their product with the scale.
    products = {
        name: product
        for name in parsed.layout.shapes
        if user_model.bambi is not None and name not in posterior
        if (product := name.removesuffix("_offset")) in posterior
    }
    for name, shape in parsed.layout.shapes.items():
        # `set_dim` may have added levels after the fitted ones.
        in_model = zip(labeller.labels_by_axis(name, len(shape)).items(), shape, strict=True)
        axes = {dim: labels if labels is None else labels[:n] for (dim, labels), n in in_model}
        values[name] = draws_of(posterior, products.get(name, name), axes, shape)
    draws = parsed.layout.join(values, (posterior.sizes["chain"], posterior.sizes["draw"]))
    points = draws.reshape(-1, parsed.layout.size)
    for name, product in products.items():
        own = parsed.layout.slices[name]
        effects, points[:, own] = points[:, own].copy(), 1.0
        scales = evaluator(user_model.model[product], parsed)(points).reshape(effects.shape)
        points[:, own] = effects / np.where(scales == 0.0, 1.0, scales)
    for position, means in user_model.intercept_shifts(parsed.layout).items():
        draws[..., position] += draws @ means  # Bambi's graph has centred columns
    return draws


def _doubt_unchecked_pairing(posterior: xr.Dataset, user_model: UserModel, state: AsFitted) -> None:
    """Use what little a result without a checksum, as from `pm.sample`, says of its model."""
    names = {*user_model.model.named_vars, *(value.name for value in user_model.model.value_vars)}
    if strangers := [name for name in posterior.data_vars if name not in names]:
        doubt = f"the result has draws of {listed(strangers)}, which the model lacks"
    elif state.has_other_outcomes:
        doubt = "its outcomes are not the result's"
    else:
        return
    if (
        user_model.bambi is not None and state.has_other_outcomes
    ):  # its formula learns from its rows
        raise ValueError(OTHER_DATA)
    warn(f"The model may not be the one that was fitted: {doubt}. {PASS_THE_FITTED}.")


class ModelFit:
    """The result of any model that is read, with draws in the order of its free variables."""

    def __init__(self, result: compat.Result, user_model: UserModel) -> None:
        self.user_model = user_model
        posterior = posterior_of(result)
        origin = _fitted_model(posterior, user_model)
        self.state = read_as_fitted(result, origin)
        self.draws = _coefficients(posterior, origin, self.state.parsed)
        if not has_model_checksum(posterior.attrs):
            _doubt_unchecked_pairing(posterior, user_model, self.state)

    def _outcome(self, var_name: str | None) -> tuple[Outcome, list[str]]:
        by_name = {outcome.name: outcome for outcome in self.state.parsed.outcomes}
        model = self.state.parsed.model
        # An imputed predictor is an observed variable too, but is seldom the one that is meant.
        discrete = [name for name in by_name if is_discrete(model[name])]
        default = discrete[0] if len(discrete) == 1 else None
        outcome = by_name[choose_outcome(list(by_name), var_name or default)]
        dims = Labeller(model).distinct_dims(outcome.name, model[outcome.name].ndim)
        return outcome, dims[: len(outcome.shape)]

    def old_rows(self, var_name: str | None) -> OldRows:
        if not self.state.has_rows or self.state.has_other_outcomes:
            raise ValueError(f"{OTHER_DATA} Set back any data that the result does not hold.")
        outcome, dims = self._outcome(var_name)
        axes = {dim: self.state.labels.get(dim) for dim in dims}
        if (parsed := self.state.parsed).hyper is None:
            assert isinstance(outcome, PointwiseOutcome)
            return OldRows(outcome, axes)
        # A copy, which `redraw` may overwrite. It is read and written a column at a time.
        points = self.draws.reshape(-1, parsed.layout.size).copy(order="F")
        natural, features = natural_outcome(parsed, outcome.name, points)
        redraw = partial(redraw_levels, parsed, outcome.name, points)
        return OldRows(
            natural, axes, features, factors_of(parsed, outcome.name, in_priors=True), redraw
        )

    def new_rows(
        self,
        data: Any,
        offset: Any,
        var_name: str | None,
        rng: np.random.Generator,
        effects: ChosenEffects,
    ) -> NewRows:
        if offset is not None:
            raise ValueError("This model takes its offset from the data, not from `offset`.")
        parsed, (outcome, dims) = self.state.parsed, self._outcome(var_name)
        if (whole := completed(outcome.name, parsed.model)) is not None:
            dims = Labeller(parsed.model).distinct_dims(whole.name, whole.ndim)
        if self.user_model.bambi is not None:
            new = bambi_substitution(self.user_model, parsed, outcome, data, effects)
            return self._substituted(dims, new, rng, {})
        new = data_substitution(parsed, outcome, data)
        has_factors = parsed.hyper is not None and effects.effects != "fitted"
        factors = factors_of(parsed, outcome.name, in_priors=True) if has_factors else []
        chosen = chosen_indices(factors, effects, outcome.shape, new)
        return self._substituted(dims, new, rng, chosen)

    def old_rows_as_new(self, var_name: str | None) -> NewRows:
        """Return the probabilities of the fitted rows."""
        outcome, dims = self._outcome(var_name)
        same = Substitution(self.state.parsed.model[outcome.name], {}, set(), has_data=False)
        return self._substituted(dims, same, np.random.default_rng(0), {})

    def _substituted(
        self, dims: list[str], new: Substitution, rng: np.random.Generator, chosen: ChosenIndices
    ) -> NewRows:
        model, parsed = self.state.parsed.model, self.state.parsed
        fixed = self.state.data | {v: parsed.graph[v] for v in observed_variables(model)}
        if parsed.hyper is not None:
            is_binomial = distribution(new.variable) in FAMILIES
            read = partial(self._read if is_binomial else self._read_general, dims)
            return read_new_rows(parsed, fixed, new, self.draws, rng, read, chosen)
        free = {v: parsed.graph[v] for v in model.free_RVs}
        return self._read(dims, new, Graph(fixed | free | new.values))

    def _read_general(
        self, dims: list[str], new: Substitution, graph: Graph, space: FeatureSpace
    ) -> NewRows:
        parsed = self.state.parsed
        variable = parsed.model[new.variable.name]  # the copy may have only fresh effects under it
        without_coefficients(variable.owner.inputs, parsed.model, graph)
        try:
            table, trials = probabilities(new.variable, graph), trials_of(new.variable, graph)
        except (ValueError, IndexError, AssertionError) as error:
            raise ValueError(new.left_behind or f"With the new rows: {error}") from None
        axis = category_axis(variable, parsed, self.user_model.categories())
        _require_new_length(new, rows := table.shape[: len(table.shape) - len(axis)])
        return NewRows(
            None,
            space.as_features(space.tape.traced(table)),
            [*dims[len(dims) - len(rows) :], *axis],
            new.labels,
            _for_new_rows(np.asarray(trials) if new.trials is None else new.trials, rows),
            categories=next(iter(axis.values()), None),
        )

    def _read(
        self, dims: list[str], new: Substitution, graph: Graph, space: FeatureSpace | None = None
    ) -> NewRows:
        model = self.state.parsed.model
        if space is not None:
            probability = lift_probability(new.variable, space, graph, by_odds=True)
            graph = with_chance(new.variable, probability, graph)
        try:
            trials, probability, weights = counts_and_probability(new.variable, model, graph)
        except UnsupportedModelError as error:
            raise ValueError(new.left_behind or f"With the new rows: {error}") from None
        _require_new_length(new, probability.shape)
        match = read_probability(new.variable, probability, model, graph)
        trials, weights = (
            _for_new_rows(in_graph if given is None else given, probability.shape)
            for in_graph, given in ((trials, new.trials), (weights, new.weights))
        )
        dims = dims[len(dims) - len(probability.shape) :]
        return NewRows(match, match.predictor(probability.base), dims, new.labels, trials, weights)


def _require_new_length(new: Substitution, shape: tuple[int, ...]) -> None:
    """One new row beside a column of old ones would broadcast, and look like many new rows."""
    if new.lengths and new.lengths.isdisjoint(shape):
        raise ValueError(new.left_behind or "The new data differ in length. Give one entry a row.")


def _for_new_rows(counts: Any, shape: tuple[int, ...]) -> Array | None:
    """Return trials or weights as one number a row, unless they are still the old rows'."""
    if counts.size == 1:
        return np.full(shape, counts.item()).ravel()
    return counts.ravel() if counts.shape == shape else None


def fitted(result: compat.Result, model: Any) -> BuiltFit | ModelFit:
    """Pair a result with its model, which may be left out if it came from `build_model`."""
    posterior = posterior_of(result)
    coding = posterior.attrs.get(CODING)
    has_model = model is not None or (
        coding is None and pm.Model.get_context(error_if_none=False) is not None
    )
    user_model = UserModel.of(model) if has_model else None
    if coding is None and user_model is not None and not has_model_checksum(posterior.attrs):
        coding = getattr(user_model.model, CODING, None)  # `pm.sample` does not record it
    if coding is not None:
        return BuiltFit(result, Coding.from_json(coding), user_model)
    if user_model is None:
        raise TypeError("Pass the model that was fitted as `model=`, or call inside `with model:`.")
    return ModelFit(result, user_model)
