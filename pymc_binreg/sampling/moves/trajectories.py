"""Hamiltonian trajectories with their accept tests, for a batch of chains and many iterations.

The loop is written once. On a whitened regression it is compiled whole, and kicks in single
precision: any gradient that depends on the position alone keeps the trajectory reversible, and the
accept test is in double precision. On any other target it is interpreted.

A *flow* is four numbers: the length of the kick, and a, b and c of the map from position z and
momentum p to `a z + b p` and `a p - c z`.
"""

from typing import NamedTuple

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices, lean_kernel, use_widest_vectors
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.whitened import Workspace
from pymc_binreg.sampling.moves.evaluation import evaluate
from pymc_binreg.sampling.moves.ridge_moves import RidgeMoves, move_along_ridges
from pymc_binreg.sampling.target import Evaluator, State

_GRADIENTS_AT_ONCE = 256  # between two chances to be interrupted
_MOMENTA_AT_ONCE = 1 << 16


class _Iterations(NamedTuple):
    """Indexed by iteration. Positions replace the momenta, and log densities the thresholds."""

    n_steps: Indices
    flows: Array
    momenta: Array
    thresholds: Array
    errors: Array


@lean_kernel
def _begin(state: State, trial: State, momentum: Array, beta: float, error: Array) -> None:
    """Start the trial at the state, and its error at minus the energy."""
    use_widest_vectors()
    for w in range(error.size):
        error[w] = beta * state.log_density[w]
    for j in range(len(momentum)):
        for w in range(error.size):
            here = state.position[j, w]
            error[w] -= 0.5 * (momentum[j, w] * momentum[j, w] + (1.0 - beta) * here * here)
        for w in range(error.size):
            trial.position[j, w], trial.gradient[j, w] = state.position[j, w], state.gradient[j, w]


@lean_kernel
def _kick_and_move(
    position: Array, gradient: Array, momentum: Array, flow: Array, share: float
) -> None:
    """Kick with this share of the gradient, then move under the Gaussian."""
    use_widest_vectors()
    kick, a, b, c = flow[0], flow[1], flow[2], flow[3]
    for j in range(position.shape[0]):
        for w in range(position.shape[1]):
            here, kicked = position[j, w], momentum[j, w] + share * kick[w] * gradient[j, w]
            position[j, w] = a[w] * here + b[w] * kicked
            momentum[j, w] = a[w] * kicked - c[w] * here


@lean_kernel
def _settle(
    state: State,
    trial: State,
    momentum: Array,
    kick: Array,
    beta: float,
    error: Array,
    threshold: Array,
) -> None:
    """Add the energy after the last half kick, and take the trials whose error is small enough."""
    use_widest_vectors()
    position, gradient, log_density = trial
    for j in range(len(position)):
        for w in range(error.size):
            here, final = position[j, w], momentum[j, w] + 0.5 * kick[w] * gradient[j, w]
            error[w] += 0.5 * (final * final + (1.0 - beta) * here * here)
    for w in range(error.size):
        error[w] -= beta * log_density[w]
        if error[w] < threshold[w]:
            state.log_density[w] = log_density[w]
            for j in range(len(position)):
                state.position[j, w], state.gradient[j, w] = position[j, w], gradient[j, w]


@lean_kernel
def _note(state: State, position: Array, log_density: Array) -> None:
    for j in range(len(position)):
        for w in range(log_density.size):
            position[j, w] = state.position[j, w]
    for w in range(log_density.size):
        log_density[w] = state.log_density[w]


def _iterate(
    evaluator: Evaluator | Workspace,
    state: State,
    trial: State,
    is_new: bool,
    beta: float,
    plan: _Iterations,
    ridges: RidgeMoves | None,
    noise: Array | None,
) -> None:
    if is_new:
        evaluate(evaluator, state, True, True)
    for k in range(plan.n_steps.size):
        flow, momentum, error = plan.flows[k], plan.momenta[k], plan.errors[k]
        _begin(state, trial, momentum, beta, error)
        for step in range(plan.n_steps[k]):
            _kick_and_move(trial.position, trial.gradient, momentum, flow, 1.0 if step else 0.5)
            evaluate(evaluator, trial, True, step + 1 == plan.n_steps[k])
        _settle(state, trial, momentum, flow[0], beta, error, plan.thresholds[k])
        if ridges is not None and noise is not None:
            move_along_ridges(evaluator, state, trial, ridges, noise[k])
        _note(state, momentum, plan.thresholds[k])


_iterate_compiled = lean_kernel(_iterate)


@np.errstate(over="ignore", invalid="ignore")  # a divergence is simply rejected
def integrate(
    evaluator: Evaluator | Workspace,
    states: tuple[State, State],
    is_new: bool,
    n_steps: Indices,
    flows: Array,
    ridges: RidgeMoves | None,
    beta: float,
    rng: np.random.Generator,
    path: Array | None,
    log_densities: Array,
    errors: Array,
) -> None:
    """Advance the first state, with the second as scratch. Unless `is_new` it is up to date.

    `flows` and the last three arrays, which are filled in, are indexed by chain and iteration.
    """
    (size, width), used = states[0].position.shape, len(flows)
    iterate = _iterate_compiled if isinstance(evaluator, Workspace) else _iterate
    most = min(_GRADIENTS_AT_ONCE // int(n_steps.max()), _MOMENTA_AT_ONCE // (size * width))
    for done in range(0, n_steps.size, stride := max(most, 1)):
        some, length = slice(done, done + stride), min(stride, n_steps.size - done)
        plan = _Iterations(
            n_steps[some],
            np.zeros((length, 4, width)),
            standard_normal(rng, length, size, width),
            rng.standard_exponential((length, width)),
            np.empty((length, width)),
        )
        plan.flows[..., :used] = flows[:, some].transpose(1, 2, 0)
        noise = None if ridges is None else ridges.draw(length, width, rng)
        iterate(evaluator, *states, is_new and not done, beta, plan, ridges, noise)
        log_densities[:, some], errors[:, some] = plan.thresholds.T[:used], plan.errors.T[:used]
        if path is not None:
            path[:, some] = plan.momenta[..., :used].transpose(2, 0, 1)
        workers.advance()
