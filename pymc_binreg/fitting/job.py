"""`Job`: one call of a fitting function, once its model is read and its arguments are checked."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE, expectation_propagation
from pymc_binreg.approximation.laplace import laplace
from pymc_binreg.compute import memory
from pymc_binreg.core.doubts import warn_of
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting import arguments, checks
from pymc_binreg.fitting.options import Options
from pymc_binreg.fitting.remedies import BETTER_EVIDENCE, use_sample
from pymc_binreg.reading.multilevel.guard import require_agreement
from pymc_binreg.reading.parsed import ParsedModel
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.diagnostics.checks import of_evidence
from pymc_binreg.sampling.slab_probabilities import has_mixture, slab_probabilities
from pymc_binreg.sampling.targets.regression import RegressionTarget
from pymc_binreg.sampling.targets.row_space import in_row_space

_COPIES_OF_THE_DRAWS = 3.5  # at the peak: the draws, their noise and their labelled forms


class Job:
    """One call's model and checked arguments.

    `kept` has only the free variables that the result needs. `remote` stands in for the model's own
    regression, if the rows are on a cluster.
    """

    def __init__(
        self,
        user_model: UserModel,
        parsed: ParsedModel,
        kept: ParsedModel,
        options: Options,
        remote: Regression | None = None,
    ) -> None:
        self.user_model, self.parsed, self.kept = user_model, parsed, kept
        self.regression = remote or parsed.regression
        self.draws, self.chains = options.draws, options.chains
        # The user's generator is drawn on only now, so that a refused model leaves it untouched.
        self.rng = arguments.generator(options.random_seed)
        options.announce()
        size = self.regression.size if parsed.hyper is None else kept.layout.size
        memory.require(
            _COPIES_OF_THE_DRAWS * self.draws * self.chains * size,
            f"{self.draws * self.chains:,} draws of {size:,} coefficients",
            "Ask for fewer `draws` or `chains`.",
        )

    def carry_out(self, method: Callable[["Job"], Draws]) -> Draws:
        """Return the method's draws of the variables that are kept, and warn of any doubt."""
        parsed, result = self.parsed, method(self)
        points, levels = result.coefficients, result.levels
        if parsed.hyper is not None:
            require_agreement(parsed, points.reshape(self.draws * self.chains, -1), levels)
        if result.doubts:
            labels = np.take(parsed.point_labels, levels.kept) if levels else parsed.point_labels
            warn_of(result.doubts, list(labels), use_sample(self.regression))
        result = replace(result, coefficients=self.kept.to_variables(points, levels, self.rng))
        if result.inclusion is None and has_mixture(self.regression):
            return replace(
                result, inclusion=slab_probabilities(self.regression, result.coefficients)
            )
        return result

    def on_target(
        self,
        name: str,
        sample: Callable[[RegressionTarget], Draws],
        tolerance: float = CALIBRATION_TOLERANCE,
        by_laplace: bool = False,
    ) -> Draws:
        """Calibrate a plain regression, and run one of the paper's samplers on it."""

        def on(regression: Regression) -> Draws:
            ep = expectation_propagation(regression, tolerance=tolerance)
            fit = laplace(regression) if by_laplace else ep
            result = replace(
                sample(RegressionTarget.around(regression, fit)), gaussian=fit.gaussian
            )
            return result.doubting(checks.of_shape(name, regression, self.parsed.labels, ep))

        result = in_row_space(on, self.regression, self.rng)
        doubt = of_evidence(result)
        return result.doubting(
            doubt and doubt._replace(remedy=use_sample(self.regression, BETTER_EVIDENCE))
        )
