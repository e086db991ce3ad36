"""The disk cache of compiled kernels.

Numba's ``cache=True`` overlooks edits to the functions that a kernel calls, takes no lock, needs a
writable folder and runs whatever a damaged file holds. Here each variant of a kernel is one file,
named by a digest of all that went into it. The file appears atomically, and counts as missing if
its checksum fails. One process builds it while the others wait.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from rbsog.runtime.locks import taking_turns
from rbsog.runtime.sources import Sources
from rbsog.runtime.target import INSTRUCTION_SET, VECTOR_BYTES

_TOOLS = (
    sys.implementation.cache_tag,
    getattr(sys, "abiflags", ""),
    *(library.__version__ for library in (numba, llvmlite, np)),
    *(numba.config.OPT, numba.config.BOUNDSCHECK),
)
_CHECKSUM_BYTES = hashlib.sha256().digest_size


@contextlib.contextmanager
def cached(dispatcher: Any, function: Any) -> Iterator[None]:
    """While in this block, the dispatcher loads or stores what it compiles, as this function's."""
    with contextlib.ExitStack() as held:
        if folder := cache_folder():
            dispatcher._cache = _Entry(folder, function, dispatcher.py_func, held)
        else:
            _announce()
        yield


@functools.cache
def cache_folder() -> Path | None:
    """The first writable place for compiled kernels, or None."""
    chosen = os.environ.get("RBSOG_CACHE_DIR")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in filter(None, (chosen, os.path.join(user, "rbsog"))):
        folder = Path(root).absolute() / f"{INSTRUCTION_SET}-{8 * VECTOR_BYTES}"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@functools.cache
def _announce() -> None:
    """Tell the user, once, that kernels are being compiled."""
    folder = cache_folder()
    fate = (
        f"They are kept in {folder} for later runs."
        if folder
        else "No folder is writable: set RBSOG_CACHE_DIR to one, or every run will wait."
    )
    print(f"rbsog: compiling kernels for this CPU, up to half a minute. {fate}", file=sys.stderr)


class _Entry(NullCache):
    """The cache file of one variant of a kernel.

    Numba asks to load it and, failing that, compiles and saves it.
    """

    def __init__(
        self, folder: Path, function: Any, wrapper: Any, held: contextlib.ExitStack
    ) -> None:
        """Cache the `wrapper` that Numba compiles as `function`. Any file lock goes in `held`."""
        self._folder, self._function, self._wrapper, self._held = folder, function, wrapper, held
        self._path: Path | None = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        arguments, _ = sigutils.normalize_signature(signature)
        with contextlib.suppress(
            OSError, TypeError
        ):  # typed at a prompt, or shipped without source
            self._locate(arguments, context)
        if compiled := self._load(context):
            return compiled
        if self._path:
            with contextlib.suppress(OSError):  # the folder may be deleted at any time
                self._folder.mkdir(parents=True, exist_ok=True)
            self._held.enter_context(taking_turns(self._path.with_suffix(".lock")))
        if compiled := self._load(context):  # another process may have built it meanwhile
            return compiled
        _announce()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if not self._path or compiled.library.has_dynamic_globals:  # addresses in this process
            return
        draft = self._path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with contextlib.suppress(OSError):  # a full disk costs the next run its wait, no more
            try:
                if not self._sources.are_edited():
                    packed = _pack(compiled)
                    draft.write_bytes(self._checksum(packed) + packed)
                    draft.replace(self._path)
            finally:
                draft.unlink(missing_ok=True)

    def _locate(self, arguments: tuple[Any, ...], context: Any) -> None:
        """Name the file after the tools, the CPU, the sources and the argument types."""
        function = self._function
        self._sources = Sources(function, self._wrapper, arguments)
        captured = [cell.cell_contents for cell in function.__closure__ or ()]
        key = (
            _TOOLS,
            context.codegen().magic_tuple(),  # the CPU and its features
            self._sources.digest(),
            function.__code__.co_firstlineno,
            [str(kind) for kind in arguments],
            captured and serialize.dumps(captured),
        )
        name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        self._path = self._folder / f"{name}-{digest}.nbc"

    def _load(self, context: Any) -> Any:
        try:
            stored = self._path.read_bytes() if self._path else b""
        except OSError:
            return None
        checksum, packed = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if not stored or checksum != self._checksum(packed):
            return None
        return _unpack(packed, context)

    def _checksum(self, packed: bytes) -> bytes:
        """Hash the contents with the file's name, so that another entry's file fails too."""
        return hashlib.sha256(Path(str(self._path)).name.encode() + packed).digest()


def _pack(compiled: Any) -> bytes:
    module = compiled.library._get_module_for_linking()
    symbols = {
        s.name for s in (*module.functions, *module.global_variables) if not s.is_declaration
    }
    return serialize.dumps((symbols, compiled._reduce()))


def _unpack(packed: bytes, context: Any) -> Any:
    """Load a kernel's machine code, skipping the two slowest parts of Numba's loader.

    Those are the compiler's registries and the bitcode, which is parsed only if another kernel
    calls this one.
    """
    symbols, ((name, kind, (machine_code, bitcode)), *rest) = pickle.loads(packed)
    context.codegen()._engine._defined_symbols |= symbols
    library = name, kind, (machine_code, llvmlite.binding.parse_assembly("").as_bitcode())
    compiled = CompileResult._rebuild(context, library, *rest)
    parse = functools.partial(llvmlite.binding.parse_bitcode, bitcode)
    compiled.library._get_module_for_linking = functools.cache(parse)
    return compiled
