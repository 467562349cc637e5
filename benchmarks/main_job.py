"""An ordinary model with one argument added, beside what the user would otherwise run."""

from functools import partial

import numpy as np
import pymc as pm
import pymc_extras as pmx
from pymc.step_methods.compound import BlockedStep

import pymc_binreg as br
from benchmarks.common import (
    MODERATE,
    SILENT,
    hand_written,
    header,
    largest_quantile_error,
    median_time,
    row,
    smallest_ess,
    timed,
)

GAUSSIAN_LOGIT = [("logit", "gaussian")]


def ep(settings):
    """Seconds for a repeat call, reading and labelling included."""
    header("case", "fit_ep", "pymc_extras.fit_laplace", "ratio")
    for case, data in settings.cases(["pima", "german", "sonar"], GAUSSIAN_LOGIT):
        model = hand_written(case, data)
        ours = median_time(partial(br.fit_ep, model=model), 9)
        theirs = median_time(partial(pmx.fit_laplace, model=model, **SILENT), settings.repeats)
        row(case[0], ours, theirs, theirs / ours)


class _EmptyStep(BlockedStep):
    """The least that any step costs: it returns independent normal draws."""

    name, stats_dtypes_shapes = "empty", {}
    default_tune_steps = br.EPCalibratedRWMH.default_tune_steps

    def __init__(self, model):
        self.vars, self.rng = model.value_vars, np.random.default_rng()

    def step(self, point):
        return {name: self.rng.standard_normal(value.shape) for name, value in point.items()}, [{}]


def _step_rate(model, Step, options, draws=1000):
    def run():
        how = {"nuts_sampler": "pymc"} if Step is None else {"step": Step(model=model)}
        return pm.sample(draws, model=model, **how, **options, **SILENT)

    result, seconds = timed(run)
    return smallest_ess(result) / seconds


def step(settings):
    """Smallest bulk ESS a second of a whole repeat `pm.sample` call."""
    header("case", "arguments", "ours", "empty step", "share", "PyMC's NUTS", "ratio")
    for case, data in settings.cases(["pima", "heart", "german", "sonar"], GAUSSIAN_LOGIT):
        model = hand_written(case, data)
        for Step in br.EPCalibratedRWMH, _EmptyStep, None:
            _step_rate(model, Step, {"tune": 10, "chains": 1}, 10)
        for options in settings.some([{}, {"chains": 4, "cores": 2}]):
            runs = [
                [_step_rate(model, Step, options) for Step in (br.EPCalibratedRWMH, _EmptyStep)]
                for _ in range(3 * settings.repeats)
            ]
            (ours, empty), nuts = np.median(runs, axis=0).tolist(), _step_rate(model, None, options)
            row(case[0], options or "default", ours, empty, ours / empty, nuts, ours / nuts)


def step_mixing(settings):
    """The step's smallest bulk ESS over its draws, and its largest error in standard errors."""
    header("case", "ESS a draw", "acceptance", "largest error")
    for case, data in settings.cases(MODERATE, [("logit", "cauchy")]):
        with hand_written(case, data):
            result = pm.sample(
                step=br.EPCalibratedRWMH(), chains=4, cores=2, random_seed=0, **SILENT
            )
        error = largest_quantile_error(result, truth) if (truth := settings.reference(case)) else ""
        row(
            case[0],
            smallest_ess(result) / 4000,
            float(result.sample_stats["accepted"].mean()),
            error,
        )


PARTS = [ep, step, step_mixing]
