"""Section 5 of Chopin and Ridgway (2017), redone. Figures go to `docs/images`."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_binreg as br
from benchmarks.common import (
    MODERATE,
    SILENT,
    hand_written,
    header,
    marginal_accuracies,
    row,
    smallest_ess,
    timed,
)

PROBIT = [("probit", "gaussian")]
PAPERS_EFFICIENCY = dict(zip(MODERATE, [99.5, 97.9, 95.2, 82.9, 74.2, 90.0, 95.6], strict=True))
APPROXIMATIONS = {
    "Laplace": br.fit_laplace,
    "Laplace-EM": br.fit_laplace_em,
    "Improved Laplace": br.fit_improved_laplace,
    "EP": br.fit_ep,
    "Corrected EP": partial(br.fit_ep, correct_marginals=True),
}


def approximations(settings):
    """Marginal accuracy and the evidence's error, over the moderate sets (logit, Cauchy prior)."""
    accuracies, errors = ({name: [] for name in APPROXIMATIONS} for _ in range(2))
    for case, data in settings.cases(MODERATE, [("logit", "cauchy")]):
        model, truth = hand_written(case, data), settings.reference(case)
        for name, fit in APPROXIMATIONS.items():
            result = fit(2, model=model, **SILENT)
            accuracies[name].extend(marginal_accuracies(result, truth))
            errors[name].append(
                (len(truth["names"]), abs(br.log_evidence(result).value - truth["log_evidence"]))
            )
    header("method", "median accuracy", "least accuracy", "largest evidence error")
    for name, found in accuracies.items():
        row(
            name,
            f"{np.median(found):.3f}",
            f"{min(found):.3f}",
            float(np.max(errors[name], axis=0)[1]),
        )

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
    left.boxplot(accuracies.values(), tick_labels=list(accuracies), orientation="horizontal")
    left.set(xlabel="Marginal accuracy")
    for name, marker in [("Laplace", "s"), ("Laplace-EM", "^"), ("EP", "o")]:
        right.plot(*np.transpose(errors[name]), marker, label=name)
    right.set(xlabel="Coefficients", ylabel="Error in the log evidence", yscale="log")
    right.legend()
    figure.savefig("docs/images/approximations.png", dpi=110)


def efficiency(settings):
    """Efficiency factors (probit, Gaussian prior), and the gain in variance from Sobol' points."""
    header("data", "efficiency, %", "the paper's", "gain for the evidence")
    for case, data in settings.cases(MODERATE, PROBIT):
        run = partial(br.sample_importance, 2, model=hand_written(case, data), **SILENT)
        factor = run(particles=1 << 19, random_seed=0).posterior.attrs["efficiency_factor"]
        plain, sobol = (
            np.var(
                [
                    br.log_evidence(run(particles=1 << 14, qmc=qmc, random_seed=k)).value
                    for k in range(20)
                ]
            )
            for qmc in (False, True)
        )
        row(case[0], f"{100 * factor:.1f}", PAPERS_EFFICIENCY[case[0]], float(plain / sobol))


def _nuts(draws, *, model, **options):
    return pm.sample(
        draws, tune=300, chains=4, step=br.EPCalibratedNUTS(model=model), model=model, **options
    )


CHAINS = {
    "Gibbs": br.sample_gibbs,
    "random walk": br.sample_rwmh,
    "leapfrog HMC": partial(br.sample_hmc, integrator="leapfrog"),
    "split HMC": br.sample_hmc,
    "NUTS": _nuts,
}


def _rate(method, model, draws):
    method(10, model=model, cores=1, **SILENT)
    result, seconds = timed(method, draws, model=model, cores=1, random_seed=0, **SILENT)
    return smallest_ess(result) / seconds


def inefficiency(settings):
    """IRIS: time for a given error over that of importance sampling, for the worst coefficient."""
    header("data", *CHAINS)
    for case, data in settings.cases(MODERATE[:3] if settings.quick else MODERATE, PROBIT):
        model = hand_written(case, data)
        run = partial(
            br.sample_importance, 2, model=model, particles=1 << 16, qmc=False, cores=1, **SILENT
        )
        run()
        result, seconds = timed(run)
        best = result.posterior.attrs["efficiency_factor"] * (1 << 16) / seconds
        row(case[0], *(best / _rate(method, model, 1000) for method in CHAINS.values()))


def larger_sets(settings):
    """Smallest bulk ESS a second on one core (probit, Gaussian prior)."""
    methods = {name: CHAINS[name] for name in list(CHAINS)[:4]} | {"SMC": br.sample_smc}
    header("data", *methods)
    for case, data in settings.cases(["sonar", "musk95", "dna"], PROBIT):
        model = hand_written(case, data)
        row(
            case[0],
            *(
                _rate(method, model, 5000 if name == "Gibbs" else 500)
                for name, method in methods.items()
            ),
        )


PARTS = [approximations, efficiency, inefficiency, larger_sets]
