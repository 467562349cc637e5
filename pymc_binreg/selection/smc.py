"""Tempering over subsets (Schäfer and Chopin, 2013), with estimated evidence.

A particle is a subset, an unbiased estimate of its evidence, and one importance particle. It
keeps all three until a move is accepted, so the sampler is exact: it is pseudo-marginal, as in
section 6.2 of the paper.

Proposals come from the nested
logistic distribution or from local flips and swaps. Both are first screened by a linear model of
the current particles (delayed acceptance), and only the survivors' evidence is estimated. On wide
data the local moves are those of `swaps`. With many candidates there are fewer particles, which go
on for longer.
"""

import math
from dataclasses import replace
from functools import partial
from itertools import cycle, permutations

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.sampling.indicators.proposal import NestedLogistic
from pymc_binreg.sampling.indicators.space import Subsets
from pymc_binreg.sampling.moves.step_size import StepSize
from pymc_binreg.sampling.schedule import Schedule, pool_evidence
from pymc_binreg.selection import summary
from pymc_binreg.selection.evidence import estimate, typical_model
from pymc_binreg.selection.fits import Subproblems
from pymc_binreg.selection.overall_evidence import RELIABLE_ERROR, overall_evidence
from pymc_binreg.selection.swaps import favourites, propose_swaps

# Tuning constants were found by trial, unless a reason or a source is given.

# In each of at least four independent runs. With many candidates, longer chains do better.
_PARTICLES, _WIDE_PARTICLES, _FEW_PARTICLES, _MANY_CANDIDATES = 250, 125, 32, 50
_THRESHOLD = 0.6  # the efficiency factor of a stage
_MOVES_PER_STAGE, _MOVES_TO_SETTLE = 3, 24
_GLOBAL_TRIES = 4
_WANTED_ACCEPTANCE = 0.35  # in the second stage of delayed acceptance
_SWAPS_PER_MOVE = 2
_MOST_SWEEPS = 8  # of local moves, in one proposal
# After tempering, at most this many moves for each draw that was asked for.
_MOST_MOVES_PER_DRAW = 9


class _Particles:
    def __init__(self, problem: Subproblems, rng: np.random.Generator) -> None:
        self.problem, self.space, self.rng = problem, problem.space, rng
        self.is_small = self.space.size <= _MANY_CANDIDATES  # enough for one proposal to describe
        count = _WIDE_PARTICLES if problem.is_wide else _FEW_PARTICLES
        self.subsets = self.space.draw(_PARTICLES if self.is_small else count, rng)
        self.guide = typical_model(problem, self.subsets, problem.linear_model(), rng)
        self.log_evidence, self.coefficients = self._estimate(self.subsets)
        self.schedule, self.favourites = (
            Schedule(len(self.subsets), _THRESHOLD),
            favourites(self.subsets),
        )
        self.screen, size = self.guide, self.space.size
        self.flips = StepSize(size, _WANTED_ACCEPTANCE, 0.5 * size, _MOST_SWEEPS * size)
        self._temper()

    def _estimate(self, subsets: Subsets) -> tuple[Array, Array]:
        found = estimate(self.problem, subsets, self.guide, self.rng)
        return found.log_evidence, found.coefficients[:, 0]

    def settle(self, everyone: Subsets) -> None:
        """Fix the moves for sampling, from all runs' particles."""
        if self.is_small:
            return
        self.favourites = favourites(everyone)
        self.screen = typical_model(self.problem, everyone, self.screen, self.rng)
        for _ in range(_MOVES_TO_SETTLE * _FEW_PARTICLES // len(self.subsets)):
            self.move(is_global=False, tuning=True)

    def _temper(self) -> None:
        """The guide shapes the estimates, so it stays fixed; the screen follows the particles."""
        while self.schedule.temperature < 1.0:
            before = self.schedule.temperature
            chosen = self.schedule.resample(self.schedule.climb(self.log_evidence), self.rng)
            self.subsets, self.coefficients = self.subsets[chosen], self.coefficients[chosen]
            self.log_evidence = self.log_evidence[chosen]
            self.screen = typical_model(self.problem, self.subsets, self.guide, self.rng)
            self.favourites = favourites(self.subsets)
            for move in range(_MOVES_PER_STAGE - (not self.is_small)):
                self.move(is_global=self.is_small and move == 0, tuning=True)
            workers.advance(math.sqrt(self.schedule.temperature) - math.sqrt(before))

    def _propose_globally(self, rows: Indices, others: Indices) -> tuple[Subsets, Array, Array]:
        """Fit the proposal to particles that stay put, lest it favour those that it moves."""
        proposal, inverse_temperature = (
            NestedLogistic.fit(self.subsets[others]),
            self.schedule.temperature,
        )
        subsets, before, after = self.screen.walk(self.space, self.subsets[rows], 0, self.rng)
        score = (
            self.space.log_prior(subsets) + inverse_temperature * after - proposal.log_mass(subsets)
        )
        for _ in range(_GLOBAL_TRIES):
            tried = proposal.draw(rows.size, self.rng)
            too_large = tried.sum(axis=1) > self.space.most_active
            tried[too_large] = subsets[too_large]
            value = self.screen.walk(self.space, tried, 0, self.rng)[1]
            new_score = (
                self.space.log_prior(tried) + inverse_temperature * value - proposal.log_mass(tried)
            )
            taken = new_score - score > -self.rng.standard_exponential(rows.size)
            subsets[taken], after[taken], score[taken] = (
                tried[taken],
                value[taken],
                new_score[taken],
            )
        return subsets, before, after

    def _judge(self, rows: Indices, proposed: Subsets, before: Array, after: Array) -> float:
        """Accept by the estimated evidence over the screen's, and return the share accepted."""
        # An unchanged subset is also estimated afresh now and then, in case it was overrated.
        tried = np.any(proposed != self.subsets[rows], axis=1) | (self.rng.random(rows.size) < 0.1)
        rows, proposed = rows[tried], proposed[tried]
        logs, particles = self._estimate(proposed)
        log_ratio = logs - self.log_evidence[rows] - (after - before)[tried]
        passed = self.schedule.temperature * log_ratio > -self.rng.standard_exponential(rows.size)
        taken = rows[passed]
        self.subsets[taken], self.log_evidence[taken] = proposed[passed], logs[passed]
        self.coefficients[taken] = particles[passed]
        return float(passed.mean()) if rows.size else 1.0

    def move(self, is_global: bool, tuning: bool) -> None:
        everyone = np.arange(len(self.subsets))
        if is_global:
            for rows, others in permutations(np.array_split(everyone, 2)):
                self._judge(rows, *self._propose_globally(rows, others))
            return
        if self.problem.is_wide:
            how = self.guide, self.favourites, self.schedule.temperature, self.rng
            for _ in range(_SWAPS_PER_MOVE):
                self._judge(everyone, *propose_swaps(self.problem, self.subsets, *how))
            return
        walked = self.screen.walk(
            self.space,
            self.subsets,
            math.ceil(self.flips.value),
            self.rng,
            self.schedule.temperature,
        )
        accepted = self._judge(everyone, *walked)
        if tuning:
            self.flips.update(np.array(accepted))

    def sample(self) -> summary.Run:
        """Go on moving at temperature one."""
        for move in cycle(range(_MOVES_PER_STAGE)):
            self.move(is_global=self.is_small and move == 0, tuning=False)
            yield self.subsets, self.coefficients


def select_by_smc(problem: Subproblems, draws: int, chains: int, rng: np.random.Generator) -> Draws:
    """Temper, then keep moving until the inclusion probabilities are precise or the budget ends."""
    runs, total = chains * math.ceil(4 / chains), max(draws * chains, 4000)

    workers.begin("Tempering over subsets", runs)
    all_runs = workers.share(partial(_Particles, problem), rng.spawn(runs))
    everyone = np.vstack([particles.subsets for particles in all_runs])
    workers.share(lambda particles: particles.settle(everyone), all_runs)
    least = math.ceil(total / len(everyone))
    found = summary.sample_until_precise(
        "smc",
        problem.space,
        [particles.sample() for particles in all_runs],
        least,
        _MOST_MOVES_PER_DRAW * least,
        draws,
        chains,
        lambda states: overall_evidence(problem, states, rng),
    )
    schedules = [particles.schedule for particles in all_runs]
    # Tempering's own estimate is skewed: a few runs usually fall short, and agree with each other.
    if not found.evidence.standard_error < RELIABLE_ERROR:
        value, error = pool_evidence(schedules)
        found = replace(found, evidence=Evidence(value, max(error, RELIABLE_ERROR)))
    diagnostics = {
        "particles": len(everyone),
        "temperatures": np.array(max((schedule.temperatures for schedule in schedules), key=len)),
        **found.diagnostics,
    }
    return replace(found, diagnostics=diagnostics)
