"""A hunt for cliffs: simulated multilevel designs, each timed beside nutpie."""

from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import optimize, special

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, smallest_ess, timed, with_warnings
from benchmarks.speed import nutpie_runner

DRAWS, MOST_DIVERGENT = 1000, 0.01
LONG = 8.0  # seconds, beside which loading kernels does not count
SCALES = {
    "half-normal": lambda name: pm.HalfNormal(name, 2.5),
    "half-Cauchy": lambda name: pm.HalfCauchy(name, 2.5),
    "exponential": lambda name: pm.Exponential(name, 1),
    "vague gamma": lambda name: pm.Deterministic(name, pm.Gamma(f"_{name}", 0.001, 0.001) ** -0.5),
    "Cauchy effects": lambda name: pm.HalfNormal(name, 2.5),
}


class Design(NamedTuple):
    """The first factor has `rows` in each level. A second, if any, has a scale of one."""

    rows: int
    levels: int
    scale: float
    rate: float
    second: str
    prior: str

    @classmethod
    def random(cls, seed):
        pick = np.random.default_rng(seed).choice
        rows = int(pick([1, 2, 3, 5, 10, 30, 100]))
        levels = max(int(pick([300, 1000, 3000])) // rows, 8)
        scale, rate = pick([0.1, 0.5, 1.0, 2.0, 4.0, 8.0]), pick([0.5, 0.1, 0.01])
        second, prior = pick(["none", "nested", "crossed"]), pick(list(SCALES))
        return cls(rows, levels, float(scale), float(rate), str(second), str(prior))

    def model(self):
        rng, first = np.random.default_rng(0), np.arange(self.levels).repeat(self.rows)
        count = max(self.levels // 10, 4)
        second = first % count if self.second == "nested" else rng.integers(count, size=first.size)
        factors = {"a": (first, self.scale), "b": (second, 1.0)}
        factors = dict(list(factors.items())[: 1 + (self.second != "none")])
        X = np.column_stack([np.ones(first.size), rng.normal(size=(first.size, 2))])
        eta = X @ [0, 0.7, -0.3] + sum(
            s * rng.normal(size=g.max() + 1)[g] for g, s in factors.values()
        )
        shift = optimize.brentq(lambda a: special.expit(a + eta).mean() - self.rate, -60, 60)
        with pm.Model() as model:
            predictor = X @ pm.Normal("beta", 0, [10, 2.5, 2.5])
            for name, (level, _) in factors.items():
                is_heavy, shape = self.prior == "Cauchy effects", int(level.max()) + 1
                z = (pm.Cauchy if is_heavy else pm.Normal)(f"z_{name}", 0, 1, shape=shape)
                predictor += pm.Deterministic(f"u_{name}", SCALES[self.prior](f"sd_{name}") * z)[
                    level
                ]
            y = rng.random(first.size) < special.expit(shift + eta)
            pm.Bernoulli("y", logit_p=predictor, observed=y)
        return model


def _judged(model):
    return [name for name in model.named_vars if name.startswith(("beta", "sd_", "u_"))]


def designs(settings):
    """Smallest bulk ESS a second. No ratio is given where nutpie diverges or does not mix."""
    header("seed", *Design._fields, "seconds", "ours", "nutpie", "ratio", "notes")
    ratios = []
    for seed in map(int, settings.only or range(settings.size(10 if settings.quick else 20, 1))):
        design = (
            Design.random(seed)
            if not settings.tiny
            else Design(5, 8, 1, 0.5, "none", "exponential")
        )
        names, options = _judged(model := design.model()), {"model": model, "cores": 2, **SILENT}
        for attempt in range(2):  # the first may load kernels
            (result, has_warned), seconds = timed(
                with_warnings, br.sample, random_seed=attempt, **options
            )
            if seconds > LONG:
                break
        rate = smallest_ess(result, names) / seconds
        peer = nutpie_runner(model, settings.cap, names, DRAWS)("diag", 0)
        notes = ["ours warned"] * has_warned + ["nutpie capped"] * peer.is_capped
        if peer.result is None or smallest_ess(peer.result, names) < 100:
            notes.append("nutpie did not mix")
        elif not peer.is_capped and peer.result.sample_stats["diverging"].mean() > MOST_DIVERGENT:
            notes.append("nutpie diverged")
        else:
            ratios.append(rate / peer.rates[0])
        ratio = "" if notes[-1:] in (["nutpie did not mix"], ["nutpie diverged"]) else ratios[-1]
        row(seed, *design, seconds, rate, float(peer.rates[0]), ratio, "; ".join(notes))
    if ratios:
        share = np.mean(np.array(ratios) > 5)
        print(
            f"\nMedian ratio {np.median(ratios):.1f}, least {min(ratios):.1f}; {share:.0%} over 5"
        )


PARTS = [designs]
