"""Tell the operations whose meaning is known from a user's that are only called the same."""

from collections.abc import Callable

from pytensor.graph.op import Op

_KNOWN_PACKAGES = frozenset(["pytensor", "pymc", "pymc_binreg"])


def is_known(definition: Callable) -> bool:
    """Say whether a class or a function is a library's own. A user's subclass is not."""
    return str(definition.__module__).partition(".")[0] in _KNOWN_PACKAGES


def op_name(op: Op) -> str:
    """Return the name of an operation's class, or "" if a user defined it."""
    return type(op).__name__ if is_known(type(op)) else ""


def step_name(op: Op) -> str:
    """Do as `op_name`, but name what an elementwise or batched operation applies."""
    return op_name(getattr(op, "scalar_op", getattr(op, "core_op", op))) if op_name(op) else ""
