"""Hamiltonian trajectories with their accept tests, for many walkers and many iterations.

The loop is written once. On a whitened regression it is compiled whole, and kicks in single
precision: any force that depends on the position alone keeps the trajectory reversible, and the
accept test is in double precision. On any other it is interpreted, and BLAS does the work.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.compute.simd import LANES, aligned_zeros
from pymc_binreg.sampling.moves.forces import evaluate
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves, move_along_ridges
from pymc_binreg.sampling.target import Target

_FEWEST_IN_LANES = 4  # with fewer walkers, the idle lanes cost more than the interpreter
_GRADIENTS_AT_ONCE = 256  # between two chances to be interrupted
_MOMENTA_AT_ONCE = 1 << 16


class State(NamedTuple):
    """One row a walker: standard coordinates, and the force and log density if they are known."""

    position: Array
    force: Any = None
    log_density: Any = None


@lean_kernel
def _begin(state: Any, trial: Any, momentum: Array, heat: float, error: Array) -> None:
    """Start the trial at the state, and its error at minus the energy."""
    use_widest_vectors()
    position, force, density = state
    for w in range(error.size):
        error[w] = heat * density[w]
    for j in range(len(position)):
        for w in range(error.size):
            here = position[j, w]
            error[w] -= 0.5 * (momentum[j, w] * momentum[j, w] + (1.0 - heat) * here * here)
        for w in range(error.size):
            trial[0][j, w], trial[1][j, w] = position[j, w], force[j, w]


@lean_kernel
def kick_and_move(trial: Any, momentum: Array, flow: Array, share: float) -> None:
    """Kick with this share of the force, then move under the Gaussian."""
    use_widest_vectors()
    position, force, _ = trial
    for j in range(position.shape[0]):
        for w in range(position.shape[1]):
            here, kicked = position[j, w], momentum[j, w] + share * flow[0, w] * force[j, w]
            position[j, w] = flow[1, w] * here + flow[2, w] * kicked
            momentum[j, w] = flow[1, w] * kicked - flow[3, w] * here


@lean_kernel
def _settle(
    state: Any, trial: Any, momentum: Array, kick: Array, heat: float, error: Array, margin: Array
) -> None:
    """Add the energy after the last half kick, and take the trials within the margin of error."""
    use_widest_vectors()
    position, force, density = trial
    for j in range(len(position)):
        for w in range(error.size):
            here, final = position[j, w], momentum[j, w] + 0.5 * kick[w] * force[j, w]
            error[w] += 0.5 * (final * final + (1.0 - heat) * here * here)
    for w in range(error.size):
        error[w] -= heat * density[w]
        if error[w] < margin[w]:
            state[2][w] = density[w]
            for j in range(len(position)):
                state[0][j, w], state[1][j, w] = position[j, w], force[j, w]


@lean_kernel
def _note(state: Any, position: Array, density: Array) -> None:
    for j in range(len(position)):
        for w in range(density.size):
            position[j, w] = state[0][j, w]
    for w in range(density.size):
        density[w] = state[2][w]


def iterate(
    evaluator: Any, heat: float, is_new: bool, states: Any, plan: Any, ridges: Any, noise: Any
) -> None:
    """Carry out the plan. Positions replace its momenta, and log densities its margins."""
    (state, trial), (n_steps, flows, momenta, margins, errors) = states, plan
    if is_new:
        evaluate(evaluator, state, True, True)
    for iteration in range(n_steps.size):
        flow, momentum, error = flows[iteration], momenta[iteration], errors[iteration]
        _begin(state, trial, momentum, heat, error)
        for step in range(n_steps[iteration]):
            kick_and_move(trial, momentum, flow, 1.0 if step else 0.5)
            evaluate(evaluator, trial, True, step + 1 == n_steps[iteration])
        _settle(state, trial, momentum, flow[0], heat, error, margins[iteration])
        if ridges is not None:
            move_along_ridges(evaluator, state, trial, ridges, noise[iteration])
        _note(state, momentum, margins[iteration])


_iterate_compiled = lean_kernel(iterate)


def follow(
    target: Target,
    start: State,
    flows: Array,
    n_steps: Indices,
    ridges: RidgeMoves | None,
    rng: np.random.Generator,
) -> tuple[State, Array, Array, Array]:
    """Return the last state, and by walker and iteration the position, log density and error.

    `flows` holds four numbers for each walker and iteration: the kick, and a, b and c of the map
    from position x and momentum m to `a x + b m` and `a m - c x`.
    """
    (count, size), iterations = start.position.shape, n_steps.size
    evaluator: Any = target
    run, width = iterate, count
    if count >= _FEWEST_IN_LANES and target.whitened is not None:
        evaluator, run, width = target.whitened.rows.workspace(), _iterate_compiled, LANES
    scratch = aligned_zeros(2, 2 * size + 1, width)
    states = tuple((rows[:size], rows[size:-1], rows[-1]) for rows in scratch)
    end = State(np.empty((count, size)), np.empty((count, size)), np.empty(count))
    path, (densities, errors) = (
        np.empty((count, iterations, size)),
        np.empty((2, count, iterations)),
    )
    stride = max(
        1, min(_GRADIENTS_AT_ONCE // int(n_steps.max()), _MOMENTA_AT_ONCE // (size * width))
    )

    for first in range(0, count, width):
        used = min(width, count - first)
        walkers = slice(first, first + used)
        for lanes, rows in zip(states[0], start, strict=True):
            if rows is not None:
                lanes[..., :used] = rows[walkers].T
        for done in range(0, iterations, stride):
            some, length = slice(done, done + stride), min(stride, iterations - done)
            own_flows, own_errors = np.zeros((length, 4, width)), np.empty((length, width))
            own_flows[..., :used] = flows[walkers, some].transpose(1, 2, 0)
            momenta = standard_normal(rng, length, size, width)
            margins = rng.standard_exponential((length, width))
            plan = n_steps[some], own_flows, momenta, margins, own_errors
            noise = None if ridges is None else ridges.draw(length, width, rng)
            is_new = start.force is None and done == 0
            with np.errstate(over="ignore", invalid="ignore"):  # a divergence is simply rejected
                run(evaluator, target.temperature, is_new, states, plan, ridges, noise)
            path[walkers, some] = momenta[..., :used].transpose(2, 0, 1)
            densities[walkers, some], errors[walkers, some] = margins.T[:used], own_errors.T[:used]
            workers.advance()
        for lanes, rows in zip(states[0], end, strict=True):
            rows[walkers] = lanes[..., :used].T
    return end, path, densities, errors
