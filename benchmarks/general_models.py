"""Models that are not binary regressions. Each function takes the table of its own name."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.math import invprobit, sigmoid

from benchmarks.multilevel_models import Design, multilevel_model


def _levels(column):
    return np.unique(column.to_numpy(), return_inverse=True)[1]


def _z(table):
    return np.asarray((table - table.mean()) / table.std())


def _contrasts(table):
    return np.asarray(pd.get_dummies(table.astype(str), drop_first=True), float)


def _linear(sigma, *columns):
    design = np.column_stack(columns).astype(float)
    return design @ pm.Normal("beta", 0, sigma, shape=design.shape[1])


def _effects(name, column):
    scale, level = pm.HalfNormal(f"sd_{name}", 2.5), _levels(column)
    return (scale * pm.Normal(f"z_{name}", shape=int(level.max()) + 1))[level]


def _ordinal(family, eta, ranks):
    count, ordered = int(ranks.max()) - 1, pm.distributions.transforms.ordered
    cuts = pm.Normal("cut", 0, 3, shape=count, transform=ordered, initval=np.linspace(-1, 1, count))
    family("y", eta, cuts, observed=ranks - 1, compute_p=False)


def psignifit(t):
    x = (
        3.29
        * (t.level.to_numpy() - pm.Normal("middle", 0.005, 0.003))
        / pm.HalfNormal("width", 0.01)
    )
    p = 0.5 + (0.5 - pm.Beta("lapse", 1, 20)) * invprobit(x)
    pm.Binomial("y", t.n.to_numpy(), p, observed=t.correct)


def selenium(t):
    form, is_dosed = _levels(t.type), t.conc.to_numpy() > 0
    a, b = (pm.Normal(name, 0, 3, shape=4)[form] for name in "ab")
    killed = is_dosed * sigmoid(a + b * np.log(np.where(is_dosed, t.conc, 1) / 150))
    natural = pm.Beta("natural", 1, 9)
    pm.Binomial("y", t.total.to_numpy(), natural + (1 - natural) * killed, observed=t.dead)


def ome(t):
    columns = np.ones(len(t)), (t.Loud - 45) / 10, _z(t.Age), _contrasts(t[["OME", "Noise"]])
    heard = sigmoid(_linear(5, *columns) + _effects("child", t.ID))
    p = 0.5 + (0.5 - pm.Beta("lapse", 1, 20)) * heard
    pm.Binomial("y", t.Trials.to_numpy(), p, observed=t.Correct)


def santa_clara(t):
    def of_the_survey(kind):
        studies = t[(t.version == 2) & (t.kind == kind)]
        mean, scale = pm.Normal(f"mean_{kind}", 4, 2), pm.HalfNormal(f"sd_{kind}", 0.3)
        logits = mean + scale * pm.Normal(f"z_{kind}", shape=len(studies) + 1)
        pm.Binomial(kind, studies.n.to_numpy(), logit_p=logits[1:], observed=studies.y)
        return sigmoid(logits[0])

    false, true = 1 - of_the_survey("specificity"), of_the_survey("sensitivity")
    share = pm.Uniform("prevalence")
    pm.Binomial("y", 3330, share * true + (1 - share) * false, observed=50)


def pima(t):
    X, known = _z(t[["bmi", "age", "npreg", "ped"]]), np.ma.array(_z(t.glu))
    known[::4] = np.ma.masked
    mean = X[:, :2] @ pm.Normal("gamma", shape=2)
    glucose = pm.Normal("glucose", mean, pm.HalfNormal("sigma"), observed=known)
    eta = pm.Normal("alpha", 0, 5) + _linear(2.5, X) + pm.Normal("slope", 0, 2.5) * glucose
    pm.Bernoulli("y", logit_p=eta, observed=t.y)


def golf(t):
    angle = np.arcsin(2.57 / 24 / t.distance.to_numpy())
    p = 2 * invprobit(angle / pm.HalfNormal("sigma", 0.5)) - 1
    pm.Binomial("y", t.n.to_numpy(), p, observed=t.y)


def lirat(t):
    mean, size = (
        sigmoid(_linear(5, np.ones(len(t)), _contrasts(t.grp))),
        pm.Exponential("size", 0.1),
    )
    pm.BetaBinomial("y", n=t.N.to_numpy(), alpha=mean * size, beta=(1 - mean) * size, observed=t.R)


def rat_tumours(t):
    mean, size = pm.Uniform("mean"), pm.HalfCauchy("size", 20)
    rates = pm.Beta("rate", mean * size, (1 - mean) * size, shape=len(t))
    pm.Binomial("y", t.n.to_numpy(), rates, observed=t.y)


def item_response(t):
    student, item = _levels(t.student), _levels(t["item"])
    slope = pm.LogNormal("slope", 0, 0.5, shape=int(item.max()) + 1)
    ease = pm.Normal("ease", 0, 3, shape=int(item.max()) + 1)
    ability = pm.Normal("ability", shape=int(student.max()) + 1)
    pm.Bernoulli("y", logit_p=slope[item] * ability[student] + ease[item], observed=t.correct)


def supreme_court(t):
    share, case = t.groupby("justice").liberal.mean().to_numpy(), _levels(t.case)
    side = 1.0 * (share == share.max()) - (share == share.min())
    ideal = pm.Normal("ideal", 2 * side, np.where(side, 0.3, 1))[_levels(t.justice)]
    slope, cut = (pm.Normal(name, 0, 2, shape=43)[case] for name in ("slope", "cut"))
    pm.Bernoulli("y", logit_p=slope * ideal - cut, observed=t.liberal)


def wine(t):
    eta = _linear(2.5, _contrasts(t[["temp", "contact"]])) + _effects("judge", t.judge)
    _ordinal(pm.OrderedLogistic, eta, t.rating)


def soup(t):
    eta = _linear(2.5, _contrasts(t[["PRODID", "DAY"]])) + _effects("taster", t.RESP)
    _ordinal(pm.OrderedProbit, eta, t.SURENESS)


def inhaler(t):
    eta = _linear(2.5, t.treat, t.period, t.carry) + _effects("subject", t.subject)
    _ordinal(pm.OrderedLogistic, eta, t.rating)


def trolley(t):
    columns = t.action, t.contact, t.intention, t.intention * t.action, t.intention * t.contact
    _ordinal(pm.OrderedLogistic, _linear(0.5, *columns) + _effects("person", t.id), t.response)


def womenlf(t):
    X = np.column_stack([np.ones(len(t)), _z(t.hincome), _contrasts(t.children)])
    scores = pt.concatenate([0 * X[:, :1], X @ pm.Normal("beta", 0, 2.5, shape=(3, 2))], axis=1)
    pm.Categorical("y", pm.math.softmax(scores, axis=1), observed=_levels(t.partic))


def heating(t):
    costs = [t[[f"{kind}.{o}" for o in sorted(set(t.depvar))]].to_numpy() for kind in ("ic", "oc")]
    beta = pm.Normal("beta", 0, 5, shape=2)
    scores = pm.ZeroSumNormal("constant", 2.5, shape=5) + beta[0] * (costs[0] / 1000)
    pm.Categorical("y", logit_p=scores + beta[1] * (costs[1] / 1000), observed=_levels(t.depvar))


ORDINAL = [wine, soup, inhaler, trolley]
_OTHERS = [psignifit, selenium, ome, santa_clara, pima, golf, lirat, rat_tumours, supreme_court]
WRITERS = {write.__name__: write for write in [*_OTHERS, *ORDINAL, womenlf, heating]}
WRITERS |= dict.fromkeys(["sat12", "lsat7"], item_response)


def maximal():
    """A simulated 2 × 2 experiment. All four coefficients vary over 32 subjects and 24 items."""
    rng, (subject, item) = np.random.default_rng(0), np.divmod(np.arange(32 * 24), 24)
    a, b = (subject + item) % 2 - 0.5, (subject + item) // 2 % 2 - 0.5
    X = np.column_stack([np.ones(a.size), a, b, a * b])
    eta = X @ np.linspace(0.8, -0.4, 4)
    for level, scale in ((subject, 0.8), (item, 0.5)):
        eta += np.sum(X * rng.normal(0, scale, (level.max() + 1, 4))[level], axis=1)
    y = rng.binomial(1, 1 / (1 + np.exp(-eta)))
    factors = {"subject": (subject, X), "item": (item, X)}
    return multilevel_model(Design(X, y, np.ones(y.size, int), factors))


def simulated_lapse(n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 4))
    y = rng.random(n_rows) < 0.1 + 0.9 / (1 + np.exp(-X @ [2.0, -1.0, 0.5, 0.0]))
    with pm.Model() as model:
        lapse = pm.Beta("lapse", 1, 9)
        pm.Bernoulli("y", lapse + (1 - lapse) * sigmoid(_linear(2.5, X)), observed=y)
    return model
