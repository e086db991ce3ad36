"""The decorators that compile kernels, and their disk cache.

Numba's ``cache=True`` overlooks edits to the functions that a kernel calls, takes no lock and needs
a writable folder. This cache has one folder per digest of all compiled source, locks each kernel
while it is read or built, treats a damaged entry as missing, and does without a disk if it must.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from filelock import FileLock
from numba.core.caching import CompileResultCacheImpl, FunctionCache

from rbsog.runtime.target import INSTRUCTION_SET

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and pays for no reference counts.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def inline(function: Function) -> Function:
    """Compile a helper into the kernels that call it. Python cannot call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def kernel(function: Function) -> Function:
    """Compile a function for Python to call: on first use, cached on disk, free of the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    compile_or_load = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with contextlib.ExitStack() as held:
            if folder := cache_folder():
                with contextlib.suppress(OSError, NotImplementedError):  # no locks on this disk
                    folder.mkdir(parents=True, exist_ok=True)
                    held.enter_context(FileLock(folder / f"{function.__name__}.lock"))
                dispatcher._cache = _Cache(function)
            else:
                _announce()
            return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return dispatcher


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None."""
    chosen = os.environ.get("RBSOG_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (chosen, os.path.join(user, "rbsog"))):
        folder = Path(root) / f"{INSTRUCTION_SET}-{_source_digest()}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _source_digest() -> str:
    """A digest of every module that uses this package, which compiled code must."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version_info[:2]}".encode())
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source = path.read_bytes()
        if "runtime" in path.parts[-3:] or b"runtime.compiler import" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


@functools.cache
def _announce() -> None:
    folder = cache_folder()
    fate = (
        f"They are kept in {folder} for later runs."
        if folder
        else "No folder is writable: set RBSOG_CACHE_DIR to one, or every run will wait."
    )
    print(f"rbsog: compiling kernels for this CPU, up to half a minute. {fate}", file=sys.stderr)


class _Locator:
    """Numba's cache-locator protocol, pointed at `cache_folder`."""

    def get_cache_path(self) -> str:
        return str(cache_folder())

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return _source_digest()

    def get_disambiguator(self) -> str:
        return "0"

    @classmethod
    def from_function(cls, function: Any, path: str) -> "_Locator":
        return cls()


class _Entries(CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _Cache(FunctionCache):
    _impl_class = _Entries

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run its wait, no more
            super().save_overload(signature, compiled)
