"""The arguments that all fitting functions share, as their signatures and docstrings show them."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from pymc_binreg.fitting.options import Options

Function = TypeVar("Function", bound=Callable[..., Any])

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
    *shared, others = inspect.signature(Options).parameters.values()
    shown = signature.replace(parameters=[*shared, *own, others])
    function.__signature__ = shown  # type: ignore[attr-defined]
    return with_shared_docs(function)
