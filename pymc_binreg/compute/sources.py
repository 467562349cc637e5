"""A digest of the package's source code that some modules can reach through their imports."""

import hashlib
import os
import re
import sys
from collections.abc import Iterable
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import NamedTuple

_PACKAGE = __name__.partition(".")[0]
# Parsing the files would take ten times as long. A false match can only add a file.
_IMPORT = re.compile(
    r"^[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?import\b[ \t]*(\([^)]*\)|(?:\\\r?\n|.)*)", re.MULTILINE
)


class _File(NamedTuple):
    path: str
    package: str
    version: tuple[int, ...] | None


def _version(path: str) -> tuple[int, ...] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_mtime_ns, found.st_ctime_ns, found.st_size


def _list_files() -> dict[str, _File]:
    files, root = {}, sys.modules[_PACKAGE].__path__[0]
    for folder, subfolders, names in os.walk(root):
        subfolders[:] = [name for name in subfolders if name != "__pycache__"]
        package = _PACKAGE + folder.removeprefix(root).replace(os.sep, ".")
        for name in names:
            if name.endswith(".py"):
                module, path = f"{package}.{name[:-3]}", os.path.join(folder, name)
                files[module.removesuffix(".__init__")] = _File(path, package, _version(path))
    return files


# Listed at import: a file that changes later is no longer the code that this process runs.
_FILES = _list_files()


@cache
def _read(module: str) -> tuple[bytes, frozenset[str]]:
    """Return a module's digest, and the modules of the package that it imports."""
    file = _FILES[module]
    source = Path(file.path).read_bytes()
    imported = set()
    for base, listed in _IMPORT.findall(re.sub("#.*", "", source.decode(errors="replace"))):
        names = re.findall(r"[\w.]+", listed)
        if base:
            base = resolve_name(base, file.package)
            names = [base, *(f"{base}.{name}" for name in names)]
        imported.update(names)
    return hashlib.sha256(source).digest(), frozenset(imported & _FILES.keys())


def source_digest(modules: Iterable[str]) -> str | None:
    """Return None if the code cannot be known: it is not the package's, or has been edited."""
    waiting, digests = list(modules), {}
    while waiting:
        if (module := waiting.pop()) in digests:
            continue
        if (file := _FILES.get(module)) is None:
            return None
        try:
            digests[module], imported = _read(module)
        except (OSError, ImportError):
            return None
        if _version(file.path) != file.version:
            return None
        waiting += imported
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()
