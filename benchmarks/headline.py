"""The README's picture: how long each sampler takes to give an ESS of 1,000."""

from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_binreg as br
from benchmarks.common import SILENT, hand_written, header, row, smallest_ess, timed
from benchmarks.multilevel_models import bundled_design, judged, multilevel_model
from benchmarks.speed import nutpie_runner

WANTED_ESS = 1000
SAMPLERS = {"br.sample()": "#c4442c", "nutpie": "#4c78a8", "PyMC's NUTS": "#9aa5b1"}


def _plain(name):
    return hand_written((name, "logit", "gaussian"), br.datasets.load(name)), ["beta"]


def _multilevel(name):
    return (model := multilevel_model(bundled_design(name))), judged(model)


MODELS = {
    "Pima\n7 predictors": partial(_plain, "pima"),
    "Sonar\n60 predictors": partial(_plain, "sonar"),
    "Toenail\n294 varying intercepts": partial(_multilevel, "toenail"),
    "Contraception\n60 varying slopes": partial(_multilevel, "contraception"),
}


def _seconds(model, names, settings):
    """A run that falls short of the ESS is scaled up. One that passes it is charged in full."""
    draws = settings.size(1000, 50)

    def charged(result, seconds):
        return seconds * max(WANTED_ESS / smallest_ess(result, names), 1.0)

    options = {"model": model, "chains": 4, "cores": 2, **SILENT}
    br.sample(**options)
    ours = np.median([charged(*timed(br.sample, random_seed=k, **options)) for k in range(5)])
    run = nutpie_runner(model, settings.cap, names, draws)
    peers = [timed(run, adaptation, 0) for adaptation in ("diag", "low_rank")]
    nutpie = min(charged(p.result, seconds) for p, seconds in peers if p.result is not None)
    nuts = partial(pm.sample, nuts_sampler="pymc", compute_convergence_checks=False, **options)
    nuts(2, tune=2)
    return [float(ours), nutpie, charged(*timed(nuts, draws, tune=draws, random_seed=0))]


def time_to_ess(settings):
    """Seconds until the worst parameter has an ESS of 1,000, from 4 × 1,000 draws on two cores."""
    header("model", *SAMPLERS)
    table = {}
    for name in settings.some(list(MODELS)):
        table[name] = _seconds(*MODELS[name](), settings)
        row(name.partition("\n")[0], *table[name])
    figure, axes = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    for k, (sampler, colour) in enumerate(SAMPLERS.items()):
        seconds, places = [times[k] for times in table.values()], np.arange(len(table))
        bars = axes.barh(places + 0.27 * (k - 1), seconds, 0.25, color=colour, label=sampler)
        labels = [f"{float(f'{s:.2g}'):g} s" for s in seconds]
        axes.bar_label(bars, labels, padding=3, color="black" if k else colour)
    axes.set_yticks(places, list(table))
    axes.set(xlabel="Seconds to 1,000 effective draws (shorter is better)")
    axes.margins(x=0.08)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper right")
    settings.save(figure, "time-to-ess")


PARTS = [time_to_ess]
