"""Unroll a `scan` whose number of steps is fixed, whatever kinds of values it carries."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors

from pymc_binreg.compute.tape.recording import Traced
from pymc_binreg.symbolic.affine import Affine
from pymc_binreg.symbolic.curve import Curve
from pymc_binreg.symbolic.elementwise import NotReadable, Value, is_constant

OPEN_LOOP = "has a `scan` that is not a plain recursion with a fixed number of steps"

# Gives the values of some symbols, from those of the graph's inputs.
Evaluate = Callable[[Sequence[Variable], Sequence[Variable], Sequence[Value]], list[Value]]


def _entries(value: Value, count: int) -> list[Value]:
    """Return the first entries along the leading axis."""
    if is_constant(value):
        return [np.asarray(entry) for entry in value[:count]]
    return [value.gather(np.asarray(index)) for index in value.positions()[:count]]


def _stacked(entries: list[Value], symbol: Variable, evaluate: Evaluate) -> Value:
    if all(map(is_constant, entries)):
        return np.array(entries, symbol.dtype)
    if any(isinstance(entry, Affine | Curve) for entry in entries):
        stand_ins = [symbol.type() for _ in entries]
        return evaluate([pt.stack(stand_ins)], stand_ins, entries)[0]
    whole = next(entry.tape for entry in entries if isinstance(entry, Traced)).joined(entries)
    return whole.gather(whole.positions().reshape(len(entries), *entries[0].shape))


def unroll(node: Apply, inputs: Sequence[Value], evaluate: Evaluate) -> list[Value]:
    """Return a `Scan`'s outputs. As in PyTensor, a recurrent one begins with its initial values."""
    op, info, steps = node.op, node.op.info, inputs[0]
    if info.as_while or info.n_mit_mot or info.n_untraced_sit_sot or not is_constant(steps):
        raise NotReadable(OPEN_LOOP)
    sequences = [_entries(value, int(steps)) for value in op.outer_seqs(inputs)]
    initial = zip([*op.outer_mitsot(inputs), *op.outer_sitsot(inputs)], info.tap_array, strict=True)
    histories = [_entries(value, -min(taps)) for value, taps in initial]
    histories += [[] for _ in range(info.n_nit_sot)]
    for step in range(int(steps)):
        given = [
            *(sequence[step] for sequence in sequences),
            *(histories[k][tap] for k, taps in enumerate(info.tap_array) for tap in taps),
            *op.outer_non_seqs(inputs),
        ]
        for k, value in enumerate(evaluate(op.inner_outputs, op.inner_inputs, given)):
            histories[k].append(value)
    return [_stacked(*pair, evaluate) for pair in zip(histories, op.inner_outputs, strict=True)]


def varying_steps(node: Apply, varying: Sequence[Variable]) -> list[tuple[Apply, list[Variable]]]:
    """Return the steps inside a `Scan`, each with its inputs that follow these outer ones."""
    op = node.op
    inner = [*op.inner_seqs(op.inner_inputs), *op.inner_non_seqs(op.inner_inputs)]
    outer = [*op.outer_seqs(node.inputs), *op.outer_non_seqs(node.inputs)]
    roots = set(op.inner_inputs) - {
        a for a, b in zip(inner, outer, strict=True) if b not in varying
    }
    return [
        (step, [symbol for symbol in step.inputs if not roots.isdisjoint(ancestors([symbol]))])
        for step in {symbol.owner for symbol in ancestors(op.inner_outputs) if symbol.owner}
    ]
