"""Moves over subsets of a linear Gaussian model, with its coefficients integrated out.

The Gibbs sampler has such a model given its latent variables. Elsewhere one made of Gaussian sites
screens proposals. The Bayes factor for adding a column is the Savage-Dickey ratio,

    prior density of its coefficient at zero / posterior density at zero.

Adding or dropping a column updates the k active coefficients' mean and covariance in O(k²).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from pymc_binreg.approximation.fit import Sites
from pymc_binreg.compute.jit import INLINE_OPTIONS, Array, Indices, inline, lean_kernel
from pymc_binreg.core.terms import Terms
from pymc_binreg.sampling.indicators.space import KEPT, Subsets, SubsetSpace


class _Posterior(NamedTuple):
    """The Gaussian posterior of the `active` columns. Arrays are filled up to their number.

    `overlap` and `fitted` are workspace: a new column's products with them, and its regression.
    """

    active: Indices
    mean: Array
    covariance: Array
    overlap: Array
    fitted: Array


@lean_kernel
def _regress(model: LinearModel, state: _Posterior, size: int, column: int) -> tuple[float, float]:
    """Return the mean and variance that a column's coefficient would have if it were added.

    Its regression on the active columns is left in the state's `fitted`.
    """
    matrix, is_gram, shift, precision, centre = model
    active, mean, covariance, overlap, fitted = state
    active[size] = column
    for a in range(size + 1):
        total = matrix[column, active[a]] if is_gram else 0.0
        for i in range(0 if is_gram else matrix.shape[1]):
            total += matrix[column, i] * matrix[active[a], i]
        overlap[a] = total
    left, linear = overlap[size], shift[column] + precision[column] * centre[column]
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += covariance[a, b] * overlap[b]
        fitted[a] = total
        left -= total * overlap[a]
        linear -= mean[a] * overlap[a]
    variance = 1.0 / (max(left, 0.0) + precision[column])
    return linear * variance, variance


@register_jitable(**INLINE_OPTIONS)
def savage_dickey(mean: Any, variance: Any, precision: Any, centre: Any) -> Any:
    """Return what a coefficient adds to the log evidence, from its posterior and its prior."""
    return 0.5 * (mean * mean / variance + np.log(precision * variance) - precision * centre**2)


@inline
def _log_bayes_factor(model: LinearModel, column: int, mean: float, variance: float) -> float:
    return savage_dickey(mean, variance, model.precision[column], model.centre[column])


@inline
def _add(model: LinearModel, state: _Posterior, size: int, column: int) -> float:
    """Append a column to the active ones, and return the rise in the log evidence."""
    _, mean, covariance, _, fitted = state
    value, variance = _regress(model, state, size, column)
    mean[size], covariance[size, size] = value, variance
    for a in range(size):
        scaled = fitted[a] * variance
        mean[a] -= fitted[a] * value
        for b in range(size):
            covariance[a, b] += scaled * fitted[b]
        covariance[a, size] = covariance[size, a] = -scaled
    return _log_bayes_factor(model, column, value, variance)


@inline
def _position(items: Indices, item: int) -> int:
    at = 0
    while items[at] != item:
        at += 1
    return at


@inline
def _drop(model: LinearModel, state: _Posterior, size: int, column: int) -> float:
    """Remove an active column, and return the rise in the log evidence."""
    active, mean, covariance, _, fitted = state
    at, last = _position(active, column), size - 1
    variance, value = covariance[at, at], mean[at]
    for a in range(size):
        fitted[a] = covariance[at, a]
    for a in range(size):
        scaled = fitted[a] / variance
        mean[a] -= scaled * value
        for b in range(size):
            covariance[a, b] -= scaled * fitted[b]
    active[at], mean[at], corner = active[last], mean[last], covariance[last, last]
    for a in range(size):
        covariance[at, a] = covariance[a, at] = covariance[last, a]
    covariance[at, at] = corner
    return -_log_bayes_factor(model, column, value, variance)


@inline
def _foresee(
    model: LinearModel, state: _Posterior, size: int, entering: int, leaving: int
) -> float:
    """Return the rise from adding one column and dropping one, without doing so. -1 is none."""
    rise = value = variance = 0.0
    if entering >= 0:
        value, variance = _regress(model, state, size, entering)
        rise = _log_bayes_factor(model, entering, value, variance)
    if leaving >= 0:
        at = _position(state.active, leaving)
        slope = state.fitted[at] if entering >= 0 else 0.0
        rise -= _log_bayes_factor(
            model,
            leaving,
            state.mean[at] - slope * value,
            state.covariance[at, at] + slope**2 * variance,
        )
    return rise


@lean_kernel
def _toggle(
    model: LinearModel, state: _Posterior, size: int, columns: Indices, entering: bool
) -> tuple[int, float]:
    """Add or drop some columns. Return the new number of active ones, and the evidence's rise."""
    rise = 0.0
    for column in columns:
        rise += _add(model, state, size, column) if entering else _drop(model, state, size, column)
        size += 1 if entering else -1
    return size, rise


@lean_kernel
def _copy(source: _Posterior, target: _Posterior, size: int) -> None:
    for a in range(size):
        target.active[a], target.mean[a] = source.active[a], source.mean[a]
        for b in range(size):
            target.covariance[a, b] = source.covariance[a, b]


@lean_kernel
def _draw(state: _Posterior, normals: Array, size: int, point: Array) -> None:
    """Draw the active coefficients one by one, each given those before. This uses up `state`."""
    active, mean, covariance = state.active, state.mean, state.covariance
    for a in range(size):
        variance = max(covariance[a, a], 1e-300)
        deviation = normals[a] * math.sqrt(variance)
        point[active[a]] = mean[a] + deviation
        for b in range(a + 1, size):
            slope = covariance[a, b] / variance
            mean[b] += slope * deviation
            for c in range(b, size):
                covariance[b, c] -= slope * covariance[a, c]


@lean_kernel
def _walk(
    models: LinearModel,
    space: tuple[Indices, Indices, Indices, Array, Array],
    inverse_temperature: float,
    subsets: Subsets,
    uniforms: Array,
    states: tuple[_Posterior, _Posterior, Indices],
    out: Array,
    noise: Array,
    points: Array,
) -> None:
    """Make Metropolis moves in place, and record the log evidence before and after them.

    Each move flips a random candidate, or swaps it with a random active one. All are the same
    reversible kernel, so their sequence is reversible too. If `noise` has rows of standard normals,
    they give draws of the active coefficients, in `points`.
    """
    kept, order, starts, log_odds, by_size = space
    state, spare, chosen = states
    for row in range(subsets.shape[0]):
        model = LinearModel(
            models.matrix[row % len(models.matrix)],
            models.is_gram,
            models.shift[row % len(models.shift)],
            models.precision[row % len(models.precision)],
            models.centre,
        )
        flags, n_in = subsets[row], 0
        size, evidence = _toggle(model, state, n_in, kept, n_in == 0)
        for j in range(flags.size):
            if flags[j]:
                size, rise = _toggle(model, state, size, order[starts[j] : starts[j + 1]], flags[j])
                evidence, chosen[n_in], n_in = evidence + rise, j, n_in + 1
        out[row, 0] = evidence

        for move in range(uniforms.shape[1]):
            j, slot = (
                int(uniforms[row, move, 0] * flags.size),
                int(uniforms[row, move, 1] * 2 * n_in),
            )
            is_swap, is_in = uniforms[row, move, 1] < 0.5, flags[j]
            if (is_swap and (is_in or n_in == 0)) or (
                not is_swap and not is_in and n_in + 1 == by_size.size
            ):
                continue
            entering, leaving = (
                (-1 if is_in else j),
                (chosen[slot] if is_swap else j if is_in else -1),
            )
            new_in, threshold, is_plain = n_in, math.log(uniforms[row, move, 2]), True
            for k, sign in ((leaving, -1), (entering, 1)):
                if k >= 0:
                    new_in, threshold = new_in + sign, threshold - sign * log_odds[k]
                    is_plain &= starts[k + 1] == starts[k] + 1
            threshold -= by_size[new_in] - by_size[n_in]
            if is_plain:  # most moves are refused, and that can be known without an update
                added = order[starts[entering]] if entering >= 0 else -1
                dropped = order[starts[leaving]] if leaving >= 0 else -1
                if (
                    not inverse_temperature * _foresee(model, state, size, added, dropped)
                    > threshold
                ):
                    continue
            else:
                _copy(state, spare, size)
            new_size, change = size, 0.0
            for k, is_added in ((leaving, False), (entering, True)):
                if k >= 0:
                    columns = order[starts[k] : starts[k + 1]]
                    new_size, rise = _toggle(model, state, new_size, columns, is_added)
                    change += rise
            if not (is_plain or inverse_temperature * change > threshold):
                _copy(spare, state, size)
                continue
            if leaving >= 0:
                flags[leaving], chosen[_position(chosen, leaving)] = False, chosen[n_in - 1]
            if entering >= 0:
                flags[entering], chosen[new_in - 1] = True, entering
            size, n_in, evidence = new_size, new_in, evidence + change
        out[row, 1] = evidence
        if len(noise):
            _draw(state, noise[row], size, points[row])


class LinearModel(NamedTuple):
    """The likelihood `exp(shift @ b - b @ A @ b / 2)`, with independent normal priors.

    `matrix` is A if `is_gram`. Otherwise, as for wide data, A is `matrix @ matrix.T`.
    `matrix`, `shift` and `precision` may each have a leading axis, with one entry per chain.
    """

    matrix: Array
    is_gram: bool
    shift: Array
    precision: Array
    centre: Array

    @classmethod
    def of_sites(
        cls,
        columns: Array,
        blocks: Sequence[Terms],
        sites: Sequence[Sites],
        precision: Array,
        centre: Array,
    ) -> LinearModel:
        """Build it from sites that are not negative. `columns` is the design, transposed."""
        pairs = list(zip(blocks, sites, strict=True))
        row_gradients = np.concatenate(
            [t.weight * (s.shift - s.precision * t.offset) for t, s in pairs], -1
        )
        # Chains share one matrix if they share all the precisions.
        chains = np.broadcast_shapes(*(s.precision.shape[:-1] for s in sites))
        weights = np.concatenate(
            [np.broadcast_to(t.weight * s.precision, (*chains, t.size)) for t, s in pairs], -1
        )
        scaled, is_gram = columns * np.sqrt(weights)[..., None, :], len(columns) <= columns.shape[1]
        return cls(
            scaled @ scaled.mT if is_gram else scaled,
            is_gram,
            row_gradients @ columns.T,
            precision,
            centre,
        )

    def gram_of(self, index: np.ndarray) -> Array:
        """Return A for the coefficients in each row of `index`."""
        if self.is_gram:
            return self.matrix[index[..., :, None], index[..., None, :]]
        return self.matrix[index] @ self.matrix[index].mT

    def walk(
        self,
        space: SubsetSpace,
        subsets: Subsets,
        n_moves: int,
        rng: np.random.Generator,
        inverse_temperature: float = 1.0,
    ) -> tuple[Subsets, Array, Array]:
        """Move under prior times evidence to the power `inverse_temperature`.

        Returns the new subsets, and the log evidence of the old and of the new ones.
        """
        subsets, out = subsets.copy(), np.empty((len(subsets), 2))
        stride = max(1, (1 << 18) // max(n_moves, 1))
        for start in range(0, len(subsets), stride):
            rows = slice(start, start + stride)
            out[rows] = self._run(
                space, subsets[rows], n_moves, rng, inverse_temperature, np.empty((0, 0))
            )[0]
        return subsets, out[:, 0], out[:, 1]

    def sweep(
        self, space: SubsetSpace, subsets: Subsets, rng: np.random.Generator
    ) -> tuple[Subsets, Array]:
        """Move the subsets, then draw the coefficients given the new subsets."""
        subsets, noise = subsets.copy(), rng.standard_normal((len(subsets), self.centre.size))
        return subsets, self._run(space, subsets, 3 * space.size, rng, 1.0, noise)[1]

    def _run(
        self,
        space: SubsetSpace,
        subsets: Subsets,
        n_moves: int,
        rng: np.random.Generator,
        inverse_temperature: float,
        noise: Array,
    ) -> tuple[Array, Array]:
        """Move the subsets in place. Return their log evidence before and after, and any draws."""
        most, size = space.most_coefficients + 1, self.centre.size
        state, spare = (
            _Posterior(
                active=np.zeros(most, np.intp),
                mean=np.zeros(most),
                covariance=np.empty((most, most)),
                overlap=np.zeros(most),
                fitted=np.zeros(most),
            )
            for _ in range(2)
        )
        models = LinearModel(
            self.matrix.reshape(-1, *self.matrix.shape[-2:]),
            self.is_gram,
            self.shift.reshape(-1, size),
            self.precision.reshape(-1, size),
            self.centre,
        )
        arrays = (
            np.flatnonzero(space.candidate_of == KEPT),
            *space.members,
            space.log_odds,
            space.by_size,
        )
        out, points = np.empty((len(subsets), 2)), np.zeros(noise.shape)
        _walk(
            models,
            arrays,
            inverse_temperature,
            subsets,
            rng.random((len(subsets), n_moves, 3)),
            (state, spare, np.zeros(most, np.intp)),
            out,
            noise,
            points,
        )
        return out, points
