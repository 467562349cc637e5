"""A Gaussian that follows a changing prior or offset, without running EP again."""

from pymc_binreg.approximation.fit import Fit
from pymc_binreg.core.expansion import Expansion
from pymc_binreg.core.gaussian import Gaussian
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.terms import Terms


class FixedSites:
    """Keeps a fit's sites, which live on the predictor's scale and so stay roughly right.

    The result is a function of the regression alone. A move that it calibrates is therefore
    valid, which it would not be if the Gaussian depended on the chain's position.
    """

    def __init__(self, regression: Regression, fit: Fit) -> None:
        self._fit = fit
        self._known: dict[int, tuple[Terms, Expansion]] = {}
        self._sites = [
            sites.without_negatives(terms.predictor(fit.gaussian.mean))
            for terms, sites in zip(regression.terms, fit.sites, strict=True)
        ]

    def __call__(self, regression: Regression) -> Gaussian:
        point = self._fit.gaussian.mean

        def visit(terms: Terms, block: int) -> tuple[None, Expansion]:
            if block not in self._known or self._known[block][0] is not terms:
                expansion = self._sites[block].expansion(terms, terms.predictor(point))
                self._known[block] = terms, expansion
            return None, self._known[block][1]

        expansion = regression.expand(point, visit, range(len(self._sites)))[1]
        return expansion.gaussian(point) or self._fit.gaussian
