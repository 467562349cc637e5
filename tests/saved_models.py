"""The models behind the files in `tests/saved`. Those are never written again, so change none."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_binreg as br

SAVED = Path(__file__).with_name("saved")
# What commit 0c087db made of each file. Estimates come with their standard errors.
VALUES = json.loads((SAVED / "values.json").read_text())
ROWS = np.arange(40)
X, G = np.cos(ROWS), ROWS % 4
Y = (np.sin(7.0 * ROWS) + 0.5 * X + 0.2 * G > 0.3).astype(int)
TABLE = pd.DataFrame({"x": X, "site": np.array(list("dcba"))[G]})
# Enough columns for the sampler of many local hyperparameters.
WIDE = np.cos(np.outer(ROWS, np.sqrt(np.arange(1, 43))))


def intercepts():
    return br.build_model(TABLE, Y, groups=["site"])


def slopes():
    return br.build_model(TABLE, Y, groups={"site": ["x"]})


def horseshoe():
    return br.build_model(WIDE, Y, prior="horseshoe")


def written_groups(x=X):
    """Its columns are fixed arrays, so only the saved checksum vouches for them."""
    with pm.Model(coords={"site": list("dcba")}) as model:
        u = pm.HalfNormal("sd") * pm.Normal("z", dims="site")
        pm.Bernoulli("y", logit_p=pm.Normal("b") * x + u[pm.Data("g", G)], observed=Y)
    return model


def written_horseshoe():
    with pm.Model() as model:
        scales = pm.HalfNormal("tau", 0.3) * pm.HalfCauchy("local", 1, shape=42)
        b = scales * pm.Normal("z", shape=42)
        pm.Bernoulli("y", logit_p=pm.Normal("a") + pm.Data("X", WIDE) @ b, observed=Y)
    return model


def written_slopes():
    with pm.Model(coords={"site": list("dcba"), "term": ["one", "x"]}) as model:
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1.0))
        u = pm.MvNormal("u", pm.Normal("mean", dims="term"), chol=root, dims=("site", "term"))
        rows = u[pm.Data("g", G)]
        pm.Bernoulli("y", pm.math.invprobit(rows[:, 0] + rows[:, 1] * X), observed=Y)
    return model


# Each result's model, and the rows that were predicted from it.
RESULTS = {
    "intercepts-built": (intercepts, TABLE[:4]),
    "groups-built": (slopes, TABLE[:4]),
    "horseshoe-built": (horseshoe, WIDE[:4]),
    "groups-written": (written_groups, {"g": G}),
    "slopes-written": (written_slopes, {"g": G}),
    "horseshoe-written": (written_horseshoe, {"X": WIDE[:4]}),
}


def figures(name, result):
    """Return what `values.json` holds of a result. One of `build_model` is given no model."""
    make, rows = RESULTS[name]
    given = {"model": make()} if name.endswith("written") else {}
    held_out = br.loo(result, **given)
    return {
        "predict": br.predict(result, rows, **given)["mean"].values[:4].tolist(),
        "loo": float(held_out.elpd if hasattr(held_out, "elpd") else held_out.elpd_loo),
        "log_evidence": list(br.log_evidence(result)),
    }


def contents(result):
    """Return the dimensions and the sum of squares of every variable, in every group."""
    return {
        f"{group}/{name}{list(values.dims)}": float((values.values**2).sum())
        for group in ("posterior", "sample_stats", "observed_data", "constant_data")
        for name, values in result[group].data_vars.items()
    }


def log_density(model):
    """Return PyMC's own, at a point that is the same in every release."""
    point = {
        name: 0.5 * np.cos(np.arange(1.0, start.size + 1)).reshape(start.shape)
        for name, start in model.initial_point().items()
    }
    return float(model.compile_logp(mode="FAST_COMPILE")(point))
