"""The marginals of Tierney and Kadane (section 3.2): a Laplace fit at each point of each."""

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.approximation.marginals import LogMarginal, tabulate_marginals
from pymc_binreg.core.jit import Array
from pymc_binreg.core.regression import Regression


def improved_laplace_marginals(regression: Regression, fit: Fit) -> tuple[Array, Array, bool]:
    """Return the grids and the densities, and whether every conditional fit converged."""
    failures = []

    def log_marginal_of(index: int) -> LogMarginal:
        modes, slope = [fit.gaussian.mean], fit.gaussian.regression_on(index)

        def log_marginal(value: float) -> float:
            nearest = min(modes, key=lambda mode: abs(mode[index] - value))
            start = nearest + (value - nearest[index]) * slope
            conditional = laplace(regression, start, 1e-3, held=index)
            modes.append(conditional.gaussian.mean)
            if not conditional.converged:
                failures.append(index)
            return conditional.log_evidence

        return log_marginal

    return *tabulate_marginals(log_marginal_of, fit.gaussian), not failures
