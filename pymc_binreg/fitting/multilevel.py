"""What the fitting functions do with a model that has hyperparameters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_binreg.approximation.ep import CALIBRATION_TOLERANCE
from pymc_binreg.approximation.multilevel.modes import rival_mode
from pymc_binreg.approximation.multilevel.nested import (
    Method,
    NestedFit,
    by_ep,
    integrate,
    nested_fit,
)
from pymc_binreg.compute import workers
from pymc_binreg.compute.normals import standard_normal
from pymc_binreg.core.draws import Draws, Evidence
from pymc_binreg.core.errors import warn
from pymc_binreg.core.local import Locals
from pymc_binreg.core.regression import Regression
from pymc_binreg.core.sparse_design import SparseDesign
from pymc_binreg.fitting import result_warnings
from pymc_binreg.fitting.remedies import refuse_hyperparameters
from pymc_binreg.fitting.run import Job
from pymc_binreg.reading.multilevel.guard import require_agreement
from pymc_binreg.reading.multilevel.local import find_locals, obstacle_to_sweeps
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.reading.whole import has_many_hyperparameters
from pymc_binreg.sampling import weights
from pymc_binreg.sampling.convergence import FEWEST_DRAWS, evidence_goal
from pymc_binreg.sampling.multilevel.accuracy import measured_accuracy
from pymc_binreg.sampling.multilevel.automatic import sample_multilevel
from pymc_binreg.sampling.shrinkage.automatic import sample_shrinkage

_FEWEST_SCALES = 20  # fewer, or bounded slopes, are nearly Gaussian enough for joint proposals
_USE_SAMPLE = "Use `br.sample()`, which is exact."
_MOST_CHANGES_OF_MODE = 3
_FEW_TERMS, _ENTRIES_A_TERM = 1500, 8  # so many of the design's entries cost as much as one link
_WIDEST_EVIDENCE_GAP = 1.0


class _AtTheCentre(NamedTuple):
    regression: Regression
    labels: list[str]


def has_cheap_moves(regression: Regression) -> bool:
    """Say whether a move's kernels take less time than the Python around them."""
    designs = [terms.design for terms in regression.likelihood]
    entries = sum(d.arrays[2].size for d in designs if isinstance(d, SparseDesign))
    return regression.n_rows + regression.size + entries // _ENTRIES_A_TERM < _FEW_TERMS


def calibrate(
    parsed: ParsedMultilevel, rng: np.random.Generator, method: Method = by_ep
) -> NestedFit:
    """Approximate the heaviest mode found, and warn if another with mass is out of its reach."""
    nested = nested_fit(parsed.multilevel, method, rng)
    rival = rival_mode(nested)
    for _ in range(_MOST_CHANGES_OF_MODE):
        if rival is None or rival.gain < 1.0:
            break
        nested = nested_fit(parsed.multilevel, method, rng, rival.mode)
        rival = rival_mode(nested)
    if rival is not None:
        gaps = np.abs(rival.mode - nested.joint.anchor) / np.sqrt(nested.covariance.diagonal())
        label = parsed.multilevel.hyperprior.labels[int(gaps.argmax())]
        warn(
            f"The posterior has several modes, which differ in {label}, and the draws and the "
            "evidence are of only one. Give it a prior that picks one, such as a positive prior "
            "where only the sign differs."
        )
    return nested


def in_variables(parsed: ParsedMultilevel, result: Draws) -> Draws:
    points = result.coefficients
    require_agreement(parsed, points.reshape(-1, points.shape[-1]))
    rows = parsed.to_variables(points.reshape(-1, points.shape[-1]))
    return replace(result, coefficients=rows.reshape(*points.shape[:2], -1))


def _worth_sweeping(parsed: ParsedMultilevel) -> Locals | None:
    """Return the local hyperparameters, if sweeps over them beat joint proposals of all θ."""
    model = parsed.multilevel
    if model.n_hyperparameters < _FEWEST_SCALES or obstacle_to_sweeps(parsed):
        return None
    local = find_locals(parsed)
    scales = sum(np.sum((layer.sites >= 0) & (layer.sites < model.size)) for layer in local.layers)
    return local if scales >= _FEWEST_SCALES or has_many_hyperparameters(parsed) else None


def _sample_local(job: Job, parsed: ParsedMultilevel, local: Locals) -> Draws:
    model = parsed.multilevel
    result = sample_shrinkage(model, local, job.regression, job.draws, job.chains, job.rng)
    result = in_variables(parsed, result)
    result_warnings.warn_of_stuck_walkers(parsed, result)
    if np.isnan(result.evidence.value):
        warn(
            f"The log evidence is NaN: with {model.n_hyperparameters} hyperparameters, no "
            "approximation at hand overlaps the posterior enough to estimate it. The draws are not "
            "affected. Compare models by `br.loo`."
        )
    return result


def sample_exactly(job: Job, parsed: ParsedMultilevel) -> Draws:
    if (local := _worth_sweeping(parsed)) is not None:
        return _sample_local(job, parsed, local)
    with workers.alone(has_cheap_moves(job.regression)):
        nested, goal = calibrate(parsed, job.rng), evidence_goal(parsed.layout.size)
        result = sample_multilevel(nested, job.draws, job.chains, job.rng, goal)
        return in_variables(parsed, result)


def approximate(name: str, method: Method, job: Job, parsed: ParsedMultilevel) -> Draws:
    """Draw θ from its approximate marginal, and the coefficients from their Gaussian given it."""
    if has_many_hyperparameters(parsed):
        raise refuse_hyperparameters(parsed, f"`br.fit_{name.lower()}()`")
    nested, total = calibrate(parsed, job.rng, method), job.draws * job.chains
    workers.begin("Integrating over the hyperparameters")
    theta, logs, log_evidence = integrate(nested, max(total, FEWEST_DRAWS), job.rng)
    theta = theta[weights.systematic(logs, total, job.rng)]
    coefficients = standard_normal(job.rng, total, parsed.multilevel.size)
    nested.joint.colour(theta, coefficients)
    _warn_if_poor(name, method, nested, parsed, job.rng)
    result = Draws(
        name.lower(),
        np.hstack([theta, coefficients]).reshape(job.chains, job.draws, -1),
        None,
        Evidence(log_evidence, np.nan),
        diagnostics={"iterations": nested.iterations, "converged": int(nested.converged)},
    )
    return in_variables(parsed, result)


def _warn_if_poor(
    name: str, method: Method, nested: NestedFit, parsed: ParsedMultilevel, rng: np.random.Generator
) -> None:
    centre = _AtTheCentre(nested.joint.regression, parsed.coefficient_labels)
    if not nested.converged:
        warn(f"{name} did not converge in {nested.iterations} iterations. {_USE_SAMPLE}")
    elif not result_warnings.warn_of_shape(name, centre, nested.joint.fit):
        accuracy = measured_accuracy(nested, rng)
        if not accuracy.min() >= result_warnings.LEAST_ACCURACY:
            label = [*parsed.multilevel.hyperprior.labels, *centre.labels][accuracy.argmin()]
            result_warnings.warn_of_poor_marginal(name, label, accuracy.min(), _USE_SAMPLE)
        elif method is not by_ep:
            # Errors too small to show in any marginal add up over the groups.
            joint = nested.joint
            ep = by_ep(joint.regression, joint.fit, CALIBRATION_TOLERANCE)
            if (gap := abs(joint.fit.log_evidence - ep.log_evidence)) > _WIDEST_EVIDENCE_GAP:
                warn(
                    f"{name}'s log evidence is about {gap:.1f} from EP's, so it is too rough for "
                    f"Bayes factors. Its draws pass the checks. {_USE_SAMPLE}"
                )
