"""The marginals of Tierney and Kadane (section 3.2): a Laplace fit at each point of each."""

from dataclasses import replace

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.approximation.marginals import LogMarginal, tabulate_marginals
from pymc_binreg.compute.jit import Array
from pymc_binreg.core.regression import Regression


def improved_laplace_marginals(regression: Regression, fit: Fit) -> tuple[Array, Array, Fit]:
    """Return the grids and the densities, and `fit` with the faults of all conditional fits."""
    converged, indefinite = [fit.converged], [fit.is_indefinite]

    def log_marginal_of(index: int) -> LogMarginal:
        modes, slope = [fit.gaussian.mean], fit.gaussian.regression_on(index)

        def log_marginal(value: float) -> float:
            nearest = min(modes, key=lambda mode: abs(mode[index] - value))
            start = nearest + (value - nearest[index]) * slope
            conditional = laplace(regression, start, 1e-3, held=index)
            modes.append(conditional.gaussian.mean)
            converged.append(conditional.converged)
            indefinite.append(conditional.is_indefinite)
            return conditional.log_evidence

        return log_marginal

    grid, density = tabulate_marginals(log_marginal_of, fit.gaussian)
    return grid, density, replace(fit, converged=all(converged), is_indefinite=any(indefinite))
