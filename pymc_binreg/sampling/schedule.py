"""The tempering schedule of one run, and its evidence with an error from the genealogy.

A `temperature` here is the exponent on the importance weight, so an inverse temperature. Each is
chosen so that the efficiency factor (Σw)² / (N Σw²) of the incremental weights w equals a threshold
(section 4.4 of the paper). The evidence is the product of the stages' mean weights.

A *family* is the descendants of one first particle. Families are nearly independent, so a single
run gives a standard error (Chan and Lai, 2013; Lee and Whiteley, 2018).
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy

from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.draws import Evidence
from pymc_binreg.sampling import weights

# Tuning constants were found by trial, unless a reason or a source is given.
_MOST_STAGES = 2000
_FAMILIES_WITH_A_SPREAD = 12  # the fewest from which a variance is estimated


class Schedule:
    """One run's temperatures and evidence, whatever its particles are."""

    def __init__(self, count: int, threshold: float, top: float = 1.0) -> None:
        self.count, self.threshold, self.top = count, threshold, top
        self.temperatures = [0.0]
        self.log_evidence = 0.0
        self.efficiencies: list[float] = []
        self._founders = np.arange(count)
        self._family_shares = np.full(count, 1.0 / count)
        self.family_errors = np.zeros(count)  # share of weight less share of particles

    @property
    def temperature(self) -> float:
        return self.temperatures[-1]

    def climb(self, log_ratios: Array) -> Array:
        """Take the next step, given log(end / start) at each particle. Return the log weights."""
        start = self.temperature
        self.temperatures.append(self._next_temperature(log_ratios))
        logs = (self.temperature - start) * log_ratios
        self.reweigh(logs)
        return logs

    def _next_temperature(self, log_ratios: Array) -> float:
        log_ratios = log_ratios[log_ratios != -np.inf]  # any step at all is rid of these

        def above_threshold(log_step: float) -> float:
            return weights.efficiency(math.exp(log_step) * log_ratios) - self.threshold

        most = math.log(self.top - self.temperature)
        if len(self.temperatures) >= _MOST_STAGES or not above_threshold(most) < 0.0:
            return self.top
        least = -40.0 - math.log1p(float(np.ptp(log_ratios)))
        step = math.exp(scipy.optimize.brentq(above_threshold, least, most, xtol=0.01))
        return min(self.temperature + step, self.top)

    def reweigh(self, logs: Array) -> None:
        """Account for new weights on particles that had equal ones."""
        log_sum = weights.log_sum(logs)
        self.log_evidence += log_sum - math.log(logs.size)
        self.efficiencies.append(weights.efficiency(logs))
        self._family_shares = np.bincount(self._founders, np.exp(logs - log_sum), logs.size)
        heads = np.bincount(self._founders, minlength=logs.size)
        self.family_errors += self._family_shares - heads / logs.size

    def resample(self, logs: Array, rng: np.random.Generator) -> Indices:
        chosen = weights.systematic(logs, logs.size, rng)
        self._founders = self._founders[chosen]
        return chosen

    @property
    def families(self) -> float:
        """The effective number of first particles whose descendants carry the weight."""
        return float(1.0 / (self._family_shares @ self._family_shares))

    @property
    def variance(self) -> float:
        """The variance of the log evidence, from the run's genealogy.

        To first order its error is the sum of the families' errors, which are independent. Too few
        families cannot show their spread, and then their shares give it (Lee and Whiteley, 2018).
        """
        if (families := self.families) < _FAMILIES_WITH_A_SPREAD:
            return -math.log1p(-max(1.0 / families - 1.0 / self.count, 0.0))
        return float(self.family_errors @ self.family_errors) / (1.0 - 1.0 / families)


class FixedSchedule(Schedule):
    """A run on a pilot's temperatures. Choosing its own would bias the evidence downwards."""

    def __init__(self, count: int, pilot: Schedule) -> None:
        super().__init__(count, pilot.threshold, pilot.top)
        self._schedule = pilot.temperatures

    def _next_temperature(self, log_ratios: Array) -> float:
        return self._schedule[len(self.temperatures)]


def pool_evidence(schedules: Sequence[Schedule]) -> Evidence:
    """Average the runs. Few runs estimate their spread badly, so the genealogy is its floor."""
    logs, counts = np.transpose([(run.log_evidence, run.count) for run in schedules])
    shares = counts / counts.sum()
    within = shares**2 @ [schedule.variance for schedule in schedules]
    between = shares @ (logs - shares @ logs) ** 2 / max(logs.size - 1, 1)
    return Evidence(weights.log_sum(logs + np.log(shares)), math.sqrt(max(within, between)))
