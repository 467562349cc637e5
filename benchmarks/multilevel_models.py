"""The multilevel benchmark's models, from a table with common columns and factors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_binreg as br

NAMES = (
    "seeds",
    "cbpp",
    "salamander",
    "toenail",
    "contraception",
    "verbagg",
    "election88",
    "guimmun",
    "guimmun6",
)
_OUTCOMES = {"guimmun": "immun", "seeds": "r", "salamander": "Mate"}


class Design(NamedTuple):
    """`factors` has each one's level in every row, and the columns whose effects vary with it."""

    common: np.ndarray
    successes: np.ndarray
    trials: np.ndarray
    factors: dict


def _z(column):
    return (column - column.mean()) / column.std(ddof=0)


def _contrasts(column):
    return pd.get_dummies(column, drop_first=True)


def design_of(name, t, y):
    """`t` is the table of predictors."""
    one, trials, slopes = np.ones(len(t)), np.ones(len(t), int), []
    if name == "seeds":
        columns, factors, trials = [one, t.x1, t.x2, t.x1 * t.x2], ["plate"], t.n
    elif name == "cbpp":
        columns, factors, trials = [one, _contrasts(t.period)], ["herd"], t["size"]
    elif name == "salamander":
        columns, factors = [pd.get_dummies(t.Cross)], ["Female", "Male"]
    elif name == "toenail":
        treated = t.treatment == "terbinafine"
        columns, factors = [one, treated, t.time, treated * t.time], ["patientID"]
    elif name == "contraception":
        slopes, factors = [t.urban == "Y"], ["district"]
        columns = [one, _z(t.age), _z(t.age) ** 2, *slopes, _contrasts(t.livch)]
    elif name == "verbagg":
        columns = [one, _z(t.Anger), *(_contrasts(t[c]) for c in ("Gender", "btype", "situ"))]
        factors = ["id", "item"]
    elif name == "election88":
        columns = [one, t.black, t.female, t.black * t.female, _z(t.v_prev)]
        factors = ["age", "edu", "age_edu", "state", "region"]
    elif name == "guimmun":
        columns = [one, *(_contrasts(t[c]) for c in ("kid2p", "momEd", "rural")), t.pcInd81]
        factors, y = ["mom", "comm"], y == "Y"
    else:
        columns, factors, y = [one, t.service], ["s", "d", "dept"], y >= 4
    varying = np.column_stack([one, *slopes])
    levels = {f: (np.unique(t[f].to_numpy(), return_inverse=True)[1], varying) for f in factors}
    return Design(
        np.column_stack(columns).astype(float), np.asarray(y, int), np.asarray(trials), levels
    )


def bundled_design(name):
    return design_of(name, *br.datasets.load(name))


def _with_scales(design, scales):
    """Simulate new outcomes, from intercepts with these scales and common effects of 0.3."""
    rng, eta = np.random.default_rng(0), 0.3 * design.common.sum(axis=1)
    for (level, _), scale in zip(design.factors.values(), scales, strict=True):
        eta += rng.normal(0, scale, level.max() + 1)[level]
    return design._replace(successes=(rng.logistic(size=eta.size) < eta).astype(int))


def load_design(name, settings):
    """Return a design, or None if its data are neither bundled nor in the data folder."""
    if name == "guimmun6":
        return (design := load_design("guimmun", settings)) and _with_scales(design, [6.0, 1.0])
    try:
        return bundled_design(name)
    except ValueError:
        if settings.data is None or not (path := settings.data / f"{name}.csv").exists():
            print(f"({name} is not bundled; pass --data)")
            return None
    table = pd.read_csv(path)
    return design_of(name, table, table.pop(_OUTCOMES.get(name, "y")))


def _effects(factor, count, width, centred):
    """Return one row of effects a level."""
    if width == 1:
        sd = pm.HalfNormal(f"sd_{factor}", 2.5)
        if centred:
            return pm.Normal(f"u_{factor}", 0, sd, shape=count)
        return pm.Deterministic(f"u_{factor}", sd * pm.Normal(f"z_{factor}", shape=count))
    scales = pm.HalfNormal.dist(2.5)
    root, corr, sd = pm.LKJCholeskyCov(f"chol_{factor}", n=width, eta=2, sd_dist=scales)
    pm.Deterministic(f"sd_{factor}", sd)
    pm.Deterministic(f"corr_{factor}", corr[0, 1])
    if centred:
        return pm.MvNormal(f"u_{factor}", np.zeros(width), chol=root, shape=(count, width))
    return pm.Deterministic(f"u_{factor}", pm.Normal(f"z_{factor}", shape=(count, width)) @ root.T)


def multilevel_model(design, centred=False):
    with pm.Model() as model:
        eta = design.common @ pm.Normal("beta", 0, 2.5, shape=design.common.shape[1])
        for factor, (level, varying) in design.factors.items():
            rows = _effects(factor, int(level.max()) + 1, varying.shape[1], centred)[level]
            eta += rows if rows.ndim == 1 else (rows * varying).sum(axis=1)
        if design.trials.max() > 1:
            pm.Binomial("y", design.trials, logit_p=eta, observed=design.successes)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=design.successes)
    return model


def judged(model):
    """Name the variables that both spellings have."""
    return [n for n in model.named_vars if n == "beta" or n.startswith(("sd_", "corr_", "u_"))]
