"""What all fitting functions share: read the model, run a method, label its draws."""

import inspect
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymc_binreg import _compat as compat
from pymc_binreg.compute import memory, workers
from pymc_binreg.compute.pipeline import compiling_quietly
from pymc_binreg.core.draws import Draws
from pymc_binreg.core.regression import Regression
from pymc_binreg.fitting import arguments
from pymc_binreg.fitting.extras import Groups
from pymc_binreg.fitting.multitrace import as_multitrace
from pymc_binreg.fitting.options import Options
from pymc_binreg.fitting.progress import progress_display
from pymc_binreg.fitting.remedies import refuse_hyperparameters
from pymc_binreg.reading.model import ParsedModel
from pymc_binreg.reading.multilevel.model import ParsedMultilevel
from pymc_binreg.results.labelling import check_sizes, check_var_names, label
from pymc_binreg.results.model_checksum import checksum_attrs
from pymc_binreg.results.user_model import UserModel
from pymc_binreg.sampling.row_space import in_row_space
from pymc_binreg.sampling.spike_and_slab import has_mixture, slab_probabilities

Function = TypeVar("Function", bound=Callable[..., Any])

_COPIES_OF_THE_DRAWS = 3.5  # at the peak: the draws, their noise and their labelled forms
_SHARED_PARAMETERS = """\
draws : int, default 1000
    Draws to return for each chain.
chains : int, default 4
    Number of independent replicates.
model : pymc.Model or bambi.Model, optional
    By default, the model of the enclosing ``with`` block.
random_seed : int, sequence of int or numpy.random.Generator, optional
    The same seed gives the same result for any ``cores``. A sequence seeds the run as a whole.
cores : int, optional
    Number of threads. By default, up to four.
progressbar : bool or str, default True
    Show a bar once a run has taken more than a second or so. PyMC's styles all give the same bar.
var_names : list of str, optional
    The free variables and Deterministics to return. By default, all.
quiet : bool, default False
    Show no bar and log nothing. Warnings are still raised.
return_inferencedata : bool, default True
    If False, return a ``MultiTrace``, which holds only the draws and their statistics.
idata_kwargs : dict, optional
    ``log_likelihood``, ``log_prior``, ``coords``, ``dims`` and ``include_transformed``, as in
    ``pm.to_inference_data``.
**sampler_options
    Other arguments of ``pm.sample``. Those that only steer its samplers, such as ``init`` and
    ``target_accept``, are logged as not needed. The rest are refused."""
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


def fitting_function(function: Function) -> Function:
    """Show, in the signature and the docstring, the arguments that `**shared` passes to `run`."""
    signature = inspect.signature(function)
    own = list(signature.parameters.values())[1:-1]
    *shared, others = inspect.signature(Options.of).parameters.values()
    shown = signature.replace(parameters=[*shared, *own, others])
    function.__signature__ = shown  # type: ignore[attr-defined]
    return with_shared_docs(function)


@dataclass(frozen=True)
class Job:
    """One call's model and checked arguments."""

    user_model: UserModel
    parsed: ParsedModel
    regression: Regression
    draws: int
    chains: int
    rng: np.random.Generator

    @classmethod
    def start(
        cls, user_model: UserModel, parsed: ParsedModel, regression: Regression, options: Options
    ) -> "Job":
        """Draw on the user's generator only now, so that a refused model leaves it untouched."""
        rng = arguments.generator(options.random_seed)
        options.announce()
        return cls(user_model, parsed, regression, options.draws, options.chains, rng)

    @property
    def labels(self) -> list[str]:
        return self.parsed.labels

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
    shared: Mapping[str, Any],
    multilevel: Callable[[Job, ParsedMultilevel], Draws] | None = None,
) -> compat.Result:
    """Run `method` on the model, under the arguments that every fitting function takes.

    `multilevel` runs instead if the model has hyperparameters. Without it, such a model is refused.
    """
    started = time.perf_counter()
    options = Options.of(draws, **shared)
    user_model, var_names = UserModel.of(options.model), options.var_names
    check_var_names(user_model.model, var_names)

    with working(options, options.cores or workers.default_cores()):
        parsed, needed = user_model.read(), user_model.needed(var_names)
        if isinstance(parsed, ParsedMultilevel):
            if multilevel is None:
                raise refuse_hyperparameters(parsed, "This method")
            method = partial(multilevel, parsed=parsed)  # type: ignore[call-arg]
        options.extras.check(parsed, options.draws * options.chains, needed)
        check_sizes(parsed, options.draws * options.chains, var_names)
        checksums = checksum_attrs(user_model, parsed)
        if not options.quiet:
            user_model.announce_success()
        result = method(Job.start(user_model, parsed, parsed.regression, options))
        if result.inclusion is None and has_mixture(parsed.regression):
            result = replace(
                result, inclusion=slab_probabilities(parsed.regression, result.coefficients)
            )
        attrs = {"sampling_time": time.perf_counter() - started, **user_model.attrs()}
        densities = options.extras.log_densities(parsed, result.coefficients)
        groups = label(parsed, result, needed, attrs | checksums)
    groups = user_model.finish(groups, parsed.layout, var_names)
    groups = options.extras.with_transformed(groups, parsed, result.coefficients)
    return deliver(groups | densities, user_model, options)


@contextmanager
def working(options: Options, cores: int) -> Iterator[None]:
    """Provide the threads and the progress bar."""
    with (
        compiling_quietly(options.quiet),
        progress_display(options.progressbar) as display,
        workers.running(cores, display),
    ):
        yield


def deliver(groups: Groups, user_model: UserModel, options: Options) -> compat.Result:
    """Return the groups in the form that was asked for."""
    if not options.return_inferencedata:
        return as_multitrace(groups, user_model.model)
    return compat.make_result(options.extras.relabelled(groups))
