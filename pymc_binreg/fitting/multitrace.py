"""The draws as PyMC's `MultiTrace`, for `return_inferencedata=False`."""

from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray


def _cannot_record(*point: Any) -> None:
    """Stand in for the function that PyMC would otherwise compile to record draws."""
    raise NotImplementedError("This trace is complete, and cannot be extended.")


def as_multitrace(groups: Mapping[str, xr.Dataset], model: pm.Model) -> MultiTrace:
    """Return the posterior and the statistics. The other groups have no place in a trace."""
    posterior = groups["posterior"]
    draws, statistics = (
        {str(name): array.values for name, array in groups[group].data_vars.items()}
        for group in ("posterior", "sample_stats")
    )
    length, chains = posterior.sizes["draw"], []
    for index in range(posterior.sizes["chain"]):
        chain = NDArray(
            model=model,
            vars=[model[name] if name in model.named_vars else pt.vector(name) for name in draws],
            fn=_cannot_record,
            var_shapes={name: values.shape[2:] for name, values in draws.items()},
            var_dtypes={name: values.dtype for name, values in draws.items()},
        )
        chain.setup(length, index, [{name: values.dtype for name, values in statistics.items()}])
        chain.samples = {name: values[index] for name, values in draws.items()}
        chain._stats = [{name: values[index] for name, values in statistics.items()}]
        chain.draw_idx = length
        chains.append(chain)
    trace = MultiTrace(chains)
    trace.report._n_draws, trace.report._n_tune = length, 0
    trace.report._t_sampling = posterior.attrs.get("sampling_time", 0.0)
    return trace
