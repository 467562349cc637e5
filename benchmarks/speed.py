"""`br.sample()` beside other samplers, on the same model and the same two cores."""

import time

import arviz as az
import numpy as np
import nutpie
import pymc as pm
from threadpoolctl import threadpool_limits

import pymc_binreg as br
from benchmarks.common import (
    PAPER,
    SILENT,
    hand_written,
    header,
    largest_quantile_error,
    row,
    smallest_ess,
    timed,
    with_warnings,
)

DRAWS = 2500


def nutpie_runner(model, cap):
    """Compile once. Each run gives its draws, its seconds, and whether the cap cut it short."""
    compiled = nutpie.compile_pymc_model(model)

    def run(draws, adaptation, seed):
        options = {
            "chains": 4,
            "cores": 2,
            "seed": seed,
            "progress_bar": False,
            "save_warmup": False,
        }
        with threadpool_limits(1):
            started = time.perf_counter()
            sampler = nutpie.sample(
                compiled, draws=draws, adaptation=adaptation, blocking=False, **options
            )
            try:
                return sampler.wait(timeout=cap), time.perf_counter() - started, False
            except TimeoutError:
                seconds, partial = time.perf_counter() - started, sampler.abort()
        # Chains that were cut off are padded with NaN; keep what the two that ran longest have.
        beta = partial.posterior["beta"].values
        lengths = np.isfinite(beta[..., 0]).sum(axis=1)
        if len(lengths) < 2 or (length := np.sort(lengths)[-2]) < 50:
            return None, seconds, True
        kept = beta[lengths >= length, :length]
        charged = seconds * kept[..., 0].size / lengths.sum()
        return az.from_dict({"posterior": {"beta": kept}}), charged, True

    return run


def _rates(result, seconds):
    if result is None:
        return np.zeros(2)
    return np.array([smallest_ess(result), smallest_ess(result, method="tail")]) / seconds


def _cases(settings):
    return settings.cases(["pima", "german", "sonar"] if settings.quick else PAPER)


def _ours(model, seed):
    return timed(with_warnings, br.sample, DRAWS, model=model, random_seed=seed, cores=2, **SILENT)


def against_nutpie(settings):
    """Smallest ESS a second for 4 × 2,500 draws.

    nutpie has its better adaptation, and its compile time is left out.
    """
    header("case", "ours, bulk", "tail", "nutpie, bulk", "tail", "ratio", "notes")
    ratios, loaded = {"gaussian": [], "cauchy": []}, set()
    for case, data in _cases(settings):
        model, truth = hand_written(case, data), settings.reference(case)
        if case[1:] not in loaded:  # load the kernels, on a case that takes the longest path
            br.sample(model=hand_written(case, br.datasets.load("sonar")), **SILENT)
            loaded.add(case[1:])
        runs, notes = [_ours(model, seed) for seed in range(settings.repeats)], []
        ours = np.median([_rates(result, seconds) for (result, _), seconds in runs], axis=0)
        if any(warned for (_, warned), _ in runs):
            notes.append("ours warned")
        if truth and max(largest_quantile_error(result, truth) for (result, _), _ in runs) > 4.5:
            ours, notes = np.zeros(2), [*notes, "ours is off the reference"]

        run = nutpie_runner(model, settings.cap)
        try:
            first = {adaptation: run(DRAWS, adaptation, 0) for adaptation in ("diag", "low_rank")}
        except RuntimeError:
            row("-".join(case), *ours.tolist(), "", "", "", "; ".join([*notes, "nutpie failed"]))
            continue
        best = max(first, key=lambda adaptation: _rates(*first[adaptation][:2])[0])
        runs = [first[best], *(run(DRAWS, best, seed) for seed in range(1, settings.repeats))]
        theirs = np.median([_rates(result, seconds) for result, seconds, _ in runs], axis=0)
        notes.append(best + f", capped at {settings.cap:g} s" * any(capped for *_, capped in runs))
        if theirs[0] > 0:
            ratios[case[2]].append(ours[0] / theirs[0])
        ratio = float(ours[0] / theirs[0]) if theirs[0] > 0 else "no draws"
        row("-".join(case), *ours.tolist(), *theirs.tolist(), ratio, "; ".join(notes))
    for prior, found in ratios.items():
        if found:
            print(f"\n{prior}: median ratio {np.median(found):.1f}, least {min(found):.1f}")


def against_pymc(settings):
    """The same measure for PyMC's NUTS and `pm.sample_smc`, on the small cases."""
    header("case", "ours", "PyMC's NUTS", "pm.sample_smc")
    for case, data in settings.cases(["pima", "plasma"] if settings.quick else PAPER[:7]):
        model, rates = hand_written(case, data), []
        for sample, extra in [
            (br.sample, {}),
            (pm.sample, {"nuts_sampler": "pymc"}),
            (pm.sample_smc, {}),
        ]:
            options = {"model": model, "chains": 4, "cores": 2, **extra, **SILENT}
            sample(100, **options)
            runs = [timed(sample, DRAWS, random_seed=k, **options) for k in range(settings.repeats)]
            rates.append(float(np.median([_rates(*run)[0] for run in runs])))
        row("-".join(case), *rates)


PARTS = [against_nutpie, against_pymc]
