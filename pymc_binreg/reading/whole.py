"""Read a whole model, with or without hyperparameters, and make sure that it has a posterior."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable

from pymc_binreg._compat import observed_variables
from pymc_binreg.approximation.multilevel.tails import improper_hyperparameter, unidentified
from pymc_binreg.core.errors import UnsupportedModelError, listed
from pymc_binreg.reading.model import read_model, require_proper
from pymc_binreg.reading.multilevel.model import read_multilevel
from pymc_binreg.reading.multilevel.normalising import is_flat
from pymc_binreg.reading.obstacles import check_lasting_obstacles
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.reading.potentials import with_weighted_likelihoods
from pymc_binreg.reading.refusals import refuse
from pymc_binreg.symbolic.elementwise import Value


def read_whole(model: pm.Model, data: Mapping[Variable, Value] | None = None) -> ParsedModel:
    """Read a model, with `data` in place of its own."""
    # If it is refused for a slip in the model or its data, the general reading refuses it again.
    # By then `read_model` has restored the distributions of an old pickle, in place.
    with suppress(UnsupportedModelError):
        return read_model(model, given=data)
    model = with_weighted_likelihoods(model)
    check_lasting_obstacles(model, model.free_RVs, observed_variables(model))
    return read_multilevel(model, data or {})


def _require_proper_multilevel(parsed: ParsedModel) -> None:
    model = parsed.inner.multilevel
    # Effects that rows of their prior hold have no prior of their own, and are not flat.
    labels = parsed.point_labels[model.n_hyperparameters :]
    require_proper(parsed.regression, labels, parsed.inner.flat_coefficients)
    if (index := improper_hyperparameter(model)) is not None:
        raise refuse(
            f"The posterior is improper: the prior of '{model.hyperprior.labels[index]}' has no "
            "finite mass, and the data do not make up for it. They cannot for a scale near zero, "
            "nor for a large one if the groups are very few or each has only one outcome",
            "give it a proper prior, such as `pm.HalfNormal` for a scale",
        )
    names = [
        name
        for name in parsed.inner.theta_layout.shapes
        if is_flat(parsed.model[name], parsed.model)
    ]
    flat = [parsed.inner.theta_layout.positions(name).ravel() for name in names]
    flat.append(model.n_hyperparameters + parsed.inner.flat_coefficients)
    if names and (line := unidentified(model, np.concatenate(flat))).size:
        raise refuse(
            f"The posterior is improper: {listed(parsed.point_labels[j] for j in line)} have Flat "
            "priors, and can move together with no change in the likelihood",
            "give them a proper prior, such as `pm.Normal`",
        )


def read_whole_posterior(model: pm.Model) -> ParsedModel:
    """Do as `read_whole`, and also make sure that there is a posterior that can be fitted."""
    parsed = read_whole(model)
    if parsed.hyper is not None:
        _require_proper_multilevel(parsed)
    else:
        require_proper(parsed.regression, parsed.labels)
    return parsed
