"""A two-armed bandit's learner, as in PyMC's example gallery, written in several ways."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import special, stats


def simulate(n, alpha=0.4, beta=3.0):
    rng, values = np.random.default_rng(0), np.full(2, 0.5)
    actions, rewards = np.zeros((2, n), "int32")
    for t in range(n):
        actions[t] = a = rng.random() < special.expit(beta * (values[1] - values[0]))
        rewards[t] = rng.random() < (0.4, 0.6)[int(a)]
        values[int(a)] += alpha * (rewards[t] - values[int(a)])
    return actions, rewards


def _update(action, reward, values, alpha):
    return pt.set_subtensor(values[action], values[action] + alpha * (reward - values[action]))


def learner(n, loop="scan", likelihood="bernoulli"):
    actions, rewards = simulate(n)
    with pm.Model() as model:
        alpha, beta = pm.Beta("alpha", 1, 1), pm.HalfNormal("beta", 10)
        start = 0.5 * pt.ones(2, dtype="float64")
        if loop == "scan":
            data = [pt.as_tensor(actions), pt.as_tensor(rewards)]
            values = pytensor.scan(_update, data, [start], [alpha], return_updates=False)[:-1]
        else:
            history = [start]
            for action, reward in zip(actions[:-1], rewards[:-1], strict=True):
                history.append(_update(action, reward, history[-1], alpha))
            values = pt.stack(history[1:])
        logs = beta * values - pt.logsumexp(beta * values, axis=1, keepdims=True)
        if likelihood == "potential":
            pm.Potential("like", logs[np.arange(n - 1), actions[1:]].sum())
        elif likelihood == "bernoulli":
            pm.Bernoulli("like", pt.exp(logs[:, 1]), observed=actions[1:])
        else:
            values = pm.Deterministic("values", values)
            pm.Bernoulli("like", logit_p=beta * (values[:, 1] - values[:, 0]), observed=actions[1:])
    return model


def by_quadrature(n):
    """The log evidence, and the posterior means of `alpha` and `beta`."""
    alpha, beta = (np.arange(400)[:, None] + 0.5) / 400, (np.arange(600) + 0.5) / 40
    values, logs = np.full((2, 400, 1), 0.5), stats.halfnorm.logpdf(beta, 0, 10) - np.log(400 * 40)
    for t, (action, reward) in enumerate(zip(*simulate(n), strict=True)):
        logs = logs + (t > 0) * special.log_expit(beta * (values[action] - values[1 - action]))
        values[action] += alpha * (reward - values[action])
    mass = special.softmax(logs)
    return special.logsumexp(logs), {"alpha": np.sum(mass * alpha), "beta": np.sum(mass * beta)}
