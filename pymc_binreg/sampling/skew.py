"""Bend an importance proposal along the few directions in which the posterior is most skewed.

A rare indicator column, say, leaves one long tail. A symmetric proposal seldom reaches it, and then
with a weight so large that the run is lost.
"""

from typing import NamedTuple

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.sampling.target import Target

_MOST_DIRECTIONS, _POWER_STEPS = 6, 2
_LEAST_SKEWNESS, _MOST_SKEWNESS = 0.13, 0.55
_SHARE = 0.9  # of the skewness, since too much would leave the other tail short
_REACH = 3.0  # past which the bend is a straight line, whose slope is one plus the skewness


class Skew(NamedTuple):
    """Unit rows in standard coordinates, and the skewness to add along each in turn."""

    directions: Array
    amounts: Array

    @classmethod
    def of(cls, target: Target) -> "Skew | None":
        """Peel the largest terms off the third cumulant, which is a sum of the rows' cubes."""
        if target.whitened is None:
            return None
        rows, amounts = target.whitened.skewed_rows
        starts = target.gaussian.pull_back(np.eye(target.gaussian.size))
        starts /= np.linalg.norm(starts, axis=1, keepdims=True)
        along = rows @ starts.T
        left, count = amounts @ (along * along * along), len(rows)
        for _ in range(_MOST_DIRECTIONS):
            best = np.abs(left).argmax()
            if not abs(left[best]) > 0.7 * _LEAST_SKEWNESS:
                break
            direction = np.sign(left[best]) * starts[best]
            for _ in range(_POWER_STEPS):
                direction = (amounts * (rows @ direction) ** 2) @ rows
                direction /= np.linalg.norm(direction)
            along = rows @ direction
            if not (amount := amounts @ (along * along * along)) > _LEAST_SKEWNESS:
                break
            rows, amounts = np.vstack([rows, direction]), np.append(amounts, -amount)
            left -= amount * (starts @ direction) ** 3
        found = cls(rows[count:], np.minimum(-_SHARE * amounts[count:], _MOST_SKEWNESS))
        return found if found.amounts.size else None

    def bend(self, standard: Array) -> Array:
        """Move the rows in place, and return the log Jacobians."""
        places, overlaps = self.directions @ standard.T, self.directions @ self.directions.T
        shifts, jacobian = np.empty(places.shape), np.ones(len(standard))
        for k, amount in enumerate(self.amounts):
            place = places[k] + overlaps[k, :k] @ shifts[:k]
            root = np.sqrt(_REACH**2 + place * place)
            # Near zero this is Cornish and Fisher's (place² - 1) / 6 for each unit of skewness.
            shifts[k] = amount * (root - (_REACH + 0.46 / _REACH))
            jacobian *= 1.0 + amount * place / root
        standard += shifts.T @ self.directions
        return np.log(jacobian)
