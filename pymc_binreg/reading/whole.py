"""Read a whole model, with or without hyperparameters, and make sure that it has a posterior."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.approximation.multilevel.tails import improper_hyperparameter
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.model import (
    ParsedModel,
    advising_a_step,
    pymc_step_call,
    read_model,
    require_proper,
)
from pymc_binreg.reading.multilevel.local import find_locals, obstacle_to_sweeps
from pymc_binreg.reading.multilevel.model import ParsedMultilevel, read_multilevel
from pymc_binreg.reading.multilevel.roles import has_hyperparameters
from pymc_binreg.reading.obstacles import check_lasting_obstacles
from pymc_binreg.reading.old_pickles import restore_distributions
from pymc_binreg.reading.potentials import with_weighted_likelihoods
from pymc_binreg.reading.refusals import listed, refuse
from pymc_binreg.symbolic.elementwise import Value

MOST_HYPERPARAMETERS = 40


def read_whole(model: pm.Model, data: Mapping[Variable, Value] | None = None) -> ParsedModel:
    """Read a model, with `data` in place of its own."""
    model = with_weighted_likelihoods(model)
    restore_distributions(model)
    refusal = None
    if not has_hyperparameters(model):
        try:
            return read_model(model, given=data)
        except UnsupportedModelError as error:
            refusal = error
    check_lasting_obstacles(model, model.free_RVs, observed_variables(model))
    if refusal is None:
        return read_multilevel(model, data or {})
    # No prior marks a hyperparameter, but the predictor may be linear once some are given.
    with suppress(UnsupportedModelError):
        if (parsed := read_multilevel(model, data or {})).inner.roles.demoted:
            return parsed
    raise refusal


def has_many_hyperparameters(parsed: ParsedMultilevel) -> bool:
    """Say whether only the sampler for local hyperparameters can fit the model."""
    return parsed.multilevel.n_hyperparameters > MOST_HYPERPARAMETERS


def _require_local(parsed: ParsedMultilevel) -> None:
    layout, shared = parsed.inner.theta_layout, find_locals(parsed).shared
    too_many = f"{layout.size} hyperparameters, and at most {MOST_HYPERPARAMETERS} are fitted"
    names = sorted(layout.shapes, key=lambda name: -np.prod(layout.shapes[name]))
    cause = f"The model is a regression only once {listed(names)} are given. Those are {too_many}"
    if obstacle := obstacle_to_sweeps(parsed):
        raise refuse(f"{cause} where {obstacle}")
    if shared.size > MOST_HYPERPARAMETERS:
        names = [name for name in names if np.isin(layout.positions(name), shared).any()]
        raise refuse(
            f"{cause} apart from vectors whose elements each belong to one coefficient and are "
            f"independent given the rest. That is not so of the {shared.size} in {listed(names)}"
        )


def _require_few_and_proper(parsed: ParsedMultilevel) -> None:
    model = parsed.multilevel
    if has_many_hyperparameters(parsed):
        _require_local(parsed)
    # Effects that rows of their prior hold have no prior of their own, and are not flat.
    require_proper(parsed.regression, parsed.coefficient_labels, parsed.flat_coefficients)
    if (index := improper_hyperparameter(model)) is not None:
        raise refuse(
            f"The posterior is improper: the prior of '{model.hyperprior.labels[index]}' has no "
            "finite mass, and the data do not make up for it. They cannot for a scale near zero, "
            "nor for a large one if the groups are very few or each has only one outcome",
            "give it a proper prior, such as `pm.HalfNormal` for a scale",
        )


def read_whole_posterior(
    model: pm.Model, step_call: Callable[[Sequence[str]], str] = pymc_step_call
) -> ParsedModel:
    """Do as `read_whole`, and also make sure that there is a posterior that can be fitted."""
    with advising_a_step(model, step_call):
        parsed = read_whole(model)
        if isinstance(parsed, ParsedMultilevel):
            _require_few_and_proper(parsed)
        else:
            require_proper(parsed.regression, parsed.labels)
    return parsed
