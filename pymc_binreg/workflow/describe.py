"""`describe`: what was read from a model."""

from typing import Any

import numpy as np

from pymc_binreg.compute.jit import Array
from pymc_binreg.core.priors import SpikeAndSlab
from pymc_binreg.reading.model import ParsedModel
from pymc_binreg.reading.outcome import Outcome
from pymc_binreg.reading.prior import Law
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.symbolic.graph import distribution

_MOST_SHOWN = 6


class _Description(str):
    """Text that a prompt or a notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def _numbers(values: Array) -> str:
    if np.all(values == values[0]):
        return f"{values[0]:g}"
    shown = [f"{value:g}" for value in values[:_MOST_SHOWN]]
    return f"[{', '.join(shown + ['...'] * (values.size > _MOST_SHOWN))}]"


def _law(law: Law) -> str:
    if law.name == "Flat" or law.centre.size == 0:
        return law.name
    if isinstance(law.family, SpikeAndSlab):
        weight, _, ratio = law.family
        widths = f"spike sd={ratio * law.scale[0]:g}, slab sd={law.scale[0]:g}"
        return f"NormalMixture({widths}, slab weight={weight:g})"
    df = f"df={_numbers(law.tag)}, " if law.name == "StudentT" else ""
    return f"{law.name.split()[0]}({df}centre={_numbers(law.centre)}, scale={_numbers(law.scale)})"


def _outcome(outcome: Outcome, parsed: ParsedModel, level: str | None) -> list[str]:
    is_binary = np.all(outcome.successes + outcome.failures == 1)
    kind = "Bernoulli" if is_binary else "Binomial"
    kind = "Binomial" if distribution(parsed.model[outcome.name]) == "Binomial" else kind
    won = outcome.failures if outcome.match.flipped else outcome.successes
    link = outcome.link.name + " (of a failure)" * outcome.match.flipped
    totals = outcome.weights @ won, outcome.weights @ (outcome.successes + outcome.failures)
    notes = ["{:.12g} successes in {:.12g} trials".format(*np.round(totals, 2))]
    notes += [f"the success is {level!r}"] * (level is not None and kind == "Bernoulli")
    notes += ["with weights"] * bool(np.any(outcome.weights != 1.0))
    notes += ["with an offset"] * bool(np.any(outcome.predictor.constant))
    return [f"  {outcome.name}: {kind}, {link} link, {won.size} rows", f"    {'; '.join(notes)}"]


def describe(model: Any = None) -> str:
    """Say how a model is read: its link, its size, its terms and their priors.

    Parameters
    ----------
    model : pymc.Model or bambi.Model, optional
        By default, the model of the enclosing ``with`` block.

    Returns
    -------
    str

    Raises
    ------
    UnsupportedModelError
        If the fitting functions would refuse the model.

    Examples
    --------
    >>> br.describe(br.build_model(*br.datasets.load("plasma")))
    Binary regression with n = 32 rows and p = 3 coefficients
    Likelihood
      y: Bernoulli, logit link, 32 rows
        6 successes in 32 trials; the success is '1'
    Terms and priors
      beta_std ~ Cauchy(centre=0, scale=[10, 2.5, 2.5])
        Intercept, fibrinogen, globulin
    """
    user_model = UserModel.of(model)
    parsed = user_model.read()
    n_rows = sum(outcome.successes.size for outcome in parsed.outcomes)
    size = parsed.layout.size
    lines = [f"Binary regression with n = {n_rows} rows and p = {size} coefficients", "Likelihood"]
    for outcome in parsed.outcomes:
        lines += _outcome(outcome, parsed, user_model.success_level())
    lines.append("Terms and priors")
    shift = user_model.intercept_shift(parsed.layout)
    for name, laws in parsed.laws.items():
        lines.append(f"  {name} ~ {', then '.join(dict.fromkeys(map(_law, laws)))}")
        if shift is not None and shift[0] == parsed.layout.slices[name].start:
            lines.append("    with the other columns at their means; results give it at zero")
        if parsed.layout.shapes[name]:
            labels = [
                text[len(name) + 1 : -1] for text in parsed.labels[parsed.layout.slices[name]]
            ]
            if any(", " in label for label in labels):  # as those of a matrix all do
                labels = [f"[{label}]" for label in labels]
            more = f", ... ({len(labels)} in all)" if len(labels) > 5 * _MOST_SHOWN else ""
            lines.append(f"    {', '.join(labels[: 5 * _MOST_SHOWN])}{more}")
    return _Description("\n".join(lines))
