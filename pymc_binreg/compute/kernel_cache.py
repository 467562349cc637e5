"""A disk cache from which no wrong or stale kernel can be loaded.

Numba's own numbers its files through an index, which two processes can cross, and it notices
edits to a kernel's own file only. Here each compiled form is one file, written whole, whose name
and checksum come from everything that it was compiled from.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, Any, NamedTuple

import llvmlite
import numba
import numpy as np
import scipy
from numba.core import caching, serialize, sigutils

from pymc_binreg.compute.notice import announce
from pymc_binreg.compute.sources import source_digest

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.codegen import Codegen
    from numba.core.compiler import CompileResult
    from numba.core.typing import Signature

# NumPy and SciPy work out some of the constants that are compiled in.
_TOOLS = [sys.version, *(tool.__version__ for tool in (numba, llvmlite, np, scipy))]
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML")
_CHECKSUM_BYTES = 32
_SECONDS_KEPT_UNUSED = 30 * 24 * 3600


class _Key(NamedTuple):
    """The form stands for the kernel, its argument types and the machine. Edits keep it."""

    form: str
    sources: str

    @property
    def file_name(self) -> str:
        return f"{self.form}.{self.sources[:16]}.nbc"

    def checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(repr(tuple(self)).encode() + payload).digest()


def _write(file: Path, content: bytes) -> None:
    """Write it whole or not at all."""
    partial = file.with_name(f"{uuid.uuid4().hex}.nbt")
    try:
        partial.write_bytes(content)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _prune(folder: Path, saved: _Key) -> None:
    """Remove this form's other versions, and what upgrades and renaming have left behind."""
    oldest = time.time() - _SECONDS_KEPT_UNUSED
    for file in folder.glob("*.nb[cit]"):
        is_replaced = file.name.startswith(saved.form) and file.name != saved.file_name
        with suppress(OSError):
            if is_replaced or file.stat().st_mtime < oldest:
                file.unlink()


def _definitions(kind: numba.types.Type) -> Iterator[type | FunctionType]:
    """Yield the classes and functions in an argument's type, since their code is compiled in."""
    if (defined := getattr(kind, "instance_class", None)) is not None:
        yield defined
    if isinstance(kind, numba.types.Dispatcher):
        yield kind.dispatcher.py_func
    if isinstance(kind, numba.types.BaseTuple):
        for member in kind.types:
            yield from _definitions(member)
    elif isinstance(kind, numba.types.Container | numba.types.Optional):
        yield from _definitions(getattr(kind, "dtype", None) or kind.type)


class KernelCache(caching.NullCache):
    """Any failure, of the disk or of numba's private parts, only means that a kernel is compiled.

    Its base caches nothing, so whatever a later numba calls, its own index is never consulted.
    """

    def __init__(self, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
        self._function = function
        self._options = {k: sorted(v) if isinstance(v, set) else v for k, v in options.items()}
        with suppress(Exception):  # it also chooses the folder, so `NUMBA_CACHE_DIR` works as usual
            self._packer = caching.CompileResultCacheImpl(function)

    def load_overload(self, signature: Signature, context: BaseContext) -> CompileResult | None:
        with suppress(Exception):
            context.refresh()
            if key := self._key(signature, context.codegen()):
                file = Path(self._packer.locator.get_cache_path(), key.file_name)
                content = file.read_bytes()
                if content[:_CHECKSUM_BYTES] == key.checksum(payload := content[_CHECKSUM_BYTES:]):
                    with suppress(OSError):
                        os.utime(file)  # marks it as in use
                    return self._packer.rebuild(context, pickle.loads(payload))
        announce()
        return None

    def save_overload(self, signature: Signature, compiled: CompileResult) -> None:
        with suppress(Exception):
            key = self._key(signature, compiled.codegen)
            if key and self._packer.check_cachable(compiled):
                folder = Path(self._packer.locator.get_cache_path())
                folder.mkdir(parents=True, exist_ok=True)
                payload = serialize.dumps(self._packer.reduce(compiled))
                _write(folder / key.file_name, key.checksum(payload) + payload)
                _prune(folder, key)

    def _key(self, signature: Signature, codegen: Codegen) -> _Key | None:
        kinds, function = sigutils.normalize_signature(signature)[0], self._function
        code = [function, *(item for kind in kinds for item in _definitions(kind))]
        sources = source_digest(item.__module__ for item in code)
        if sources is None or function.__closure__:  # what a closure holds is in no source
            return None
        form = (
            [(item.__module__, item.__qualname__) for item in code],
            [str(kind) for kind in kinds],
            self._options,
            codegen.magic_tuple(),
            _TOOLS,
            [str(getattr(numba.config, name, None)) for name in _SETTINGS],
        )
        digest = hashlib.sha256(repr(form).encode()).hexdigest()[:16]
        module = function.__module__.rpartition(".")[2]
        return _Key(f"{module}.{function.__name__}-{digest}", sources)
