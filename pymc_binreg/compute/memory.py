"""Refuse a request that cannot fit in memory, before anything is allocated for it."""

import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

_ALWAYS_FITS = 1 << 27  # asking the system takes longer than a small fit


class _Hierarchy(NamedTuple):
    """A version of Linux's control groups, and the names that it gives to things."""

    controller: str  # as /proc/self/cgroup lists it
    file_system: str
    usual_mount: str
    limit: str
    usage: str
    reclaimable: str


_HIERARCHIES = [
    _Hierarchy("", "cgroup2", "/sys/fs/cgroup", "memory.max", "memory.current", "inactive_file"),
    _Hierarchy(
        "memory",
        "cgroup",
        "/sys/fs/cgroup/memory",
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file",
    ),
]


class TooLargeError(MemoryError, ValueError):
    """The request needs more memory than this process can have."""


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _group_folders(hierarchy: _Hierarchy) -> set[Path]:
    """Return the folders of this process's group and of those above it, whose limits all bind."""
    group = PurePosixPath("/")
    for line in _lines(Path("/proc/self/cgroup")):
        controllers, _, path = line.partition(":")[2].partition(":")
        if hierarchy.controller in controllers.split(","):
            group = PurePosixPath(path)
    # A container may be shown only its own branch of the tree, mounted as if it were the root.
    mounts = [("/", hierarchy.usual_mount)]
    for line in _lines(Path("/proc/self/mountinfo")):
        if f" - {hierarchy.file_system} " in line:
            branch, mount = line.split()[3:5]
            mounts.append((branch, mount))
    return {
        Path(mount, above.relative_to(branch))
        for branch, mount in mounts
        for above in [group, *group.parents]
        if above.is_relative_to(branch)
    }


def _group_allowances() -> Iterator[int]:
    for hierarchy in _HIERARCHIES:
        for folder in _group_folders(hierarchy):
            try:
                limit = int((folder / hierarchy.limit).read_text())
            except (OSError, ValueError):  # no such group, or no limit
                continue
            used = sum(map(int, _lines(folder / hierarchy.usage)))
            details = dict(line.partition(" ")[::2] for line in _lines(folder / "memory.stat"))
            yield max(limit - used + int(details.get(hierarchy.reclaimable, 0)), 0)


def available_bytes() -> float:
    """Return the least of free memory, a job's or container's allowance and the process's limit."""
    limits = [psutil.virtual_memory().available, *_group_allowances()]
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
