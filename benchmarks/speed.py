"""`br.sample()` beside other samplers, on the same model and the same two cores."""

import time
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import pymc_binreg as br
from benchmarks.common import (
    MODERATE,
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
from pymc_binreg._compat import IS_PYMC_5, make_result

DRAWS = 2500


class PeerRun(NamedTuple):
    """Bulk and tail ESS a second, whether the cap cut the run short, and its draws if any."""

    rates: np.ndarray
    is_capped: bool
    result: Any = None


def rates_of(result, seconds, names=("beta",)):
    return np.array([smallest_ess(result, names, method) for method in ("bulk", "tail")]) / seconds


def _extrapolated(cut, seconds, names, draws):
    """Return the rates that a whole run would have had, taking time to go with gradients."""
    # Chains that were cut off are padded; keep what the two that ran longest have.
    first = cut.posterior[names[0]].values
    lengths = np.isfinite(first).all(axis=tuple(range(2, first.ndim))).sum(axis=1)
    if len(lengths) < 2 or (length := np.sort(lengths)[-2]) < 100:
        return PeerRun(np.zeros(2), True)
    warm_up, sampling = (
        np.nansum(cut[group]["n_steps"].values, axis=1)
        for group in ("warmup_sample_stats", "sample_stats")
    )
    needed = 4 * (warm_up[lengths > 0].mean() + draws * sampling.sum() / lengths.sum())
    kept = {name: cut.posterior[name][lengths >= length, :length] for name in names}
    share = np.sum(lengths >= length) * length / (4 * draws)
    whole = seconds * needed / (warm_up.sum() + sampling.sum())
    result = make_result({"posterior": xr.Dataset(kept)})
    return PeerRun(rates_of(result, share * whole, names), True, result)


def nutpie_runner(model, cap, names=("beta",), draws=DRAWS, **tuning):
    """Compile once, and return the function that makes a `PeerRun`."""
    compiled = nutpie.compile_pymc_model(model)

    def run(adaptation, seed):
        options = {"chains": 4, "cores": 2, "seed": seed, "progress_bar": False, "blocking": False}
        if IS_PYMC_5:  # which comes with an older nutpie
            options["low_rank_modified_mass_matrix"] = adaptation == "low_rank"
        else:
            options["adaptation"] = adaptation
        with threadpool_limits(1):
            started = time.perf_counter()
            sampler = nutpie.sample(compiled, draws=draws, **options, **tuning)
            try:
                result = sampler.wait(timeout=cap)
            except TimeoutError:
                seconds = time.perf_counter() - started
                return _extrapolated(sampler.abort(), seconds, names, draws)
            return PeerRun(rates_of(result, time.perf_counter() - started, names), False, result)

    return run


def _nutpie(model, settings):
    """Return the rates with the better adaptation, and a note. A capped run is not repeated."""
    run = nutpie_runner(model, settings.cap)
    try:
        first = {adaptation: run(adaptation, 0) for adaptation in ("diag", "low_rank")}
    except RuntimeError:
        return np.zeros(2), "nutpie failed"
    best = max(first, key=lambda adaptation: first[adaptation].rates[0])
    rates, is_capped, _ = first[best]
    others = [] if is_capped else [run(best, seed).rates for seed in range(1, settings.repeats)]
    notes = [best + ", capped" * is_capped]
    notes += [f"no draws from {name}" for name, found in first.items() if found.result is None]
    return np.median([rates, *others], axis=0), "; ".join(notes)


def _cases(settings):
    return settings.cases(["pima", "german", "sonar"] if settings.quick else PAPER)


def _ours(model, seed):
    return timed(with_warnings, br.sample, DRAWS, model=model, random_seed=seed, cores=2, **SILENT)


@cache
def _load_kernels(link):
    """Take each of `sample`'s paths once, so that no timed call is a first one."""
    line = np.linspace(-1, 1, 200)
    for data in br.datasets.load("sonar"), (line[:, None], pd.Series(line > 0.2)):
        br.sample(model=hand_written((None, link, "cauchy"), data), **SILENT)


def against_nutpie(settings):
    """Smallest ESS a second for 4 × 2,500 draws.

    nutpie has its better adaptation, and its compile time is left out.
    """
    header("case", "ours, bulk", "tail", "nutpie, bulk", "tail", "ratio", "notes")
    ratios = {"gaussian": [], "cauchy": []}
    for case, data in _cases(settings):
        model, truth = hand_written(case, data), settings.reference(case)
        _load_kernels(case[1])
        if case[0] in (*MODERATE, "elections"):  # whose counts need kernels of their own
            _ours(model, 0)
        repeats = settings.repeats * (3 if case[0] in MODERATE else 1)  # those are brief and noisy
        runs, notes = [_ours(model, seed) for seed in range(repeats)], []
        ours = np.median([rates_of(result, seconds) for (result, _), seconds in runs], axis=0)
        if any(warned for (_, warned), _ in runs):
            notes.append("ours warned")
        if truth and max(largest_quantile_error(result, truth) for (result, _), _ in runs) > 4.5:
            ours, notes = np.zeros(2), [*notes, "ours is off the reference"]

        theirs, note = _nutpie(model, settings)
        notes.append(note)
        if theirs[0] > 0:
            ratios[case[2]].append(ours[0] / theirs[0])
        ratio = float(ours[0] / theirs[0]) if theirs[0] > 0 else "no draws"
        row("-".join(case), *ours.tolist(), *theirs.tolist(), ratio, "; ".join(notes))
    for prior, found in ratios.items():
        if found:
            print(f"\n{prior}: median ratio {np.median(found):.1f}, least {min(found):.1f}")


def slowest_seed(settings):
    """The slowest of 20 seeds over their median. Each seed's time is its best of three."""
    header("data", "worst link and prior", "median ms", "slowest over median", "seeds by HMC")
    for name in settings.some(MODERATE):
        found = []
        for case, data in settings.cases([name]):
            model, seeds = hand_written(case, data), range(settings.size(20, 2))
            run = partial(timed, br.sample, model=model, **SILENT)
            rounds = [[run(random_seed=seed) for seed in seeds] for _ in range(3)]
            seconds = np.min([[taken for _, taken in runs] for runs in rounds], axis=0)
            by_hmc = sum(result.posterior.attrs["method"] == "hmc" for result, _ in rounds[0])
            found.append((seconds.max() / np.median(seconds), case, np.median(seconds), by_hmc))
        if found:
            ratio, case, median, _ = max(found)
            row(name, ", ".join(case[1:]), 1e3 * median, ratio, sum(each[3] for each in found))


PARTS = [against_nutpie, slowest_seed]
