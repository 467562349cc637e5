"""Hamiltonian trajectories with their accept tests, for many walkers and many iterations.

The loop is written once. On a whitened regression it is compiled whole, and kicks in single
precision: any force that depends on the position alone keeps the trajectory reversible, and the
accept test is in double precision. On any other it is interpreted, and BLAS does the work.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from pymc_binreg.core import workers
from pymc_binreg.core.jit import INLINE_OPTIONS, Array, Indices, kernel, use_widest_vectors
from pymc_binreg.core.lanes import LANES, aligned_zeros
from pymc_binreg.core.normals import standard_normal
from pymc_binreg.core.whitened import fill_excess, fill_force
from pymc_binreg.sampling.target import Target

_FEWEST_IN_LANES = 4  # with fewer walkers, the idle lanes cost more than the interpreter
_GRADIENTS_AT_ONCE = 256  # between two chances to be interrupted


class State(NamedTuple):
    """Walkers in standard coordinates, with `Target.excess` and its gradient if they are known."""

    position: Array
    force: Any
    excess: Any


def _evaluate(field: Any, state: Any, with_excess: bool) -> None:
    """Fill in the force at the state's position, and the excess if wanted."""
    position, force, excess = state
    points = field.gaussian.colour(position.T)
    if with_excess:
        values, gradients = field.regression.log_density_and_gradient(points)
        excess[:] = values + 0.5 * np.einsum("jw,jw->w", position, position)
    else:
        gradients = field.regression.gradient(points)
    np.add(field.gaussian.pull_back(gradients).T, position, out=force)


@overload(_evaluate, jit_options=INLINE_OPTIONS, strict=False)
def _compile_evaluate(field: Any, state: Any, with_excess: Any) -> Any:
    def evaluate(field: Any, state: Any, with_excess: Any) -> None:
        fill_force(field, state[0], state[1])
        if with_excess:
            fill_excess(field, state[0], state[2])

    return evaluate


@kernel
def _begin(state: Any, trial: Any, momentum: Array, heat: float, error: Array) -> None:
    """Start the trial at the state, and its error at minus the energy."""
    use_widest_vectors()
    position, force, excess = state
    for w in range(error.size):
        error[w] = heat * excess[w]
    for j in range(len(position)):
        for w in range(error.size):
            error[w] -= 0.5 * (momentum[j, w] * momentum[j, w] + position[j, w] * position[j, w])
        for w in range(error.size):
            trial[0][j, w], trial[1][j, w] = position[j, w], force[j, w]


@kernel
def _step(trial: Any, momentum: Array, flow: Array, share: float) -> None:
    """Kick with this share of the force, then move under the Gaussian."""
    use_widest_vectors()
    position, force, _ = trial
    for j in range(position.shape[0]):
        for w in range(position.shape[1]):
            here, kicked = position[j, w], momentum[j, w] + share * flow[0, w] * force[j, w]
            position[j, w] = flow[1, w] * here + flow[2, w] * kicked
            momentum[j, w] = flow[1, w] * kicked - flow[3, w] * here


@kernel
def _settle(
    state: Any, trial: Any, momentum: Array, kick: Array, heat: float, error: Array, margin: Array
) -> None:
    """Take the trials whose error is within the margin.

    The positions are left in `momentum`, and the excess in `margin`.
    """
    use_widest_vectors()
    position, force, excess = trial
    for j in range(len(position)):
        for w in range(error.size):
            final = momentum[j, w] + 0.5 * kick[w] * force[j, w]
            error[w] += 0.5 * (final * final + position[j, w] * position[j, w])
    for w in range(error.size):
        error[w] -= heat * excess[w]
        is_taken = error[w] < margin[w]
        for j in range(len(position) * is_taken):
            state[0][j, w], state[1][j, w] = position[j, w], force[j, w]
        margin[w] = state[2][w] = excess[w] if is_taken else state[2][w]
    for j in range(len(position)):
        for w in range(error.size):
            momentum[j, w] = state[0][j, w]


@kernel
def _iterate(
    field: Any, heat: float, is_known: bool, state: Any, trial: Any, plan: Any, errors: Array
) -> None:
    """Carry out the plan: for each iteration its steps, flow, momentum and margin of error."""
    n_steps, flows, momenta, margins = plan
    if not is_known:
        _evaluate(field, state, not is_known)
    for iteration in range(n_steps.size):
        flow, momentum, error = flows[iteration], momenta[iteration], errors[iteration]
        _begin(state, trial, momentum, heat, error)
        for step in range(n_steps[iteration]):
            _step(trial, momentum, flow, 1.0 if step else 0.5)
            _evaluate(field, trial, step + 1 == n_steps[iteration])
        _settle(state, trial, momentum, flow[0], heat, error, margins[iteration])


def follow(
    target: Target, start: State, flows: Array, n_steps: Indices, rng: np.random.Generator
) -> tuple[State, Array, Array, Array]:
    """Return the last state, and by walker and iteration the positions, excess and energy errors.

    `flows` holds four numbers for each walker and iteration: the kick, and a, b and c of the map
    from position x and momentum m to `a x + b m` and `a m - c x`.
    """
    (count, size), iterations = start.position.shape, n_steps.size
    field: Any = target
    iterate, width = _iterate.py_func, count  # type: ignore[attr-defined]
    if count >= _FEWEST_IN_LANES and target.whitened is not None:
        field, iterate, width = target.whitened.workspace(), _iterate, LANES
    scratch = aligned_zeros(2, 2 * size + 1, width)
    state, trial = ((rows[:size], rows[size:-1], rows[-1]) for rows in scratch)
    end = State(np.empty((count, size)), np.empty((count, size)), np.empty(count))
    path, (excess, errors) = np.empty((count, iterations, size)), np.empty((2, count, iterations))
    stride = max(1, _GRADIENTS_AT_ONCE // int(n_steps.max()))

    for first in range(0, count, width):
        used = min(width, count - first)
        walkers = slice(first, first + used)
        for lanes, rows in zip(state, start, strict=True):
            if rows is not None:
                lanes[..., :used] = rows[walkers].T
        for done in range(0, iterations, stride):
            some, length = slice(done, done + stride), min(stride, iterations - done)
            own_flows, momenta = np.zeros((length, 4, width)), np.zeros((length, size, width))
            own_flows[..., :used] = flows[walkers, some].transpose(1, 2, 0)
            momenta[..., :used] = standard_normal(rng, length, size, used)
            margins, own_errors = (
                rng.standard_exponential((length, width)),
                np.empty((length, width)),
            )
            plan, is_known = (n_steps[some], own_flows, momenta, margins), start.force is not None
            with np.errstate(over="ignore", invalid="ignore"):  # a divergence is simply rejected
                iterate(
                    field, target.temperature, is_known or done > 0, state, trial, plan, own_errors
                )
            path[walkers, some] = momenta[..., :used].transpose(2, 0, 1)
            excess[walkers, some], errors[walkers, some] = margins.T[:used], own_errors.T[:used]
            workers.advance()
        for lanes, rows in zip(state, end, strict=True):
            rows[walkers] = lanes[..., :used].T
    errors[np.isnan(errors)] = np.inf
    return end, path, excess, errors
