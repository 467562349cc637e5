"""The marginals of Tierney and Kadane (1986; section 3.2 of the paper), for `fit_improved_laplace`.

At each value of one coefficient, the others are integrated out by a Laplace approximation:

    p(β_j | y) ∝ p(β_j, m, y) / √det Q,

where m is their conditional mode and Q their precision there. So each point costs a Newton fit.
"""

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
        modes, direction = [fit.gaussian.mean], fit.gaussian.regression_on(index)

        def log_marginal(value: float) -> float:
            nearest = min(modes, key=lambda mode: abs(mode[index] - value))
            start = nearest + (value - nearest[index]) * direction
            conditional = laplace(regression, start, 1e-3, held=index)
            modes.append(conditional.gaussian.mean)
            converged.append(conditional.converged)
            indefinite.append(conditional.is_indefinite)
            return conditional.log_evidence

        return log_marginal

    grid, density = tabulate_marginals(log_marginal_of, fit.gaussian)
    return grid, density, replace(fit, converged=all(converged), is_indefinite=any(indefinite))
