"""Standard normal draws by Box and Muller's transform, which vectorises where NumPy's does not.

For uniform u and v, √(-2 log u) times the cosine and the sine of 2πv are independent normals.
"""

import math

import numpy as np

from pymc_binreg.compute.jit import Array, lean_kernel, use_widest_vectors
from pymc_binreg.compute.vector_math import log, polynomial

# Taylor series in the square of an angle of at most a right angle.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(11))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(11))
_FEWEST = 1000  # fewer are not worth a second call


@lean_kernel
def _transform(first: Array, second: Array) -> None:
    use_widest_vectors()
    for k in range(first.size):
        radius, half = math.sqrt(abs(2.0 * log(1.0 - first[k]))), math.pi * (second[k] - 0.5)
        sine, cosine = half * polynomial(half * half, _SINE), polynomial(half * half, _COSINE)
        first[k], second[k] = radius * (1.0 - 2.0 * sine * sine), radius * 2.0 * sine * cosine


def standard_normal(rng: np.random.Generator, *shape: int) -> Array:
    """Do as `rng.standard_normal(shape)`, in about half the time."""
    if (count := math.prod(shape)) < _FEWEST:
        return rng.standard_normal(shape)
    pairs = rng.random((2, (count + 1) // 2))
    _transform(pairs[0], pairs[1])
    return pairs.reshape(-1)[:count].reshape(shape)
