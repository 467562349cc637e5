"""The robit link: a Student distribution function, which forgives mislabelled rows."""

import math
from functools import lru_cache
from typing import NamedTuple

from scipy import special

from pymc_binreg.compute.jit import Array
from pymc_binreg.compute.mills import student_ratio
from pymc_binreg.compute.vector_math import exp, interpolate, log, log1p, polynomial, twice_atanh
from pymc_binreg.core.factor import Derivatives


class Robit(NamedTuple):
    """The standard Student distribution function. Build it with `with_df`."""

    df: float
    log_peak: float
    knee: float
    ratio_series: tuple[float, ...]

    @staticmethod
    @lru_cache(maxsize=32)
    def with_df(df: float) -> "Robit":
        """Tabulate the Mills ratio as a polynomial in 2t - 1, where t = 1 / (1 + x / knee)."""
        knee = min(math.sqrt(df), 4.0)  # the ratio's singularities are at ±i√df
        series = interpolate(
            lambda u: student_ratio(knee * (1.0 - u) / (1.0 + u), df) * 2.0 / (u + 1.0), 39
        )
        # Half of the mass lies above zero, which gives the peak without a ratio of gammas.
        return Robit(float(df), -math.log(2.0 * math.fsum(series)), knee, series)

    @property
    def name(self) -> str:
        return f"robit(df={self.df:g})"

    def derivatives(self, x: float, sign: float) -> Derivatives:
        z = sign * x
        size = 1e140 if abs(z) > 1e140 else abs(z)
        t = self.knee / (self.knee + size)
        scaled_square = size * size / self.df
        mills = t * polynomial(2.0 * t - 1.0, self.ratio_series) * (1.0 + scaled_square)
        log_density = self.log_peak - 0.5 * (self.df + 1.0) * log1p(scaled_square)
        density = exp(log_density)
        tail = density * mills

        upper = z > 0.0
        value = -twice_atanh(tail / (2.0 - tail)) if upper else log_density + log(mills)
        gradient = (density if upper else 1.0) / (1.0 - tail if upper else mills)
        minus_score = (self.df + 1.0) * z / (self.df + size * size)
        return value, sign * gradient, gradient * (gradient + minus_score)

    def quantile(self, probability: Array) -> Array:
        return special.stdtrit(self.df, probability)
