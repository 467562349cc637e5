"""Module paths of earlier releases, so that what was saved or written with them still loads."""

import sys
from types import ModuleType

from pymc_binreg import _pickled
from pymc_binreg.compute import memory

_MOVED = {
    "bridge": ModuleType("pymc_binreg.bridge"),
    "bridge.build_outcome": _pickled,
    "bridge.joined_prior": _pickled,
    "core.memory": memory,  # of `TooLargeError`, which callers may catch or have pickled
}


def register() -> None:
    for path, module in _MOVED.items():
        sys.modules[f"pymc_binreg.{path}"] = module
