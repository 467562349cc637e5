"""A model's dimensions and coordinates, as a result carries them."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_binreg import _compat as compat
from pymc_binreg._version import __version__
from pymc_binreg.core.errors import UnsupportedModelError, warn
from pymc_binreg.reading.coordinates import numbered, storable

SAMPLE_DIMS = ("chain", "draw")


class Labeller:
    """Builds datasets with a model's dimensions and coordinates."""

    def __init__(self, model: pm.Model) -> None:
        self._model, self._labels = model, dict[str, np.ndarray]()
        self.attrs = {
            "created_at": datetime.now(UTC).isoformat(),
            "inference_library": "pymc_binreg",
            "inference_library_version": __version__,
        }

    def dims_of(self, name: str, ndim: int) -> list[str]:
        given = [*self._model.named_vars_to_dims.get(name, ()), *[None] * ndim][:ndim]
        return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(given)]

    def distinct_dims(self, name: str, ndim: int) -> list[str]:
        """A dimension that a variable has twice keeps its name only the first time."""
        dims = self.dims_of(name, ndim)
        return [f"{name}_dim_{k}" if dim in dims[:k] else dim for k, dim in enumerate(dims)]

    def labels_by_axis(self, name: str, ndim: int) -> dict[str, np.ndarray | None]:
        labels = map(self.labels_of, self.dims_of(name, ndim))
        return dict(zip(self.distinct_dims(name, ndim), labels, strict=True))

    def labels_of(self, dim: str) -> np.ndarray | None:
        """Return a dimension's coordinates, if the model has any."""
        if dim not in self._labels and (labels := self._model.coords.get(dim)) is not None:
            self._labels[dim] = storable(labels)
        return self._labels.get(dim)

    def axes_of(self, name: str, shape: Sequence[int]) -> list[np.ndarray]:
        """Return the labels along each axis of a variable."""
        axes = map(self.labels_of, self.dims_of(name, len(shape)))
        return [
            labels if labels is not None and labels.size == length else numbered(length)
            for labels, length in zip(axes, shape, strict=True)
        ]

    def _misfit(self, name: str, dim: str, length: int) -> str | None:
        if (labels := self._model.coords.get(dim)) is None or len(labels) == length:
            return None
        return f"'{name}' has {length} entries along '{dim}', which has {len(labels)} coordinates"

    def check(self, shapes: Mapping[str, Sequence[int]]) -> None:
        """Refuse, before any work is done, variables that no result could hold."""
        for name, shape in shapes.items():
            for dim, length in zip(self.dims_of(name, len(shape)), shape, strict=True):
                if fault := self._misfit(name, dim, length):
                    raise UnsupportedModelError(f"{fault}. Give it one coordinate an entry.")
        self._check_names()

    def _check_names(self) -> None:
        """Refuse names that mean something else in a result."""
        model = self._model
        drawn = [variable.name for variable in [*model.free_RVs, *model.deterministics]]
        dims = [dim for dims in model.named_vars_to_dims.values() for dim in dims if dim]
        if reserved := [name for name in [*drawn, *dims] if name in SAMPLE_DIMS]:
            raise UnsupportedModelError(
                f"The model uses the name '{reserved[0]}', which results keep for their own "
                "dimension. Rename it."
            )
        # On PyMC 6 a result is a `DataTree`, which takes a name with a slash for a path.
        like_paths = [dim for dim in dims if "/" in str(dim)]
        if like_paths and not compat.IS_PYMC_5:
            raise UnsupportedModelError(
                f"A result cannot hold the dimension '{like_paths[0]}', because of its '/'. "
                "Rename it."
            )

    def dataset(
        self, arrays: Mapping[str, np.ndarray], leading: Sequence[str] = (), **attrs: Any
    ) -> xr.Dataset:
        variables, coords = {}, dict[str, np.ndarray]()
        for name, array in arrays.items():
            shape, dims = array.shape[len(leading) :], list(leading)
            coords |= dict(zip(leading, map(numbered, array.shape), strict=False))
            axes = zip(self.distinct_dims(name, len(shape)), self.axes_of(name, shape), strict=True)
            for axis, (dim, labels) in enumerate(axes):
                # A Deterministic's shape is known only now, too late to refuse it.
                if fault := self._misfit(name, dim, labels.size):
                    warn(f"{fault}, so that axis is numbered instead.", UserWarning)
                if fault or len(coords.get(dim, labels)) != labels.size:
                    dim = f"{name}_dim_{axis}"
                dims.append(dim := unused_name(dim, arrays))
                coords[dim] = labels
            variables[name] = tuple(dims), array
        return xr.Dataset(variables, coords, self.attrs | attrs)


def unused_name(name: str, taken: Any) -> str:
    """Return the name, with as many underscores after it as make it new."""
    return unused_name(f"{name}_", taken) if name in taken else name
