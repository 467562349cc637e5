"""Steps on the regression block of a hierarchical model, with NUTS on the rest."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, smallest_ess, standardised, timed


def _compare(settings, model, block, names):
    def run(step, draws):
        options = {
            "chains": 2,
            "cores": 2,
            "tune": settings.size(500, 10),
            "random_seed": 1,
            "nuts_sampler": "pymc",
        }
        return pm.sample(draws, step=step, var_names=names, model=model, **options, **SILENT)

    pm.sample(2, tune=2, chains=1, model=model, nuts_sampler="pymc", **SILENT)  # compile first
    draws = settings.size(1000 if settings.quick else 3000, 20)
    nuts, seconds = timed(run, pm.NUTS(model=model, target_accept=0.95), draws)
    header("sampler", "smallest bulk ESS", "a second", "largest gap in means, in standard errors")
    row("NUTS", smallest_ess(nuts, names), smallest_ess(nuts, names) / seconds, "")
    for Step in (br.EPCalibratedRWMH, br.EPCalibratedHMC, br.PolyaGammaGibbs):
        steps = [
            Step(block, model=model),
            pm.NUTS([v for v in model.free_RVs if v not in block], model=model),
        ]
        result, seconds = timed(run, steps, draws)
        errors = [az.mcse(r, var_names=names) for r in (result, nuts)]
        gaps = [
            np.abs(result.posterior[n].values.mean((0, 1)) - nuts.posterior[n].values.mean((0, 1)))
            / np.hypot(errors[0][n].values, errors[1][n].values)
            for n in names
        ]
        ess = smallest_ess(result, names)
        row(Step.__name__, ess, ess / seconds, float(np.hstack(gaps).max()))


def varying_intercepts(settings):
    """Elections, with an intercept for each state around a mean and scale to be learnt."""
    if (data := settings.load("elections")) is None:
        return
    states = data[0].filter(like="state_").to_numpy()
    states = settings.size(states, np.eye(3, dtype=int)[np.arange(len(states)) % 3, 1:])
    state, X = states @ np.arange(1, states.shape[1] + 1), standardised(data[0].iloc[:, :3])
    with pm.Model() as model:
        mean, scale = pm.Normal("mean", 0, 2), pm.HalfNormal("scale", 1)
        a, b = (
            pm.Normal("a", mean, scale, shape=states.shape[1] + 1),
            pm.Normal("b", 0, 2.5, shape=3),
        )
        pm.Bernoulli("y", logit_p=a[state] + X @ b, observed=data[1].to_numpy())
    _compare(settings, model, [a, b], ["mean", "scale", "a", "b"])


def horseshoe(settings):
    """Pima, with a non-centred horseshoe prior on the slopes."""
    X, y = br.datasets.load("pima")
    with pm.Model() as model:
        overall, own = pm.HalfCauchy("overall", 1), pm.HalfCauchy("own", 1, shape=7)
        a, z = pm.Normal("a", 0, 5), pm.Normal("z", shape=7)
        b = pm.Deterministic("b", z * own * overall)
        pm.Bernoulli("y", logit_p=a + standardised(X) @ b, observed=y.to_numpy())
    _compare(settings, model, [a, z], ["a", "b", "overall"])


PARTS = [varying_intercepts, horseshoe]
