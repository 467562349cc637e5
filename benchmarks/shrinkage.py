"""The regularised horseshoe, beside nutpie at `target_accept=0.95`."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, timed, with_warnings
from benchmarks.multilevel import quantile_error
from benchmarks.speed import nutpie_runner, rates_of

JUDGED, DRAWS = ("beta", "tau"), 1000


def horseshoe(X, y, expected=5):
    """Piironen and Vehtari's model on standardised columns, with `expected` large coefficients."""
    X, (n, p) = np.asarray((X - X.mean()) / X.std(ddof=0), float), X.shape
    with pm.Model() as model:
        tau = pm.HalfCauchy("tau", 2 * expected / (p - expected) / np.sqrt(n))
        scale, slab = tau * pm.HalfCauchy("local", 1, shape=p), pm.InverseGamma("slab", 2, 8)
        beta = scale * pt.sqrt(slab / (slab + scale**2)) * pm.Normal("z", shape=p)
        eta = pm.Normal("alpha", 0, 5) + X @ pm.Deterministic("beta", beta)
        pm.Bernoulli("y", logit_p=eta, observed=np.asarray(y))
    return model


def speed(settings):
    """Smallest bulk ESS a second over `beta` and `tau`, for 4 × 1,000 draws on two cores."""
    header("data", "seconds", "ours", "nutpie", "ratio", "worst quantile", "log evidence", "notes")
    br.sample(10, model=horseshoe(*br.datasets.load("sonar")), **SILENT)  # loads the kernels
    names = ["sonar"] if settings.quick else ["german", "sonar", "ovarian"]
    for case, data in settings.cases(names, [("horseshoe",)]):
        model, known = horseshoe(*data), settings.reference(case)
        options = {"model": model, "cores": 2, **SILENT}
        runs = [
            timed(with_warnings, br.sample, DRAWS, random_seed=seed, **options)
            for seed in range(1 if case[0] == "ovarian" else settings.repeats)
        ]
        rate = float(np.median([rates_of(run[0][0], run[1], JUDGED)[0] for run in runs]))
        (result, has_warned), seconds = runs[-1]
        peer = nutpie_runner(model, settings.cap, JUDGED, DRAWS, target_accept=0.95)("diag", 0)
        theirs = float(peer.rates[0])
        row(
            case[0],
            seconds,
            rate,
            theirs,
            rate / theirs if theirs else "no draws",
            quantile_error(result, known) if known else "",
            "{:.3f} ± {:.3f}".format(*br.log_evidence(result)),
            f"{sum(int(run[0][0].sample_stats['diverging'].sum()) for run in runs)} divergences"
            + "; ours warned" * has_warned
            + "; nutpie capped" * peer.is_capped,
        )


PARTS = [speed]
