"""Every exact method and step, behind one signature."""

from functools import partial

import pymc as pm

import pymc_binreg as br
from tests.support import QUIET


def in_pymc(Step, draws, *, model, random_seed):
    step = Step(model=model)
    options = {"tune": 150, "chains": 2, "model": model, "random_seed": random_seed}
    return pm.sample(draws, step=step, **options, **QUIET)


def gibbs_step(*, model):
    Step = br.ProbitGibbs if "probit" in br.describe(model) else br.PolyaGammaGibbs
    return Step(model=model, n_steps=2)


FUNCTIONS = {
    "sample": br.sample,
    "importance": br.sample_importance,
    "plain importance from Laplace": partial(
        br.sample_importance, qmc=False, calibration="laplace"
    ),
    # Such a threshold forces several stages even where one would do.
    "smc": partial(br.sample_smc, threshold=0.99, calibration="laplace"),
    "random-walk smc": partial(br.sample_smc, threshold=0.99, calibration="laplace", move="rwmh"),
    "rwmh": br.sample_rwmh,
    "hmc": br.sample_hmc,
    "leapfrog": partial(br.sample_hmc, integrator="leapfrog"),
    "gibbs": br.sample_gibbs,
}
STEPS = {
    "rwmh step": partial(in_pymc, br.EPCalibratedRWMH),
    "hmc step": partial(in_pymc, br.EPCalibratedHMC),
    "nuts step": partial(in_pymc, br.EPCalibratedNUTS),
    "gibbs step": partial(in_pymc, gibbs_step),
}
METHODS = FUNCTIONS | STEPS
