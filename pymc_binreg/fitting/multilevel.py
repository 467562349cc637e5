"""`fit_ep` and `fit_laplace` on a model with hyperparameters."""

from dataclasses import replace

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE
from pymc_binreg.approximation.multilevel.modes import heaviest_mode
from pymc_binreg.approximation.multilevel.nested import Method, NestedFit, by_ep, integrate
from pymc_binreg.compute import workers
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.doubts import About, Doubt
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.fitting import checks
from pymc_binreg.fitting.job import Job
from pymc_binreg.fitting.remedies import is_beyond_approximation, refuse_hyperparameters
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.accuracy import measured_accuracy
from pymc_binreg.sampling.driver import FEWEST_DRAWS, carry_out
from pymc_binreg.sampling.routes.integrated import IntegratedPlan, helps_approximations

_WIDEST_EVIDENCE_GAP = 1.0


def approximate(name: str, method: Method, job: Job) -> Draws:
    """Draw θ from its approximate marginal, and the coefficients from their Gaussian given it."""
    if is_beyond_approximation(job.parsed):
        raise refuse_hyperparameters(job.parsed, f"`br.fit_{name.lower()}()`")
    model, total = job.parsed.inner.multilevel, job.draws * job.chains
    if helps_approximations(model):  # no Gaussian follows a skewed effect
        plan = IntegratedPlan(model, job.rng)
        found = carry_out(plan, job.draws, job.chains, job.rng, plan.least_goal)
        diagnostics = {**found.diagnostics, "iterations": 1, "converged": 1}
        return replace(found, method=name.lower(), statistics={}, diagnostics=diagnostics)
    nested, other_mode = heaviest_mode(model, method, job.rng)
    workers.begin("Integrating over the hyperparameters")
    theta, logs, log_evidence = integrate(nested, max(total, FEWEST_DRAWS), job.rng)
    theta = theta[weights.systematic(logs, total, job.rng)]
    coefficients = standard_normal(job.rng, total, model.size)
    nested.joint.unwhiten(theta, coefficients)
    result = Draws(
        name.lower(),
        np.hstack([theta, coefficients]).reshape(job.chains, job.draws, -1),
        None,
        Evidence(log_evidence, np.nan),
        diagnostics={"iterations": nested.iterations, "converged": int(nested.converged)},
    )
    return result.doubting(other_mode, _doubt(name, method, nested, job))


def _doubt(name: str, method: Method, nested: NestedFit, job: Job) -> Doubt | None:
    joint, labels = nested.joint, job.parsed.point_labels[nested.transport.size :]
    if not nested.converged:
        return Doubt(
            About.APPROXIMATION, f"{name} did not converge in {nested.iterations} iterations."
        )
    doubt = checks.of_shape(name, joint.regression, labels, joint.fit)
    doubt = doubt or checks.of_accuracy(name, measured_accuracy(nested, job.rng))
    if doubt or method is by_ep:
        return doubt
    # Errors too small to show in any marginal add up over the groups.
    ep = by_ep(joint.regression, joint.fit, CALIBRATION_TOLERANCE)
    if (gap := abs(joint.fit.log_evidence - ep.log_evidence)) <= _WIDEST_EVIDENCE_GAP:
        return None
    return Doubt(
        About.EVIDENCE,
        f"{name}'s log evidence is about {gap:.1f} from EP's, so it is too rough for Bayes "
        "factors. Its draws pass the checks.",
    )
