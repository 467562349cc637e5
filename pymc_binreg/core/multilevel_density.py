"""A multilevel model's log density and gradient, at a different point in each lane."""

import numpy as np

from pymc_binreg.compute.jit import Array, Indices, Single, lean_kernel, use_widest_vectors
from pymc_binreg.compute.simd import LANES, aligned_zeros, on_the_stack
from pymc_binreg.compute.simd_values import add_to, load, store, zero_for
from pymc_binreg.compute.vector_math import log
from pymc_binreg.core.factor import Factor, as_ratio, derivatives, rough_slope
from pymc_binreg.core.multilevel import Features, Multilevel
from pymc_binreg.core.sparse_design import SparseDesign

_ROWS_AT_ONCE = 64  # their predictors stay in the nearest cache
_MOST_TRIALS = 1e7  # the rough slope errs by about 1e-5 times the root of their number

Rows = tuple[Indices, Indices, Array, Array, Array, Array]


@lean_kernel
def _fold(features: Features, size: int, multipliers: Array, slopes: Array) -> None:
    """Carry the slopes in the features over to their coefficients."""
    use_widest_vectors()
    for s in range(size + 1, len(slopes)):
        multiplier = load(multipliers, features.multiplier[s])
        add_to(slopes, features.coefficient[s], load(slopes, s) * multiplier)


@lean_kernel
def _fill_predictors(rows: Rows, first: int, stop: int, values: Array, x: Array) -> None:
    use_widest_vectors()
    indptr, indices, data, offset = rows[:4]
    for i in range(first, stop):
        total = zero_for(values) + offset[i]
        for entry in range(indptr[i], indptr[i + 1]):
            total += data[entry] * load(values, indices[entry])
        store(x, i - first, total)


@lean_kernel
def _add_log_values(
    factor: Factor, rows: Rows, tags: Array | None, values: Array, x: Array, totals: Array
) -> None:
    """`tags`, unless it is None, has one for each row and lane."""
    use_widest_vectors()
    sums, above, below = on_the_stack(), on_the_stack(), on_the_stack()
    for first in range(0, rows[3].size, _ROWS_AT_ONCE):
        stop = min(first + _ROWS_AT_ONCE, rows[3].size)
        _fill_predictors(rows, first, stop, values, x)
        for w in range(LANES):
            sums[w], above[w], below[w] = 0.0, 1.0, 1.0
        for k in range(np.uintp(stop - first)):
            i = np.uintp(first) + k
            tag, weight = rows[4][i], rows[5][i]
            if tags is not None:
                for w in range(LANES):
                    sums[w] += derivatives(factor, x[k, w], tags[i, w])[0]
            elif weight == 1.0:
                for w in range(LANES):
                    plain, numerator, denominator = as_ratio(factor, x[k, w], tag)
                    sums[w] += plain
                    above[w] *= numerator
                    below[w] *= denominator
            else:
                for w in range(LANES):
                    sums[w] += weight * derivatives(factor, x[k, w], tag)[0]
        for w in range(LANES):
            totals[w] += sums[w] + log(above[w] / below[w])


@lean_kernel
def _add_slopes(
    factor: Factor,
    rows: Rows,
    tags: Array | None,
    precise: bool | None,
    values: Array,
    x: Array,
    slopes: Array,
) -> None:
    """The slopes have single precision if `precise` is None, which compiles the others away."""
    use_widest_vectors()
    indptr, indices, data = rows[:3]
    for first in range(0, rows[3].size, _ROWS_AT_ONCE):
        stop = min(first + _ROWS_AT_ONCE, rows[3].size)
        _fill_predictors(rows, first, stop, values, x)
        for k in range(np.uintp(stop - first)):
            i = np.uintp(first) + k
            shared, weight = rows[4][i], rows[5][i]
            for w in range(LANES):
                tag = shared if tags is None else tags[i, w]
                if precise is None:
                    x[k, w] = weight * rough_slope(factor, Single(x[k, w]), Single(tag))
                else:
                    x[k, w] = weight * derivatives(factor, x[k, w], tag)[1]
        for row in range(first, stop):
            slope = load(x, row - first)
            for entry in range(indptr[row], indptr[row + 1]):
                add_to(slopes, indices[entry], data[entry] * slope)


@lean_kernel
def _begin(
    features: Features,
    precision: Array,
    multipliers: Array,
    values: Array,
    totals: Array,
    slopes: Array,
) -> None:
    """Fill in the features, and start the totals and any slopes at those of the normal priors."""
    use_widest_vectors()
    store(values, precision.size, 1.0)
    for s in range(precision.size + 1, len(values)):
        multiplier = load(multipliers, features.multiplier[s])
        store(values, s, load(values, features.coefficient[s]) * multiplier)
    total = zero_for(values)
    for j in range(precision.size):
        slope = -precision[j] * load(values, j)
        total += 0.5 * slope * load(values, j)
        if len(slopes):
            store(slopes, j, slope)
    store(totals, 0, total)
    for s in range(precision.size, len(slopes)):
        store(slopes, s, 0.0)


class LaneDensity:
    """One thread's room to evaluate a model. The caller fills `coefficients` first."""

    def __init__(self, model: Multilevel) -> None:
        self._model = model
        self._values, self._slopes = aligned_zeros(2, model.features.coefficient.size, LANES)
        self._scratch = aligned_zeros(_ROWS_AT_ONCE, LANES)
        self.coefficients = self._values[: model.size]
        self.gradient = self._slopes[: model.size]
        self._blocks = []
        for terms, index in zip(model.terms, model.tag_multipliers, strict=True):
            assert isinstance(terms.design, SparseDesign)
            rows = *terms.design.arrays, terms.offset, terms.tag, terms.weight
            self._blocks.append(
                (terms.factor, rows, index, bool(terms.weight.sum() > _MOST_TRIALS) or None)
            )

    def evaluate(self, multipliers: Array, with_gradient: bool, with_density: bool) -> Array:
        """Fill in `gradient`, roughly, or return the coefficients' log density, or both."""
        model, values, totals = self._model, self._values, np.empty((1, LANES))
        slopes = self._slopes if with_gradient else self._slopes[:0]
        _begin(model.features, model.prior.normal_precision, multipliers, values, totals, slopes)
        for factor, rows, index, precise in self._blocks:
            tags = None if index is None else rows[4][:, None] * multipliers[index]
            if with_density:
                _add_log_values(factor, rows, tags, values, self._scratch, totals[0])
            if with_gradient:
                _add_slopes(factor, rows, tags, precise, values, self._scratch, slopes)
        if with_gradient:
            _fold(model.features, model.size, multipliers, slopes)
        return totals[0] + model.log_normaliser(multipliers) if with_density else totals[0]


def log_joint(model: Multilevel, points: Array) -> Array:
    """Return the log density at each row of θ and coefficients."""
    density, split = LaneDensity(model), model.n_hyperparameters
    filled = points.take(np.arange(len(points) + -len(points) % LANES), axis=0, mode="clip")
    logs, multipliers = model.evaluate_hyperprior(filled[:, :split])
    for lanes in (slice(first, first + LANES) for first in range(0, len(points), LANES)):
        density.coefficients[:] = filled[lanes, split:].T
        logs[lanes] += density.evaluate(multipliers[:, lanes].copy(), False, True)
    return logs[: len(points)]
