"""Partial centring: coordinates in which the coefficients hardly depend on θ.

Let each effect f have a *site*, exp(b f - a f²/2), that stands for its rows. A standardised
coefficient with multipliers m is then, given θ, about normal, with

    precision = 1 + Σ a m²,        mean = Σ b m / precision.

Its *position* is its distance from that mean, in those deviations. That is the non-centred form
where the data say little, and the centred form where they say much, so neither case is a funnel
(Papaspiliopoulos, Roberts and Sköld, 2003). In a random walk or an autoregression, the prior given
the earlier values takes the place of the standard normal.

Where effects of scale s are integrated out, the rows may tell only a population's average: an
effect over the *attenuation* √(1 + s²/3) (Zeger, Liang and Albert, 1988). A site is then of that
ratio.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.functions import exp, log
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.level_integrals import LevelTerms
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.multilevel import Multilevel
from pymc_binreg.core.priors import Normal
from pymc_binreg.core.terms import Terms

# A typical row's curvature, times the share of a column that the others do not explain.
INFORMATION_PER_ROW = 0.15 * 0.3
_POWERS = np.array([0.0, 0.5, 1.0])  # of the attenuation


def usual_sites(blocks: Sequence[Terms], count: int) -> Array:
    """Return rows of a, b and the attenuation's power, as if every row were a typical one.

    An effect that all its rows push one way has no site: as its scale grows, it follows.
    """
    sites, pushes = np.zeros((3, count)), np.zeros((2, count))
    for terms in (terms for terms in blocks if not isinstance(terms.factor, Normal)):
        sites[0] += INFORMATION_PER_ROW * terms.weight @ terms.matrix.power(2)
        signs, directions = (
            terms.parameter * (type(terms.factor) is not ProbitInterval),
            terms.matrix.sign(),
        )
        pushes += abs(directions).sum(axis=0) + np.outer([1.0, -1.0], signs @ directions)
    return sites * pushes.all(axis=0)


def fitted_sites(effects: Array, gradients: Array, log_attenuations: Array) -> Array:
    """Regress the rows' gradient on each effect, under the power that spreads it least."""
    logs = log_attenuations[:, None]
    spreads = [np.std(effects * np.exp(power * (logs.mean() - logs)), axis=0) for power in _POWERS]
    factors = np.exp((powers := _POWERS[np.argmin(spreads, axis=0)]) * logs)
    x, y = effects / factors, gradients * factors
    precision = np.fmax(np.mean((x.mean(axis=0) - x) * y, axis=0) / (x.var(axis=0) + 1e-300), 0.0)
    return np.nan_to_num([precision, y.mean(axis=0) + precision * x.mean(axis=0), powers])


def log_attenuation(model: Multilevel) -> Traced:
    scale, prior = model.hyperprior.theta.tape.traced(0.0), model.hyperprior
    if model.likelihood and isinstance(terms := model.likelihood[-1], LevelTerms):
        scale = prior.multipliers[model.features.multiplier[terms.scaling[0, 0]]] * terms.loading[0]
    return 0.5 * log(1.0 + scale * scale * (1.0 / 3.0))


def _links(model: Multilevel, terms: Terms) -> Iterator[tuple[Indices, sparse.coo_array, Array]]:
    """Yield the coefficients of chains in order, with the rows that give them their priors."""
    entries, is_open = terms.matrix.tocoo(), np.append(np.isinf(model.prior.scale), False)
    places = entries.row, model.features.coefficient[entries.col]
    has = sparse.csr_array((np.ones(entries.nnz), places), (terms.size, is_open.size)).sign()
    while (rows := np.flatnonzero(has @ is_open == 1.0)).size:
        index, first = np.unique(has[rows] @ (is_open * np.arange(is_open.size)), True)
        is_open[index := index.astype(np.intp)] = False
        yield index, terms.matrix[rows[first]].tocoo(), terms.offset[rows[first]]


def partly_centred(
    model: Multilevel, given: Traced, sites: Array, undo: bool = False
) -> tuple[Traced, Traced]:
    """Record the coefficients at the `given` positions, or the reverse, and their log deviations.

    The sites are by feature.
    """
    (coefficient, multiplier), tape = model.features, given.tape
    scales, own = model.hyperprior.multipliers[multiplier], coefficient < model.size
    felt = scales[own] * exp(-sites[2, own] * log_attenuation(model))
    precisions = (felt * felt * sites[0, own]).sum_into(coefficient[own], (model.size,))
    shifts = (felt * sites[1, own]).sum_into(coefficient[own], (model.size,))
    found, log_sd = tape.joined([given, 1.0]), tape.joined([np.zeros(model.size)])
    values = tape.joined([given, 1.0]) if undo else found

    def centre(index: Indices, precision: Traced | float, shift: Traced | float) -> None:
        """The last two are the prior's."""
        sd = exp(logs := -0.5 * log(precisions[index] + precision))
        pull = (shifts[index] + shift) * sd
        new = given[index] * exp(-logs) - pull if undo else (given[index] + pull) * sd
        found.operands[index], log_sd.operands[index] = new.operands, logs.operands

    centre(np.flatnonzero(np.isfinite(model.prior.scale)), 1.0, 0.0)
    for terms in (terms for terms in model.likelihood if isinstance(terms.factor, Normal)):
        for index, rows, offset in _links(model, terms):
            weights, sources = scales[rows.col] * rows.data, coefficient[rows.col]
            is_own = sources == index[rows.row]
            slopes = weights.zero_unless(is_own).sum_into(rows.row, index.shape)
            rest = (weights.zero_unless(~is_own) * values[sources]).sum_into(rows.row, index.shape)
            centre(index, slopes * slopes, -slopes * (rest + offset))
    return found[:-1], log_sd
