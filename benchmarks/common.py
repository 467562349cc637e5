"""Data, models and measures that the sections share."""

import json
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_binreg as br

MODERATE = ["pima", "german", "heart", "breast", "liver", "plasma", "australian"]
PAPER = [*MODERATE, "elections", "sonar", "musk95", "musk", "dna"]
LINKS_AND_PRIORS = list(product(["logit", "probit"], ["gaussian", "cauchy"]))
SILENT = {"progressbar": False}


@dataclass(frozen=True)
class Settings:
    """The command line's options."""

    quick: bool
    data: Path | None
    references: Path
    only: Sequence[str]
    repeats: int
    cap: float
    figures: Path | None = None
    tiny: bool = False

    def size(self, full, tiny):
        return tiny if self.tiny else full

    def some(self, cases):
        return list(cases)[: self.size(None, 1)]

    def load(self, name):
        """Return a dataset, or None if it is neither bundled nor in the data folder."""
        if self.tiny:
            return br.datasets.load("pima")
        if self.data is not None and (path := self.data / f"{name}.csv").exists():
            table = pd.read_csv(path)
            return table.drop(columns="y"), table["y"]
        try:
            return br.datasets.load(name)
        except ValueError:
            print(f"({name} is not bundled; pass --data)")
            return None

    def cases(self, names, combinations=LINKS_AND_PRIORS):
        """Yield each wanted case's name, link and prior, and its data."""
        if self.tiny:
            names, combinations = ["pima"], combinations[:1]
        for name in names:
            wanted = [(name, *pair) for pair in combinations]
            wanted = [c for c in wanted if any(text in "-".join(c) for text in self.only or [""])]
            if wanted and (data := self.load(name)) is not None:
                yield from ((case, data) for case in wanted)

    def save(self, figure, name):
        if self.figures is not None:
            figure.savefig(self.figures / f"{name}.png", dpi=110)

    def reference(self, case):
        path = self.references / f"{'-'.join(case)}.json"
        return json.loads(path.read_text()) if path.exists() else None


def row(*cells):
    """Print a row of a Markdown table, with three significant digits."""
    texts = [f"{float(f'{c:.3g}'):,g}" if isinstance(c, float) else str(c) for c in cells]
    print("|", " | ".join(texts), "|", flush=True)


def header(*names):
    row(*names)
    print("|" + "---|" * len(names))


def timed(function, *args, **kwargs):
    started = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - started


def median_time(function, repeats):
    """Time repeat calls, after one that is not counted."""
    function()
    return float(np.median([timed(function)[1] for _ in range(repeats)]))


def in_turns(functions, rounds=20, repeats=10):
    """Return each function's median time. They take turns, since a machine's speed drifts."""
    return np.median([[median_time(f, repeats) for f in functions] for _ in range(rounds)], axis=0)


def with_warnings(function, *args, **kwargs):
    """Return a result, and whether it raised an `ApproximationWarning`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", br.ApproximationWarning)
        result = function(*args, **kwargs)
    return result, any(warning.category is br.ApproximationWarning for warning in caught)


def standardised(X):
    X = np.asarray(X, float)
    is_binary = [np.unique(column).size == 2 for column in X.T]
    return (X - X.mean(0)) / np.where(is_binary, np.ptp(X, axis=0), 2 * X.std(0))


def hand_written(case, data):
    """The paper's model as a user would type it, with `beta` on the references' scale."""
    _, link, prior = case
    design = np.column_stack([np.ones(len(data[1])), standardised(data[0])])
    scales = np.array([10.0] + [2.5] * (design.shape[1] - 1))
    with pm.Model() as model:
        beta = (
            pm.Cauchy("beta", 0, scales) if prior == "cauchy" else pm.Normal("beta", 0, 2 * scales)
        )
        if link == "logit":
            pm.Bernoulli("y", logit_p=design @ beta, observed=data[1].to_numpy())
        else:
            pm.Bernoulli("y", pm.math.invprobit(design @ beta), observed=data[1].to_numpy())
    return model


def smallest_ess(result, names=("beta",), method="bulk"):
    sizes = az.ess(result, var_names=list(names), method=method)
    return float(min(sizes[name].min() for name in names))


def largest_quantile_error(result, truth):
    """The largest error, in standard errors, in the mass below the 5%, 50% and 95% points."""
    draws, worst = result.posterior["beta"].values, 0.0
    for k in (1, 19, 37):
        below = (draws < np.array(truth["quantiles"])[:, k]).astype(float)
        sizes = np.minimum(
            [az.ess(series, method="mean") for series in np.moveaxis(below, -1, 0)],
            below[..., 0].size,
        )
        level = truth["levels"][k]
        spread = np.sqrt(level * (1 - level) * (1 / sizes + 1 / truth["ess"]))
        worst = max(worst, np.max(np.abs(below.mean((0, 1)) - level) / spread))
    return float(worst)


def marginal_accuracies(result, truth):
    """Each coefficient's accuracy on the 40 bins between the reference's quantiles."""
    from pymc_binreg.workflow.marginals import marginals_of

    marginals = marginals_of(result, ["beta"]).values()
    below = [m.mass_below(np.array(q)) for m, q in zip(marginals, truth["quantiles"], strict=True)]
    return 1 - 0.5 * np.abs(np.diff(below, prepend=0, append=1, axis=1) - 1 / 40).sum(axis=1)


def largest_gap(result, other, names, levels=(0.05, 0.5, 0.95)):
    """The largest difference, in standard errors, in the mass below the other's quantiles."""
    worst = 0.0
    for name in names:
        ours, theirs = (r.posterior[name].values for r in (result, other))
        sizes = [az.ess(r, var_names=[name], method="tail")[name].values for r in (result, other)]
        for level in levels:
            below = (ours < np.quantile(theirs, level, axis=(0, 1))).mean(axis=(0, 1))
            spread = np.sqrt(level * (1 - level) * (1 / sizes[0] + 1 / sizes[1]))
            worst = max(worst, np.nanmax(np.abs(below - level) / spread))
    return float(worst)
