"""What all fitting functions share: read the model, run a method, label its draws."""

import inspect
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from pymc_binreg.bridge import compat
from pymc_binreg.bridge.fingerprint import fingerprint
from pymc_binreg.bridge.read import Reading
from pymc_binreg.bridge.results import check_var_names, label
from pymc_binreg.bridge.source import Source
from pymc_binreg.core import memory, workers
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.progress import progress_display
from pymc_binreg.sampling.row_space import in_row_space
from pymc_binreg.selection.spike_and_slab import has_mixture, slab_probabilities

Function = TypeVar("Function", bound=Callable[..., Any])

_COPIES_OF_THE_DRAWS = 3.5  # at the peak: the draws, their noise and their labelled forms
_SHARED_PARAMETERS = """\
draws : int, default 1000
    Draws to return for each chain.
chains : int, default 4
    Number of independent replicates.
model : pymc.Model or bambi.Model, optional
    By default, the model of the enclosing ``with`` block.
random_seed : int or numpy.random.Generator, optional
    The same seed gives the same result for any ``cores``.
cores : int, optional
    Number of threads. By default, up to four.
progressbar : bool, default True
    Show a bar once a run has taken more than a second or so.
var_names : list of str, optional
    The free variables and Deterministics to return. By default, all."""
_SHARED_RETURNS = """\
xarray.DataTree or arviz.InferenceData
    What ``pm.sample`` returns on the installed PyMC, with a ``fit`` group added."""


def with_shared_docs(
    function: Function, shared: str = _SHARED_PARAMETERS, result: str = _SHARED_RETURNS
) -> Function:
    """Fill in the part of the docstring that all fitting functions have in common."""
    text = inspect.cleandoc(function.__doc__ or "")
    function.__doc__ = text.replace("{shared}", shared).replace("{result}", result)
    return function


@dataclass(frozen=True)
class Job:
    """One call's model and checked arguments."""

    source: Source
    reading: Reading
    regression: Regression
    draws: int
    chains: int
    rng: np.random.Generator

    @property
    def labels(self) -> list[str]:
        return self.reading.labels

    def in_row_space(self, method: Callable[["Job"], Draws]) -> Draws:
        """Run an exact method, on a smaller regression if the problem is wide."""
        return in_row_space(
            lambda small: method(replace(self, regression=small)), self.regression, self.rng
        )

    def __post_init__(self) -> None:
        memory.require(
            _COPIES_OF_THE_DRAWS * self.draws * self.chains * self.regression.size,
            f"{self.draws * self.chains:,} draws of {self.regression.size:,} coefficients",
            "Ask for fewer `draws` or `chains`.",
        )


def run(
    method: Callable[[Job], Draws],
    draws: int,
    chains: int,
    model: Any,
    random_seed: arguments.Seed,
    cores: int | None,
    progressbar: bool,
    var_names: Sequence[str] | None,
) -> compat.Result:
    """Run `method` on the model, under the arguments that every fitting function takes."""
    started = time.perf_counter()
    draws, chains = arguments.count("draws", draws), arguments.count("chains", chains)
    cores = arguments.optional_count("cores", cores) or workers.default_cores()
    rng = arguments.generator(random_seed)
    source = Source.of(model)
    if var_names is not None:
        var_names = [var_names] if isinstance(var_names, str) else list(var_names)
    check_var_names(source.model, var_names)

    with progress_display(bool(progressbar)) as display, workers.running(cores, display):
        reading = source.read()
        source.announce_success()
        result = method(Job(source, reading, reading.regression, draws, chains, rng))
        if result.inclusion is None and has_mixture(reading.regression):
            result = replace(
                result, inclusion=slab_probabilities(reading.regression, result.coefficients)
            )
        attrs = {"sampling_time": time.perf_counter() - started, **source.attrs()}
        groups = label(
            reading, result, source.needed(var_names), attrs | fingerprint(source, reading)
        )
    return compat.make_result(source.finish(groups, reading.layout, var_names))
