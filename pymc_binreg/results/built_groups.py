"""The group effects in the result of a built model, with fresh ones for levels that are new."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from pymc_binreg.compute import memory
from pymc_binreg.compute.jit import Array, Indices
from pymc_binreg.core.product_design import Matrix, to_dense
from pymc_binreg.reading.multilevel.chosen_effects import is_centre
from pymc_binreg.reading.multilevel.natural import pick_columns
from pymc_binreg.reading.multilevel.redrawing import Levels
from pymc_binreg.results.stored import draws_of
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.features import as_sparse
from pymc_binreg.tables.coding import Coding
from pymc_binreg.tables.groups import Group


def _draws(posterior: xr.Dataset, name: str, axes: Mapping[str, np.ndarray]) -> Array:
    """Return one row a draw."""
    values = draws_of(posterior, name, axes, tuple(labels.size for labels in axes.values()))
    return values.reshape(values.shape[0] * values.shape[1], -1)


def _fresh_effects(
    posterior: xr.Dataset, group: Group, count: int, rng: np.random.Generator
) -> Array:
    sd = _draws(posterior, f"sd_{group.name}", dict(list(group.axes.items())[1:]))
    memory.require(
        2 * sd.size * count,
        f"Fresh effects for {count:,} new levels",
        "Predict fewer rows at a time.",
    )
    effects = rng.standard_normal((len(sd), count, sd.shape[1]))
    if group.slopes:
        correlations = np.tile(np.eye(sd.shape[1]), (len(sd), 1, 1))
        above, below = np.triu_indices(sd.shape[1], 1)
        correlations[:, below, above] = _draws(posterior, f"corr_{group.name}", group.pairs)
        # Unlike a Cholesky factor, this root exists where a correlation has rounded to one.
        values, vectors = np.linalg.eigh(correlations)
        effects = effects @ (vectors * np.sqrt(values.clip(0.0))[:, None]) @ vectors.mT
    return effects * sd[:, None]


@dataclass(frozen=True)
class GroupFeatures:
    """The draws of the coefficients, and then those of each group's effects, side by side."""

    blocks: list[Array]
    posterior: xr.Dataset
    groups: Sequence[Group]

    def __call__(self, wanted: Indices) -> Array:
        return pick_columns(self.blocks, wanted)

    def redraw(self, chosen: Levels, rng: np.random.Generator) -> None:
        """Replace some fitted levels' effects by fresh ones. The result is left as it is."""
        for factor, levels in chosen:
            k = [group.name for group in self.groups].index(factor.name)
            effects = self.blocks[k + 1].reshape(len(self.blocks[0]), factor.n_levels, -1).copy()
            effects[:, levels] = _fresh_effects(self.posterior, self.groups[k], levels.size, rng)
            self.blocks[k + 1] = effects


def with_group_effects(
    common: Affine,
    coefficients: Array,
    posterior: xr.Dataset,
    coding: Coding,
    matrix: Matrix,
    indices: Sequence[Indices],
    rng: np.random.Generator | None,
) -> tuple[Affine, GroupFeatures]:
    """Add the effects of each row's levels to a predictor. Without `rng`, no level may be new."""
    names = [column.name for column in coding.coded_columns]
    blocks, designs = [coefficients.reshape(-1, coefficients.shape[-1])], [as_sparse(common)]
    for group, index in zip(coding.groups, indices, strict=True):
        count, width = len(group.levels), 1 + len(group.slopes)
        blocks.append(_draws(posterior, f"u_{group.name}", group.axes))
        has_effect = ~is_centre(index)[:, None]
        new, places = np.unique(index[index >= count], return_inverse=True)
        if new.size:
            if rng is None:
                raise ValueError(f"The result's '{group.index_name}' is beyond its levels.")
            blocks.append(_fresh_effects(posterior, group, new.size, rng))
            index = index.copy()
            index[index >= count] = count + places
        slopes = to_dense(matrix[:, [names.index(name) for name in group.slopes]])
        values = (has_effect * np.column_stack([np.ones(index.size), slopes])).ravel()
        columns = (width * index[:, None] + np.arange(width)).ravel()
        entries = values, columns, width * np.arange(index.size + 1)
        designs.append(sparse.csr_array(entries, (index.size, width * (count + new.size))))
    design = sparse.hstack(designs, "csr")
    return Affine(common.constant, design.shape[1], design), GroupFeatures(
        blocks, posterior, coding.groups
    )
