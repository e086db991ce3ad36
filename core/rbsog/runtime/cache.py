"""The disk cache of compiled kernels.

Numba's ``cache=True`` overlooks edits to the functions that a kernel calls, takes no lock, needs a
writable folder and runs whatever a damaged file holds. This one keys a kernel on all the source that
its module imports, locks it while it is built, treats an entry whose checksum fails as
missing, and does without a disk if it must.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import serialize
from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile

from rbsog.runtime.target import INSTRUCTION_SET, VECTOR_BYTES

_PACKAGE = Path(__file__).parents[1]


@contextlib.contextmanager
def cached(dispatcher: Any, function: Any = None) -> Iterator[None]:
    """While in this block, the dispatcher loads or stores what it compiles, as this function's."""
    function = function or dispatcher.py_func
    with contextlib.ExitStack() as held:
        if cache_folder():
            dispatcher._cache = _Cache(function, held)
        else:
            _announce()
        yield


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None."""
    chosen = os.environ.get("RBSOG_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (chosen, os.path.join(user, "rbsog"))):
        folder = Path(root) / f"{INSTRUCTION_SET}-{8 * VECTOR_BYTES}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _digest(path: str) -> str:
    """Of a module and all that it imports of this package, directly or not."""
    digest = hashlib.sha256(f"{numba.__version__} {sys.version_info[:2]}".encode())
    paths = [Path(path)]
    for each in paths:
        source, imported = _read(each)
        digest.update(source)
        paths += [other for other in imported if other not in paths]
    return digest.hexdigest()[:16]


@functools.cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    source = path.read_bytes()
    names = dict.fromkeys(re.findall(rb"from rbsog\.([\w.]+) import", source))
    stems = [_PACKAGE.joinpath(*name.decode().split(".")) for name in names]
    files = [sorted(s.glob("*.py")) if s.is_dir() else [s.with_suffix(".py")] for s in stems]
    return source, [file for group in files for file in group]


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

    def __init__(self, function: Any) -> None:
        self._stamp = _digest(function.__code__.co_filename)

    def get_cache_path(self) -> str:
        return os.path.join(str(cache_folder()), self._stamp)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_source_stamp(self) -> str:
        return self._stamp

    def get_disambiguator(self) -> str:
        return "0"


class _Entries(CompileResultCacheImpl):
    def __init__(self, function: Any) -> None:
        """Numba's own would look for a locator, and prefer NUMBA_CACHE_LOCATOR_CLASSES to ours."""
        self._lineno, self._locator = function.__code__.co_firstlineno, _Locator(function)
        name = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
        self._filename_base = self.get_filename_base(name, getattr(sys, "abiflags", ""))


class _CheckedFiles(IndexDataCacheFile):
    def save(self, key: Any, data: Any) -> None:
        packed = serialize.dumps((key, data))
        super().save(key, (hashlib.sha256(packed).digest(), packed))

    def load(self, key: Any) -> Any:
        checksum, packed = super().load(key) or (None, b"")
        if hashlib.sha256(packed).digest() != checksum:
            return None
        stored_key, data = pickle.loads(packed)
        return data if stored_key == key else None  # a damaged index may name another entry


class _Cache(FunctionCache):
    _impl_class = _Entries

    def __init__(self, function: Any, held: contextlib.ExitStack) -> None:
        """The lock of a kernel that must be built is `held` until it is stored."""
        super().__init__(function)
        self._held, self._lock = held, Path(self._cache_path, f"{function.__name__}.lock")
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # unpickling a damaged file can raise anything
            if compiled := super().load_overload(signature, context):
                return compiled
        with contextlib.suppress(OSError, NotImplementedError):  # no locks on this disk
            self._impl.locator.ensure_cache_path()
            self._held.enter_context(FileLock(self._lock))
        try:  # another process may have built it meanwhile
            if compiled := super().load_overload(signature, context):
                return compiled
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs the next run its wait, no more
            super().save_overload(signature, compiled)
