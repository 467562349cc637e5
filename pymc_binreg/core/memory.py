"""Refuse a request that cannot fit in memory, before anything is allocated for it."""

import sys
from pathlib import Path

import psutil

_ALWAYS_FITS = 1 << 27  # asking the system takes longer than a small fit
_CONTROL_GROUPS = [
    ("memory.max", "memory.current", "memory.stat"),
    ("memory/memory.limit_in_bytes", "memory/memory.usage_in_bytes", "memory/memory.stat"),
]


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than this process can have."""


def available_bytes() -> float:
    """Return the least of free memory, a container's allowance and the process's own limit."""
    limits = [psutil.virtual_memory().available]
    for files in _CONTROL_GROUPS:
        try:
            limit, used, details = (Path("/sys/fs/cgroup", name).read_text() for name in files)
            cached = dict(map(str.split, details.splitlines())).get("inactive_file", 0)
            limits.append(int(limit) - int(used) + int(cached))
        except (OSError, ValueError):  # no such group, or no limit
            continue
    if sys.platform == "linux":
        process = psutil.Process()
        usage = process.memory_info()
        for kind, used_bytes in [(psutil.RLIMIT_AS, usage.vms), (psutil.RLIMIT_DATA, usage.data)]:
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(cap - used_bytes)
    return min(limits)


def require(n_numbers: float, purpose: str, remedy: str) -> None:
    """Raise unless there is room for this many double-precision numbers."""
    needed = 8.0 * n_numbers
    if needed > _ALWAYS_FITS and needed > (available := available_bytes()):
        raise TooLargeError(
            f"{purpose} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB are available. {remedy}"
        )
