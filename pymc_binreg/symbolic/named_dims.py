"""Models written with `pymc.dims`. A tensor's value has its axes in the order of its type's."""

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.rewriting.utils import rewrite_graph

CONVERSIONS = frozenset(["XTensorFromTensor", "TensorFromXTensor", "Rename"])


def has_named_dims(op: Op) -> bool:
    return type(op).__module__.startswith("pytensor.xtensor")


def lower(node: Apply) -> tuple[list[Variable], list[Variable]]:
    """Return stand-ins for a node's inputs, and its outputs as plain tensors made from them."""
    from pytensor.xtensor.basic import tensor_from_xtensor, xtensor_from_tensor

    stand_ins, inputs = [], []
    for item in node.inputs:
        if hasattr(item.type, "dims") and not isinstance(item, Constant):
            stand_ins.append(pt.tensor(dtype=item.type.dtype, shape=item.type.shape))
            inputs.append(xtensor_from_tensor(stand_ins[-1], item.type.dims))
        else:
            keep = isinstance(item, Constant) or not isinstance(item.type, pt.TensorType)
            stand_ins.append(item if keep else item.type())
            inputs.append(stand_ins[-1])
    outputs = [tensor_from_xtensor(output) for output in node.op.make_node(*inputs).outputs]
    return stand_ins, rewrite_graph(outputs, include=("lower_xtensor",))
