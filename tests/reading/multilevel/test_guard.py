"""Random graphs are read as PyMC runs them, far into the tails, and a gap cannot be silent."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pymc_binreg as br
from pymc_binreg.compute.tape import functions
from pymc_binreg.core.multilevel_density import log_joint
from pymc_binreg.reading.whole import read_whole
from pymc_binreg.results.deterministics import evaluator
from pymc_binreg.symbolic import tracing
from tests.support import BOUND

DOSE = np.linspace(0.2, 4, 12)
Y = np.array([0, 0, 1, 0, 0, 0, 1, 0, 1, 1, 1, 1])
PRIORS = [
    lambda: pm.Normal("c", 0, 2),
    lambda: pt.log(pm.Gamma("c", 0.01, 0.01)),
    lambda: pm.HalfCauchy("c", 1),
    lambda: pm.Uniform("c", -1, 3),
    lambda: pm.Weibull("c", 2, 1),
    lambda: pm.TruncatedNormal("c", 1, 2, lower=0.5),
]
# Each takes a column and a hyperparameter to a column.
STEPS = [
    lambda x, c: pt.switch(x > c, pt.sqrt(x - c), 0),
    lambda x, c: pt.switch(DOSE > 2, pt.log(DOSE - 2 + c * c), x),
    lambda x, c: pt.log(1 + pt.exp(c * x)),
    lambda x, c: pt.log(pt.sigmoid(x - c)),
    lambda x, c: pt.exp(x - c) / (1 + pt.exp(x - c)),
    lambda x, c: pt.log(pt.exp(x + c).sum()) - x,
    lambda x, c: pt.maximum(x - c, 0),
    lambda x, c: pt.abs(x * c) ** 0.7,
    lambda x, c: pt.tanh(x + c).cumsum(),
    lambda x, c: pt.special.softmax(x * c, axis=0),
]


@given(
    st.sampled_from(PRIORS),
    st.lists(st.sampled_from(STEPS), min_size=1, max_size=3),
    st.booleans(),
)
@pytest.mark.slow
def test_random_graphs_have_pymcs_density_and_deterministics(prior, steps, is_switched):
    with pm.Model() as model:
        c, x = prior(), pt.as_tensor(DOSE)
        for step in steps:
            x = step(x, c)
        term = pm.Normal("b") * pm.HalfNormal("s") * pm.Deterministic("x", x)
        term = pt.switch(c > DOSE - 3, term * pt.sqrt(c - DOSE + 3), 0) if is_switched else term
        pm.Bernoulli("y", logit_p=pt.tanh(c) + term, observed=Y)
    parsed = read_whole(model)
    place = parsed.hyper.theta_layout.slices["c"].start
    points = np.tile([0.3, 0.3, -0.8], (7, 1))
    points[:, place] = [-800, -25, -2, 0.1, 1.5, 6, 25]
    values = parsed.hyper.to_unconstrained(points)
    outputs = [model.logp(), *model.replace_rvs_by_values([model["x"]])]
    function = model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        truths = [
            function({model.rvs_to_values[model[name]].name: x[k] for name, x in values.items()})
            for k in range(len(points))
        ]
        logs, columns = map(np.array, zip(*truths, strict=True))
        # Beyond this PyMC's Bernoulli has rounded its probability, or a bound has been rounded to.
        is_known = np.isfinite(logs) & (logs > -1e4) & (np.abs(columns).max(axis=1) < 1e3)
        found = log_joint(parsed.hyper.multilevel, points)
        np.testing.assert_allclose(found[is_known], logs[is_known], rtol=1e-5, atol=1e-4)
        found = evaluator(model["x"], parsed)(parsed.to_variables(points[is_known]))
    np.testing.assert_allclose(found, columns[is_known], rtol=1e-6, atol=1e-6)


def threshold_model():
    with pm.Model() as model:
        c = pm.Normal("c", 0, 2)
        column = pt.switch(c < DOSE, pt.sqrt(DOSE - c), 0)
        pm.Bernoulli("y", logit_p=pm.Normal("b", 0, 2) * column - 1, observed=Y)
    return model


def test_a_discarded_nan_rules_nothing_out():
    c, b = np.meshgrid(*[stats.norm(0, 2).ppf((np.arange(400) + 0.5) / 400)] * 2)
    eta = b[..., None] * np.sqrt(np.maximum(DOSE - c[..., None], 0)) - 1
    truth = special.logsumexp(special.log_expit((2 * Y - 1) * eta).sum(-1)) - np.log(c.size)
    value, error = br.log_evidence(br.sample(model=threshold_model(), random_seed=1))
    assert abs(value - truth) < BOUND * error < 0.1


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda x: functions.sqrt(1.1 * x), "probability of 'y' has another value"),
        (
            lambda x: functions.select(functions.less(x, 5.0), functions.sqrt(x), np.nan),
            "ruled out",
        ),
    ],
)
def test_a_wrong_rule_is_caught(monkeypatch, wrong, message):
    monkeypatch.setitem(tracing._ELEMENTWISE, "Sqrt", wrong)
    with pytest.raises(br.UnsupportedModelError, match=message):
        br.fit_ep(model=threshold_model(), random_seed=1)


def test_a_deterministic_under_a_mask_follows_each_draw():
    with pm.Model():
        u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=4)
        pm.Bernoulli("y", logit_p=u[np.arange(12) % 4], observed=Y)
        pm.Deterministic("total", u[u > 0].sum())
        pm.Deterministic("ragged", u[u > 0])
        with pytest.warns(UserWarning, match="'ragged' is left out"):
            posterior = br.sample(50, random_seed=1)["posterior"]
    np.testing.assert_allclose(posterior["total"], posterior["u"].clip(0).sum("u_dim_0"))
