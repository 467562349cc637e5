"""Every step method on every kind of model that it takes."""

import threading

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import sparse

import pymc_binreg as br
from tests import multilevel_models
from tests.support import simulate

X, Y = simulate(40, 2, seed=3)
TABLE = pd.DataFrame({"x": X[:, 0], "site": np.resize(list("abcd"), 40)})
CURVES = {"logit": pm.math.sigmoid, "probit": pm.math.invprobit}
JOINT_STEPS = ["EPCalibratedRWMH", "EPCalibratedHMC"]
STEPS = [*JOINT_STEPS, "EPCalibratedNUTS", "PolyaGammaGibbs", "ProbitGibbs"]


def _built(X=X, y=Y, **options):
    return lambda link: br.build_model(X, y, link=link, **{"prior": "gaussian"} | options)


def _potential(link):
    with pm.Model() as model:
        row = pm.Bernoulli.dist(CURVES[link](X @ pm.Normal("b", shape=2)))
        pm.Potential("weighted", np.resize([1, 2], 40) * pm.logp(row, Y))
    return model


def _block(link):
    with pm.Model() as model:
        s = pm.LogNormal("s", 0, 0.5)
        pm.Bernoulli("y", CURVES[link](X @ pm.Normal("block", 0, s, shape=2) + s), observed=Y)
    return model


def _bambi(formula):
    def make(link):
        bambi = pytest.importorskip("bambi")

        # Bambi keeps its caller's variables, and some of those cannot be pickled.
        _lock = threading.Lock()
        return bambi.Model(formula, TABLE.assign(y=Y), family="bernoulli", link=link)

    return make


def _written(name):
    return lambda link: multilevel_models.model_of(name)


# Each kind's model for a link, and the steps that take it.
KINDS = {
    "plain": (_built(), STEPS),
    "wide": (_built(*simulate(12, 150, size=0.1)), STEPS),
    "sparse": (_built(sparse.csr_array(X * (X > 0))), STEPS),
    "weights": (_built(weights=np.resize([1, 2, 3], 40)), STEPS),
    "weighted_potential": (_potential, STEPS),
    "heavy_tails": (_built(y=X[:, 0] > 0, prior="cauchy"), STEPS),
    "block": (_block, STEPS),
    "bambi": (_bambi("y ~ x"), STEPS),
    "intercepts": (_built(TABLE, groups=["site"]), JOINT_STEPS),
    "correlated_slopes": (_built(TABLE, groups={"site": ["x"]}), JOINT_STEPS),
    "horseshoe": (_built(prior="horseshoe"), JOINT_STEPS),
    "centred_slopes": (_written("correlated_centred"), JOINT_STEPS),
    "student_effects": (_written("free_degrees_of_freedom"), JOINT_STEPS),
    "bambi_groups": (_bambi("y ~ x + (1 | site)"), JOINT_STEPS),
}
CASES = [(kind, name) for kind, (_, names) in KINDS.items() for name in names]


def make_step(kind, name):
    """Return the step, and the point that PyMC would start it from."""
    model = KINDS[kind][0]("probit" if name == "ProbitGibbs" else "logit")
    step = getattr(br, name)([model["block"]] if kind == "block" else None, model=model, rng=1)
    graph = model.backend.model if kind.startswith("bambi") else model
    return step, graph.initial_point(random_seed=0)


def walk(step, point, tune=4, draws=4):
    """Return the last point, and the values of each draw in a row."""
    path = []
    for iteration in range(tune + draws):
        if iteration == tune:
            step.stop_tuning()
        if "block" in point:  # as another step would
            point = point | {"s_log__": np.cos(point["s_log__"] + 1.0)}
        point = step.step(point)[0]
        path.append(np.concatenate([np.ravel(value) for value in point.values()]))
    return point, np.array(path)
