"""Compiled kernels on disk. Whatever is wrong there costs a compilation, and nothing else.

Numba's own cache will not do. It watches only a kernel's own file, it trusts damaged files, and
two processes can leave its index pointing at each other's code. Here there is no index: a file is
named after all that its code depends on, holds a checksum, and is written in one step.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import time
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs

from ltvkf._core import IMPORTED_AT
from ltvkf._core.system.interrupts import uninterrupted

_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# In seconds. Another Python may still use its files, and another process still write its draft.
_OTHER_TOOLS_KEPT, _DRAFTS_KEPT = 7 * 86400, 3600


class KernelCache(NullCache):  # type: ignore[misc]
    """The files of one kernel, behind the interface that a numba dispatcher calls."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        self._function, self._options = function, options

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The kernel for these types, or None."""
        name = self._file_name(signature, context)
        for folder in _folders():
            with contextlib.suppress(Exception):
                stored = (folder / name).read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if checksum == _checksum(name, payload):
                    # Numba would first load its whole compiler, which takes half a second.
                    with uninterrupted():
                        rtsys.initialize(context)
                        return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep the kernel in the first folder that takes it."""
        if compiled.library.has_dynamic_globals:  # Addresses mean nothing to another process.
            return
        name = self._file_name(signature, compiled.target_context)
        for folder in _folders():
            with contextlib.suppress(Exception):
                payload = serialize.dumps(compiled._reduce())
                folder.mkdir(parents=True, exist_ok=True)
                _remove_stale(folder)
                _write(folder / name, _checksum(name, payload) + payload)
                return

    def _file_name(self, signature: Any, context: Any) -> str:
        function, processor = self._function, context.codegen().magic_tuple()
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        variant = digest(place, signature, self._options, settings, processor)
        return f"{function.__name__}.{_sources()}.{_tools()}.{variant}.nbc"


def holds(kernel: str) -> bool:
    """Whether a kernel of this name is on disk, for any sizes."""
    with contextlib.suppress(OSError):
        pattern = f"{kernel}.{_sources()}.{_tools()}.*.nbc"
        return any(any(folder.glob(pattern)) for folder in _folders())
    return False


def digest(*things: object) -> str:
    """A short name for these things, by their printed form."""
    return hashlib.sha256(repr(things).encode()).hexdigest()[:16]


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


@functools.cache
def _tools() -> str:
    return digest(sys.version, numba.__version__, llvmlite.__version__, np.__version__)


def _modules(folder: Traversable) -> Iterator[Traversable]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry
        elif entry.name != "__pycache__" and entry.is_dir():
            yield from _modules(entry)


@functools.cache
def _sources() -> str | None:
    """A digest of all that kernels take code or constants from; None if that cannot be known."""
    try:
        core = resources.files("ltvkf._core")
        modules = [*_modules(core / "kalman"), core / "tolerances.py"]
        contents = [hashlib.sha256(module.read_bytes()).digest() for module in modules]
        changes = [module.stat().st_mtime for module in modules if isinstance(module, Path)]
    except Exception:  # Each kind of importer fails in its own way.
        return None
    if not modules or any(IMPORTED_AT < change <= time.time() for change in changes):
        return None
    return digest(contents)


def _folders() -> list[Path]:
    """Where numba would put them. No two installations share a folder."""
    if _sources() is None:
        return []
    home = Path(__file__).absolute().parent
    own = f"ltvkf_{hashlib.sha1(os.fsencode(home), usedforsecurity=False).hexdigest()}"
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, own)]
    user = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, own)
    # Without a home folder the path begins with a literal "~".
    return [home / "__pycache__", *([user] if user.is_absolute() else [])]


def _write(path: Path, content: bytes) -> None:
    draft = path.with_name(f"{path.name}.{os.urandom(8).hex()}")
    try:
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _remove_stale(folder: Path) -> None:
    for path in folder.glob("*.nb[ci]*"):
        with contextlib.suppress(OSError):
            age = time.time() - path.stat().st_mtime
            if (
                f".{_sources()}." not in path.name
                or (f".{_tools()}." not in path.name and age > _OTHER_TOOLS_KEPT)
                or (path.suffix != ".nbc" and age > _DRAFTS_KEPT)
            ):
                path.unlink()
