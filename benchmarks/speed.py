"""`br.sample()` beside other samplers, on the same model and the same two cores."""

import multiprocessing
import signal
import time
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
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
        if case[0] in MODERATE:
            _ours(model, 0)
        runs, notes = [_ours(model, seed) for seed in range(settings.repeats)], []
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


class _OutOfTime(BaseException):
    """PyMC catches an ordinary exception while it writes to a chain, and then waits for ever."""


@contextmanager
def _time_limit(seconds):
    def interrupt(*_):
        raise _OutOfTime

    previous = signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
        for child in multiprocessing.active_children():
            child.terminate()


def _capped_rate(sample, settings):
    try:
        with _time_limit(settings.cap * settings.repeats):
            runs = [timed(sample, DRAWS, random_seed=seed) for seed in range(settings.repeats)]
    except _OutOfTime:
        return f"over {settings.cap:g} s"
    return float(np.median([rates_of(*run)[0] for run in runs]))


def against_pymc(settings):
    """The same measure for repeat calls of PyMC's NUTS and of `pm.sample_smc`."""
    header("case", "ours", "PyMC's NUTS", "pm.sample_smc")
    for case, data in settings.cases(["pima"] if settings.quick else PAPER):
        options = {"model": hand_written(case, data), "chains": 4, "cores": 2, **SILENT}
        unchecked = {"compute_convergence_checks": False}
        ours, smc = partial(br.sample, **options), partial(pm.sample_smc, **options, **unchecked)
        nuts = partial(pm.sample, nuts_sampler="pymc", **options, **unchecked)
        ours()
        nuts(2, tune=2, chains=1)
        with suppress(_OutOfTime), _time_limit(settings.cap / 2):
            smc(4 * data[0].shape[1] + 20, chains=1)
        row("-".join(case), *(_capped_rate(sample, settings) for sample in (ours, nuts, smc)))


PARTS = [against_nutpie, against_pymc]
