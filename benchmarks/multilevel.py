"""Models with group effects: speed, accuracy, honesty and growth."""

import json
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import arviz as az
import numpy as np
import pymc as pm
from scipy import special

import pymc_binreg as br
from benchmarks.common import SILENT, header, row, smallest_ess, timed, with_warnings
from benchmarks.multilevel_models import NAMES, Design, judged, load_design, multilevel_model
from benchmarks.speed import DRAWS, nutpie_runner, rates_of

ADAPTATIONS = ("diag", "low_rank")
# Runs shorter than these seconds are noisy, so they are repeated more.
BRIEF, BRIEF_PEER = 0.5, 2.0


def designs(settings):
    for name in ["cbpp"] if settings.quick else NAMES:
        if any(text in name for text in settings.only or [""]):
            if (design := load_design(name, settings)) is not None:
                yield name, design


def _reference(settings, name):
    path = settings.references / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else None


def _columns(result, known):
    """Yield each variable's draws that the reference has quantiles of, and those."""
    for name, quantiles in known["quantiles"].items():
        values = result.posterior[name].values
        yield (
            name,
            values.reshape(*values.shape[:2], -1)[..., : len(quantiles)],
            np.array(quantiles),
        )


def quantile_error(result, known):
    levels, worst = np.array(known["levels"]), 0.0
    for name, draws, quantiles in _columns(result, known):
        sizes = np.array([smallest_ess(result, [name], "tail"), np.min(known["ess"][name])])
        below = (draws[..., None] < quantiles).mean(axis=(0, 1))
        worst = max(
            worst,
            np.max(np.abs(below - levels) / np.sqrt(levels * (1 - levels) * np.sum(1 / sizes))),
        )
    return float(worst)


def median_rate(model, names, repeats):
    """Return our smallest bulk ESS a second, the last result, its time and whether it warned."""
    br.sample(10, model=model, random_seed=0, **SILENT)
    run = partial(timed, with_warnings, br.sample, DRAWS, model=model, cores=2, **SILENT)
    runs = [run(random_seed=seed) for seed in range(repeats)]
    if np.median([seconds for _, seconds in runs]) < BRIEF:
        runs += [run(random_seed=seed) for seed in range(repeats, 3 * repeats)]
    rates = [rates_of(result, seconds, names)[0] for (result, _), seconds in runs]
    seconds, warned = np.median([run[1] for run in runs]), any(run[0][1] for run in runs)
    return float(np.median(rates)), runs[-1][0][0], float(seconds), warned


def best_of_nutpie(models, names, settings):
    """Return the best run over the models and the adaptations, and which it was."""
    runners = {}
    for spelling, model in models.items():
        run = nutpie_runner(model, settings.cap, names)
        runners |= {f"{spelling} {kind}".strip(): partial(run, kind) for kind in ADAPTATIONS}
    runs = {key: timed(run, 0) for key, run in runners.items()}
    best = max(runs, key=lambda key: runs[key][0].rates[0])
    found, seconds = runs[best]
    if seconds < BRIEF_PEER:
        others = [runners[best](seed).rates for seed in range(1, 3 * settings.repeats)]
        found = found._replace(rates=np.median([found.rates, *others], axis=0))
    return found, best + ", capped" * found.is_capped


def speed(settings):
    """Smallest bulk ESS a second, beside nutpie's best of two spellings and two adaptations."""
    header(
        "model",
        "seconds",
        "ours",
        "centred",
        "nutpie",
        "ratio",
        "worst quantile",
        "log evidence",
        "notes",
    )
    ratios = []
    for name, design in designs(settings):
        models = {
            "non-centred": multilevel_model(design),
            "centred": multilevel_model(design, True),
        }
        names, known = judged(models["centred"]), _reference(settings, name)
        (rate, result, seconds, warned), (centred, *_) = (
            median_rate(model, names, settings.repeats) for model in models.values()
        )
        peer, note = best_of_nutpie(models, names, settings)
        ratios.append(min(rate, centred) / peer.rates[0])
        error = quantile_error(result, known) if known else ""
        evidence = "{:.3f} ± {:.3f}".format(*br.log_evidence(result))
        row(
            name,
            seconds,
            rate,
            centred,
            peer.rates[0],
            ratios[-1],
            error,
            evidence,
            note + "; warned" * warned,
        )
    print(f"\nMedian ratio {np.median(ratios):.1f}, least {min(ratios):.1f}")


def _in_pymc(model, Step, draws):
    def call():
        how = {"nuts_sampler": "pymc"} if Step is None else {"step": Step(model=model)}
        return pm.sample(
            draws, tune=draws, chains=2, cores=2, random_seed=1, model=model, **how, **SILENT
        )

    result, seconds = timed(call)
    return smallest_ess(result, judged(model)) / seconds


def steps(settings):
    """The step methods beside PyMC's NUTS: smallest bulk ESS a second of `pm.sample` in all."""
    header("model", "NUTS", "RWMH", "ratio", "HMC", "ratio")
    for name, design in designs(settings):
        model = multilevel_model(design)

        kinds = None, br.EPCalibratedRWMH, br.EPCalibratedHMC
        for kind in kinds:  # compile first
            _in_pymc(model, kind, 8)
        nuts, walk, hmc = (_in_pymc(model, kind, settings.size(1000, 20)) for kind in kinds)
        row(name, nuts, walk, walk / nuts, hmc, hmc / nuts)


def approximations(settings):
    """The errors of EP and Laplace in the median, in posterior deviations, and in the evidence."""
    header("model", "method", "seconds", "scales", "the rest", "log evidence", "warned")
    for name, design in designs(settings):
        model = multilevel_model(design)
        exact = br.sample(DRAWS, model=model, random_seed=0, **SILENT)
        for fit in (br.fit_ep, br.fit_laplace):
            fit(10, model=model, **SILENT)
            (result, warned), seconds = timed(
                with_warnings, fit, DRAWS, model=model, random_seed=0, **SILENT
            )
            gaps = {}
            for variable in judged(model):
                ours, truth = (r.posterior[variable].values for r in (result, exact))
                gap = np.abs(np.median(ours, (0, 1)) - np.median(truth, (0, 1))) / truth.std((0, 1))
                gaps.setdefault(variable.startswith("sd_"), []).append(float(gap.max()))
            error = br.log_evidence(result).value - br.log_evidence(exact).value
            row(
                name,
                fit.__name__,
                seconds,
                max(gaps[True]),
                max(gaps[False]),
                error,
                "yes" * warned,
            )


def honesty(settings):
    """Spread over seeds, over the claimed error: of the scales' means, and of the evidence."""
    header("model", "seeds", "scales", "evidence")
    for name, design in designs(settings):
        model, seeds = multilevel_model(design), 4 if settings.quick else 30
        scales, found = [n for n in judged(model) if n.startswith("sd_")], []
        for seed in range(seeds):
            result = br.sample(model=model, random_seed=seed, var_names=scales, **SILENT)
            errors, evidence = az.mcse(result), br.log_evidence(result)
            means = [result.posterior[n].values.mean((0, 1)) for n in scales]
            claimed = [errors[n].values for n in scales]
            found.append([np.hstack([*means, evidence[0]]), np.hstack([*claimed, evidence[1]])])
        values, claimed = np.swapaxes(found, 0, 1)
        ratios = values.std(axis=0, ddof=1) / np.sqrt(np.mean(claimed**2, axis=0))
        row(name, seeds, ", ".join(f"{r:.2f}" for r in ratios[:-1]), f"{ratios[-1]:.2f}")


def _fit_alone(design, draws):
    """Return a fit's time, smallest ESS of the scales, peak memory in GB, and that at first."""
    rows = slice(1000)  # enough to load the kernels
    few = {
        f: (np.unique(level[rows], return_inverse=True)[1], z[rows])
        for f, (level, z) in design.factors.items()
    }
    br.sample(10, model=multilevel_model(Design(*(x[rows] for x in design[:3]), few)), **SILENT)
    model = multilevel_model(design)
    names = [n for n in judged(model) if not n.startswith("u_")]
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    options = {"model": model, "var_names": names, "random_seed": 0, "cores": 2}
    (result, warned), seconds = timed(with_warnings, br.sample, draws, **options, **SILENT)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    ess = smallest_ess(result, [n for n in names if n.startswith("sd_")])
    return seconds, ess, peak, before, br.log_evidence(result).standard_error, warned


def _in_a_new_process(*arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_fit_alone, *arguments).result()


def insteval(settings):
    """73,421 rows and 4,114 crossed levels: the time to an ESS of 400 for every scale."""
    if (design := load_design(settings.size("insteval", "cbpp"), settings)) is None:
        return
    seconds, ess, peak, _, error, warned = _in_a_new_process(design, 250)
    header("sampler", "seconds", "smallest ESS of a scale", "peak GB", "notes")
    row("sample", seconds, ess, peak, f"evidence ± {error:.3f}" + "; warned" * warned)
    scales = [f"sd_{factor}" for factor in design.factors]
    for centred in (False, True):
        labels = {kind: f"nutpie, {'non-' * (not centred)}centred {kind}" for kind in ADAPTATIONS}
        wanted = [k for k in labels if any(text in labels[k] for text in settings.only or [""])]
        if not wanted:
            continue
        run = nutpie_runner(multilevel_model(design, centred), settings.cap, scales, draws=1000)
        for adaptation in wanted:
            found, seconds = timed(run, adaptation, 0)
            ess = 0.0 if found.result is None else smallest_ess(found.result, scales)
            row(
                labels[adaptation],
                seconds,
                ess,
                "",
                "capped" * found.is_capped,
            )


def growth(settings):
    """One factor with ten rows a level, as the levels grow tenfold."""
    header("levels", "seconds", "ESS of the scale", "GB added", "error of the evidence", "warned")
    for count in settings.some((100, 1000)) if settings.quick else (10_000, 100_000):
        rng, level = np.random.default_rng(0), np.repeat(np.arange(count), 10)
        common = np.column_stack([np.ones(level.size), rng.normal(size=level.size)])
        y = rng.binomial(1, special.expit(common @ [-0.3, 0.5] + rng.normal(0, 0.7, count)[level]))
        design = Design(common, y, np.ones_like(y), {"g": (level, common[:, :1])})
        seconds, ess, peak, before, error, warned = _in_a_new_process(design, 1000)
        row(count, seconds, ess, peak - before, error, "yes" * warned)


PARTS = [speed, steps, approximations, honesty, insteval, growth]
