"""Lapse rates, other families, ordinal and categorical outcomes, and item response."""

import tracemalloc

import numpy as np
import pandas as pd
import pymc as pm

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, smallest_ess, timed, with_warnings
from benchmarks.general_models import ORDINAL, WRITERS, maximal, simulated_lapse
from benchmarks.multilevel import ADAPTATIONS, quantile_error
from benchmarks.speed import nutpie_runner

DRAWS = 1000


def _models(settings):
    if settings.tiny:
        yield "simulated lapse", simulated_lapse(100)
        return
    for name in [*WRITERS, "maximal"]:
        if not any(text in name for text in settings.only or [""]):
            continue
        if name == "maximal":
            yield name, maximal()
        elif settings.data is not None and (path := settings.data / f"{name}.csv").exists():
            with pm.Model() as model:
                WRITERS[name](pd.read_csv(path, keep_default_na=False))
            yield name, model
        else:
            print(f"({name} is not bundled; pass --data)")


def _ours(model, seed):
    return timed(with_warnings, br.sample, DRAWS, model=model, random_seed=seed, cores=2, **SILENT)


def speed(settings):
    """Smallest bulk ESS a second over all free variables, beside nutpie's better adaptation."""
    titles = "seconds", "ours", "nutpie", "ratio", "with its compiling", "worst quantile"
    header("model", *titles, "log evidence, less the reference")
    ratios = {}
    for name, model in _models(settings):
        names, known = [v.name for v in model.free_RVs], settings.reference([name]) or {}
        runs = [_ours(model, seed) for seed in range(1 + settings.repeats)][1:]
        rate = float(np.median([smallest_ess(run[0][0], names) / run[1] for run in runs]))
        peer, compiling = timed(nutpie_runner, model, settings.cap, names, DRAWS)
        best = max((peer(kind, 0) for kind in ADAPTATIONS), key=lambda run: run.rates[0])
        theirs = float(best.rates[0])
        ess = smallest_ess(best.result, names) if theirs else np.nan
        ratios[name] = rate / (theirs or np.nan), rate * (compiling / ess + 1 / (theirs or np.nan))
        (result, has_warned), seconds = runs[-1][0], float(np.median([run[1] for run in runs]))
        value, error = br.log_evidence(result)
        gap = f"{value - (known.get('log_evidence') or np.nan):.3f} ± {error:.3f}"
        worst = quantile_error(result, known) if known else ""
        row(name, seconds, rate, theirs, *ratios[name], worst, gap + "; warned" * has_warned)
    others = np.array([pair for name, pair in ratios.items() if name != "maximal"]).reshape(-1, 2)
    ordinal = [ratios[write.__name__][0] for write in ORDINAL if write.__name__ in ratios]
    if others.size:
        medians, least = np.nanmedian(others, 0).round(1), np.nanmin(others, 0).round(1)
        print(f"\nMedian ratios {medians}, least {least}")
        print(f"Least of the ordinal models {np.fmin.reduce([*ordinal, np.nan]):.1f}")


def honesty(settings):
    """The log evidence's spread over seeds, over the root mean square of its claimed errors."""
    header("model", "claimed", "ratio", "warned")
    for name, model in _models(settings):
        runs = [_ours(model, seed)[0] for seed in range(settings.size(20, 2))]
        values, errors = np.transpose([br.log_evidence(result) for result, _ in runs])
        claimed = float(np.sqrt(np.mean(errors**2)))
        row(name, claimed, values.std(ddof=1) / claimed, sum(warned for _, warned in runs))


def growth(settings):
    """A lapse model with five parameters, as its rows grow."""
    header("rows", "seconds", "peak MB")
    _ours(simulated_lapse(100), 0)
    for n_rows in settings.size([1000, 10_000, 100_000], [200]):
        seconds = _ours(model := simulated_lapse(n_rows), 1)[1]
        tracemalloc.start()
        _ours(model, 1)
        row(n_rows, seconds, tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()


PARTS = [speed, honesty, growth]
