"""Warnings about approximations: the figure that is in doubt, and what to use instead."""

from pymc_binreg.approximation.accuracy import estimated_accuracy
from pymc_binreg.approximation.fit import Fit
from pymc_binreg.bridge.read import Reading
from pymc_binreg.core.errors import warn
from pymc_binreg.core.gaussian import Gaussian

USE_SAMPLE = "Use `br.sample()`, which is exact."
# The least overlap with the posterior that passes, for the worst coefficient.
_LEAST_ACCURACY = 0.8
# The series understates a large skew, so the overlap of even the best Gaussian has its own bar.
_LEAST_GAUSSIANITY = 0.85


def warn_if_unconverged(method: str, fit: Fit) -> None:
    if not fit.converged:
        warn(f"{method} did not converge in {fit.iterations} iterations. {USE_SAMPLE}")


def warn_if_inaccurate(method: str, reading: Reading, ep: Fit, judged: Gaussian) -> None:
    """Warn if some coefficient's marginal is estimated to be far from the posterior's."""
    best, accuracy = estimated_accuracy(reading.regression, ep, [ep.gaussian, judged])
    if best.min() < _LEAST_GAUSSIANITY or accuracy.min() < _LEAST_ACCURACY:
        worst = int(accuracy.argmin())
        remedy = "Use `br.fit_ep()`, or `br.sample()`, which is exact."
        warn(
            f"{method} is a poor approximation here: its marginal of {reading.labels[worst]} has "
            f"an estimated accuracy of only {accuracy[worst]:.2f}, where 1 is exact. "
            f"{remedy if best.min() >= _LEAST_GAUSSIANITY else USE_SAMPLE}"
        )


def warn_of_heavy_tails(reading: Reading, fit: Fit) -> None:
    pass
