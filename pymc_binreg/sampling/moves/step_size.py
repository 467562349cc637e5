"""The one rule by which every step size is tuned: Robbins and Monro's (1951), on its logarithm.

    log step += gain * (acceptance - target acceptance)

The gain falls with the number of updates, and rises with the number of chains, whose mean
acceptance is the more precise the more there are.
"""

import math
from dataclasses import dataclass

import numpy as np

# The decay is within the range (1/2, 1] that converges. The rest was found by trial.
_DECAY, _DELAY, _GAIN, _LARGEST_GAIN = 0.7, 4, 2.0, 1.5


@dataclass
class StepSize:
    """Anything that lowers the acceptance as it grows, kept between two bounds."""

    value: float
    target_acceptance: float
    least: float
    most: float
    updates: int = 0

    def update(self, acceptance: np.ndarray) -> None:
        self.updates += 1
        gain = _GAIN * math.sqrt(acceptance.size) / (self.updates + _DELAY) ** _DECAY
        change = min(gain, _LARGEST_GAIN) * (float(acceptance.mean()) - self.target_acceptance)
        self.value = min(max(self.value * math.exp(change), self.least), self.most)
