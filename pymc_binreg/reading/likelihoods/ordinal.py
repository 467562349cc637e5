"""Ordered logit and probit outcomes, as rows of a binary regression.

A row in category k has the probability F(a) - F(b), with a = c[k] - η and b = c[k-1] - η. In the
first and the last category that is one binary row. Between them, for the logistic,

    F(a) - F(b) = F(a) F(-b) (1 - exp(b - a)),

which is two binary rows and a term in the cutpoints alone. For the normal it is one factor of the
interval's middle, whose shape parameter is the gap a - b.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import product

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.compute.tape.functions import exp, less, log, require
from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.core.factor import evaluate
from pymc_binreg.core.links import Link, Logit, Probit
from pymc_binreg.core.links.interval import ProbitInterval
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.core.terms import Terms, likelihood_terms
from pymc_binreg.reading.likelihoods.categorical import chosen_cells, table_of
from pymc_binreg.reading.likelihoods.general import as_counts, without_coefficients
from pymc_binreg.reading.outcome import Outcome, Reading
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.elementwise import NotReadable, Value
from pymc_binreg.symbolic.features import ONE, as_sparse
from pymc_binreg.symbolic.graph import Graph
from pymc_binreg.symbolic.op_identity import step_name

_LINKS: list[Link] = [Logit(), Probit()]


@dataclass(frozen=True)
class OrdinalOutcome(Outcome):
    """Its terms are made as it is read."""

    link: Link
    difference: Variable  # between the cutpoints and the predictor
    categories: Indices
    n_categories: int
    terms: list[Terms]
    of_cutpoints: Traced

    @property
    def family(self) -> str:
        return f"ordered {self.link.name}"

    @property
    def counts(self) -> tuple[Array, Array]:
        return as_counts(self.categories)

    def feature_terms(self) -> list[Terms]:
        return self.terms

    def log_terms(self) -> list[Value]:
        return [self.of_cutpoints]

    def summary(self) -> list[str]:
        counts = np.bincount(self.categories, minlength=self.n_categories)
        return [f"Ordinal, {self.link.name} link", f"by category: {', '.join(map(str, counts))}"]


def _differences(reading: Reading, table: Variable) -> Iterator[Variable]:
    """Yield the tensors that may be cutpoints less predictors, or the reverse, earliest first."""
    for symbol in [*ancestors([table], reading.model.basic_RVs)][::-1]:
        if symbol.owner and step_name(symbol.owner.op) in ("Sub", "Add") and symbol.ndim:
            if len({item.type.broadcastable[-1] for item in symbol.owner.inputs}) == 2:
                yield symbol


def _match(reading: Reading, table: Variable, symbol: Variable) -> tuple[Link, float] | None:
    """Return the link and the sign under which the table is made from this tensor alone.

    Every row is tried from the centre far into both tails, so that any clipping shows.
    """
    shape, rng = reading.graph[symbol].shape, np.random.default_rng(0)
    count = int(np.prod(shape[:-1]))
    gaps = rng.uniform(0.05, 1.0, (count, shape[-1]))
    known = reading.graph.constants()
    for link, sign in product(_LINKS, [1.0, -1.0]):
        reach = -link.quantile(np.array(1e-13))
        for centres in (rng.uniform(-1.0, 1.0, (count, 1)) * reach, 0.0, -reach, reach):
            cuts = centres + gaps.cumsum(axis=1) - gaps.sum(axis=1, keepdims=True) / 2
            below = np.exp(evaluate(link, cuts, 1.0)[0])
            expected = np.diff(below, prepend=0.0, append=1.0)
            with np.errstate(all="ignore"):
                found = Graph(known | {symbol: sign * cuts.reshape(shape)})[table]
            if found.shape != (*shape[:-1], shape[-1] + 1):
                return None
            if not np.allclose(found.reshape(count, -1), expected, 1e-6, 1e-15):
                break
        else:
            return link, sign
    return None


def _gaps(reading: Reading, symbol: Variable, cuts: Affine) -> tuple[Traced, Indices]:
    """Return the distinct gaps between neighbours, and which one follows each cutpoint."""
    space, places = reading.space, cuts.positions().reshape(-1, cuts.shape[-1])
    upper, lower, matrix = places[:, 1:].ravel(), places[:, :-1].ravel(), as_sparse(cuts)
    matrix, constant = matrix[upper] - matrix[lower], np.ravel(cuts.constant)
    matrix.eliminate_zeros()
    if np.any(space.coefficient[matrix.indices] != ONE):
        cutpoints = [item for item in symbol.owner.inputs if not item.type.broadcastable[-1]]
        without_coefficients(cutpoints, reading.model, reading.graph)
    shift = constant[upper] - constant[lower]
    keys = matrix @ np.random.default_rng(0).uniform(1.0, 2.0, (matrix.shape[1], 2))
    _, first, which = np.unique(keys[:, 0] + 1j * (keys[:, 1] + shift), True, True)
    multipliers = space.tape.at_rows(space.multiplier)
    gaps = multipliers.transform(matrix[first][:, : multipliers.size], first.shape) + shift[first]
    return gaps, which.reshape(len(places), -1)


def _read(
    reading: Reading, variable: Variable, symbol: Variable, link: Link, cuts: Affine
) -> Outcome:
    last, matrix, constant = cuts.shape[-1], as_sparse(cuts), np.ravel(cuts.constant)
    rows, categories = chosen_cells(reading, variable, (*cuts.shape[:-1], last + 1))
    shape, rows, categories = rows.shape, rows.ravel(), categories.ravel()
    gaps, which = _gaps(reading, symbol, cuts)
    require(less(0.0, gaps))
    is_inner, a = (categories > 0) & (categories < last), rows * last + categories
    gap = which[rows[is_inner], categories[is_inner] - 1]
    counts = np.bincount(gap, minlength=gaps.size)

    in_pairs = isinstance(link, Logit)
    has_a, has_b = (side & (in_pairs | ~is_inner) for side in (categories < last, categories > 0))
    cells = np.append(a[has_a], a[has_b] - 1)
    won = (np.arange(cells.size) < has_a.sum()).astype(float)
    terms = likelihood_terms(link, SparseDesign(matrix[cells]), constant[cells], won, 1.0 - won)
    if not in_pairs and gap.size:
        cells, first, weight = np.unique(a[is_inner], return_index=True, return_counts=True)
        design = SparseDesign(sparse.csr_array(0.5 * (matrix[cells] + matrix[cells - 1])))
        vectors = 0.5 * (constant[cells] + constant[cells - 1]), np.ones(cells.size), 1.0 * weight
        scaling = reading.space.features_for(gaps)[gap[first]]
        terms.append(Terms(ProbitInterval(), design, *vectors, scaling))
    logs = counts * log(1.0 - exp(-gaps) if in_pairs else gaps)
    name, weights = str(variable.name), np.ones(rows.size)
    return OrdinalOutcome(name, shape, weights, link, symbol, categories, last + 1, terms, logs)


def read_ordinal(reading: Reading, variable: Variable) -> Outcome | None:
    """Read a Categorical whose probabilities are differences of a distribution function."""
    if reading.is_fitted or (table := table_of(variable)) is None:
        return None
    for symbol in _differences(reading, table):
        found = None
        # Another free variable may reach the table, or the shapes may be at fault.
        with suppress(NotReadable, ValueError, IndexError, AssertionError):
            found = _match(reading, table, symbol)
        cuts = found and reading.space.lift(reading.graph[symbol])
        if found and isinstance(cuts, Affine) and cuts.is_finite() and cuts.shape[-1] > 1:
            return _read(reading, variable, symbol, found[0], cuts.times(np.array(found[1])))
    return None
