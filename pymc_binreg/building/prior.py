"""The prior of a built model's coefficients."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import collect_default_updates
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.shape import Shape

from pymc_binreg._pickled import JoinedPriorRV
from pymc_binreg.core.errors import UnsupportedModelError
from pymc_binreg.reading.prior import has_known_prior, read_distributions
from pymc_binreg.symbolic.elementwise import NotReadable
from pymc_binreg.symbolic.graph import Graph, distribution, parameters

# Gelman and others (2008): the Cauchy scales. The paper's Gaussian has twice them.
_SLOPE_SCALE, _INTERCEPT_SCALE = 2.5, 10.0
_BY_PARAMETERS = {
    "Normal": pm.Normal,
    "Cauchy": pm.Cauchy,
    "StudentT": lambda name, nu, mu, sigma, dims: pm.StudentT(
        name, nu, mu=mu, sigma=sigma, dims=dims
    ),
    "Laplace": pm.Laplace,
    "Logistic": pm.Logistic,
    "Flat": pm.Flat,
}


def _as_distribution(
    argument: str, prior: str | Variable, scale: float
) -> tuple[Variable, tuple[int, ...]]:
    if isinstance(prior, str) and prior in ("cauchy", "gaussian"):
        dist = pm.Cauchy.dist(0.0, scale) if prior == "cauchy" else pm.Normal.dist(0.0, 2 * scale)
        return dist, ()
    if not isinstance(prior, Variable) or prior.owner is None or not has_known_prior(prior):
        named = "'cauchy', 'gaussian', " + "'horseshoe', " * (argument == "prior")
        raise UnsupportedModelError(
            f"`{argument}` must be {named}or an unnamed distribution that is read, "
            f"such as `pm.StudentT.dist(4, mu=0, sigma=2.5)`, not {prior!r}."
        )
    try:
        return prior, read_distributions(prior, Graph({}), argument)[0]
    except NotReadable:
        raise UnsupportedModelError(
            f"The parameters of `{argument}` must be fixed. Write a hierarchical model in PyMC."
        ) from None


def _resized(prior: Variable, shape: tuple[int, ...], length: int) -> Variable:
    """Return a new vector of this length with the prior's distribution."""
    if shape not in ((), (1,), (length,)):
        raise UnsupportedModelError(
            f"The prior has shape {shape}, but is for {length} coefficients. Give it scalar "
            "parameters or one a coefficient, or give the intercept an `intercept_prior`."
        )
    return change_dist_size(prior, () if distribution(prior) == "MvNormal" else (length,))


def intercept_distribution(prior: str | Variable) -> Variable:
    """Return a new variable for an intercept that stands alone."""
    dist, shape = _as_distribution("intercept_prior", prior, _INTERCEPT_SCALE)
    return _resized(dist, shape, 1) if shape else change_dist_size(dist, ())


def add_coefficients(
    name: str,
    prior: str | Variable,
    intercept_prior: str | Variable | None,
    intercept: bool,
    size: int,
) -> Variable:
    """Add the coefficients to the current model, along its dimension `coef`."""
    model = pm.modelcontext(None)
    slopes, shape = _as_distribution("prior", prior, _SLOPE_SCALE)
    if intercept_prior is None and isinstance(prior, str):
        intercept_prior = prior
    if not intercept or intercept_prior is None:
        return model.register_rv(_resized(slopes, shape, size), name, dims=("coef",))

    first, first_shape = _as_distribution("intercept_prior", intercept_prior, _INTERCEPT_SCALE)
    resized = [_resized(first, first_shape, 1), _resized(slopes, shape, size - 1)]
    if size == 1:
        return model.register_rv(resized[0], name, dims=("coef",))
    if distribution(first) == distribution(slopes) and distribution(first) in _BY_PARAMETERS:
        values = [
            np.concatenate([np.broadcast_to(a, 1), np.broadcast_to(b, size - 1)], dtype=float)
            for a, b in zip(*(parameters(piece, Graph({})) for piece in resized), strict=True)
        ]
        return _BY_PARAMETERS[distribution(first)](name, *values, dims="coef")
    return model.register_rv(join_priors(*resized), name, dims=("coef",))


def _with_known_shapes(draw: Variable) -> Variable:
    """PyMC 5 sizes a mixture by the shape of another draw, which it then refuses in a density."""
    shapes = {
        symbol: pt.constant(np.array(shape, np.int64))
        for symbol in ancestors([draw])
        if symbol.owner is not None and isinstance(symbol.owner.op, Shape)
        if None not in (shape := symbol.owner.inputs[0].type.shape)
    }
    return clone_replace(draw, shapes)


def join_priors(first: Variable, rest: Variable) -> Variable:
    joined = _with_known_shapes(pt.concatenate([first, rest]))
    updates = collect_default_updates(inputs=[], outputs=[joined])
    rngs = ",".join(["[rng]"] * len(updates))
    op = JoinedPriorRV(
        inputs=list(updates),
        outputs=[joined, *updates.values()],
        extended_signature=f"{rngs}->(coef),{rngs}",
    )
    return op(*updates)
