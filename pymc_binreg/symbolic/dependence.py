"""Follow a tape to find which one element of a source each traced element depends on.

A label is that element's number, or else `NONE` or `MANY`. A step without a rule gives `MANY`.
"""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np

from pymc_binreg.compute.jit import Indices
from pymc_binreg.symbolic.op_identity import op_name
from pymc_binreg.symbolic.operations import CHECKING, REARRANGING, WRITING
from pymc_binreg.symbolic.tape import Traced, in_order

NONE, MANY = -1, -2
# A conjunction of conditions on one element each. As a check it only bounds each one's support.
_EACH = -3
_COPYING = REARRANGING | {"MakeVector"}
_PASSING_NAN_ON = WRITING | {"Join", "Sum", "Prod", "Mean", "CumOp", "Dot"}


def _union(left: Indices, right: Indices) -> Indices:
    return np.where(left == NONE, right, np.where((right == NONE) | (right == left), left, MANY))


def _by_nan(step: Traced, labels: Sequence[Indices]) -> Indices | None:
    """Put NaN in the elements that have each value of each bit, and see where it comes out.

    Return None for a step that does not pass NaN on.
    """
    bits = np.arange(int(max(own.max(initial=1) for own in labels)).bit_length())
    probes = []
    for own in labels:
        is_set = (own.ravel() >> bits[:, None]) & 1 == 1
        is_hit = (np.vstack([is_set, ~is_set]) & (own.ravel() >= 0)) | (own.ravel() < NONE)
        is_hit = np.vstack([is_hit, np.ones(own.size, bool)])
        probes.append(np.where(is_hit, np.nan, 1.0).reshape(len(is_hit), *own.shape[1:]))
    assert step.function is not None
    with np.errstate(all="ignore"):
        found = step.function(*(probes.pop(0) if isinstance(x, Traced) else x for x in step.inputs))
    is_nan = np.isnan(found).reshape(len(found), step.size)
    if not is_nan[-1].any():
        return None
    ones, zeros = np.split(is_nan[:-1], 2)
    label = np.where((ones | zeros).any(axis=0), (1 << bits) @ ones, NONE)
    return np.where((ones & zeros).any(axis=0), MANY, label).reshape(step.example.shape)


def _label(step: Traced, labels: Sequence[Indices]) -> Indices | int:
    if all(np.all(own == NONE) for own in labels):
        return NONE
    name = "" if step.node is None else op_name(step.node.op)
    are_separate = not any(np.any(own == MANY) for own in labels)
    if name in CHECKING:
        is_traced = isinstance(step.inputs[0], Traced)
        return (labels[0] if is_traced else NONE) if are_separate else MANY
    is_and = name == "Elemwise" and op_name(step.node.op.scalar_op) == "AND"
    has_conjunction = any(np.any(own == _EACH) for own in labels)
    if name == "All" or (has_conjunction and (is_and or name in _COPYING)):
        return _EACH if are_separate else MANY
    if has_conjunction:
        return MANY
    if name == "Elemwise":
        return reduce(_union, labels)
    is_float = all(x.example.dtype.kind == "f" for x in step.inputs if isinstance(x, Traced))
    moves_indices = any(isinstance(x, Traced) for x in step.inputs[1:]) and name in REARRANGING
    if (
        not name
        or (name in _COPYING and not moves_indices)
        or (name in _PASSING_NAN_ON and is_float)
    ):
        if (found := _by_nan(step, labels)) is not None:
            return found
    # The steps that the readers add themselves either pass NaN on or compare elementwise.
    is_comparison = not name and len(labels) == 1 and labels[0].shape == step.example.shape
    return labels[0] if is_comparison else MANY


def sole_sources(sources: Mapping[Traced, Indices], outputs: Sequence[Traced]) -> list[Indices]:
    """Return flat labels for each output, given those of the tensors that it was recorded from."""
    known = {item: labels.reshape(item.example.shape) for item, labels in sources.items()}
    for step in in_order(sources, outputs):
        found = _label(step, [known[x] for x in step.inputs if isinstance(x, Traced)])
        known[step] = np.broadcast_to(found, step.example.shape)
    return [np.where(known[item] == _EACH, MANY, known[item]).ravel() for item in outputs]
