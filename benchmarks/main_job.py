"""An ordinary model with one argument added, beside what the user would otherwise run."""

from functools import partial

import numpy as np
import pymc as pm
import pymc_extras as pmx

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


def step(settings):
    """Smallest bulk ESS a second of a whole repeat `pm.sample` call, with four chains."""
    header("case", "cores", "EPCalibratedRWMH", "PyMC's NUTS", "ratio")
    for case, data in settings.cases(["pima", "german", "sonar"], GAUSSIAN_LOGIT):
        model = hand_written(case, data)

        def rate(is_ours, cores, model=model):
            def run(**options):
                step = br.EPCalibratedRWMH(model=model) if is_ours else None
                return pm.sample(
                    step=step, nuts_sampler="pymc", model=model, cores=cores, **options, **SILENT
                )

            run(draws=10, tune=10, chains=1)
            runs = [timed(run, chains=4, random_seed=seed) for seed in range(settings.repeats)]
            return float(np.median([smallest_ess(result) / seconds for result, seconds in runs]))

        for cores in (1, 2):
            ours, theirs = rate(True, cores), rate(False, cores)
            row(case[0], cores, ours, theirs, ours / theirs)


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
