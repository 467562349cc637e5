"""Go through rows in blocks, so that no array of draws by rows is ever held whole."""

from collections.abc import Callable

import numpy as np

from pymc_binreg.compute import workers
from pymc_binreg.compute.jit import Array
from pymc_binreg.symbolic.affine import Affine

_PREDICTORS_AT_ONCE = 1 << 18


def by_blocks(summarise: Callable[[slice, Array], Array], predictor: Affine, draws: Array) -> Array:
    """Join `summarise(rows, predictors)` over blocks, where `predictors` has one column a draw."""
    design, offset = predictor.design(), predictor.constant.ravel()
    points = draws.reshape(-1, draws.shape[-1])
    stride = max(1, _PREDICTORS_AT_ONCE // len(points))

    def one(start: int) -> Array:
        rows = slice(start, start + stride)
        workers.advance()
        return summarise(
            rows, np.add(design.take(rows).predict(points).T, offset[rows, None], order="C")
        )

    with workers.running(workers.default_cores()):
        return np.hstack(workers.share(one, range(0, max(offset.size, 1), stride)))
