"""Which source files can end up in a compiled kernel, and a digest of them.

Compiled code reaches a function, a class or a constant in one of three ways, and each has its rule:

- by a global name, so a module brings in all that it imports of this package, directly or not;
- by the type of an argument, such as a variant's methods, or by a closure, so every class and
  function that those mention brings in its module;
- by an operator or a method that Numba has been taught, so a module that uses `numba.extending` is
  part of every kernel.
"""

import functools
import hashlib
import inspect
import io
import os
import pickle
import re
import sys
from pathlib import Path
from typing import Any

from numba.core.dispatcher import Dispatcher

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"(?:from|import) rbsog\b([\w.]*)")
# Read along with the import, since an upgrade may replace the files while a job runs.
_TEXTS = {str(path): path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")) if path.is_file()}
_EXTENSIONS = [
    path for path, text in _TEXTS.items() if re.search(rb"numba\.extending import", text)
]


class Sources:
    """The files behind some functions and Numba types, and behind all that these refer to."""

    def __init__(self, *roots: Any) -> None:
        finder = _Definitions()
        finder.dump(roots)
        self.names = list(finder.names)
        self.files = sorted(frozenset().union(*map(_with_imports, {*finder.files, *_EXTENSIONS})))

    def digest(self) -> str:
        """A hash of the names and the files' contents, which ignores where they are installed."""
        contents = sorted(map(_digest, self.files))
        return hashlib.sha256(" ".join([*self.names, *contents]).encode()).hexdigest()

    def are_edited(self) -> bool:
        """Whether any file has changed since it was read, so that the digest may be stale."""
        return any(Path(path).read_bytes() != _text(path) for path in self.files)


class _Definitions(pickle.Pickler):
    """Walks through any object as pickle does, and notes the classes and functions in it."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.names: dict[str, None] = {}  # in order
        self.files: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Dispatcher):  # which would pickle its function out of our sight
            return tuple, (), [value.py_func]
        if inspect.ismodule(value):
            self.files.update(() if _is_library(value.__name__) else [inspect.getfile(value)])
            return tuple, ()
        if not (inspect.isclass(value) or inspect.isfunction(value)):
            return NotImplemented
        if _is_library(value.__module__):
            return NotImplemented if value is tuple else (tuple, ())
        self.names[f"{value.__module__}.{value.__qualname__}{getattr(value, '_fields', '')}"] = None
        if inspect.isfunction(value):
            self.files.add(value.__code__.co_filename)
            parts = [cell.cell_contents for cell in value.__closure__ or ()]
        else:
            self.files.add(inspect.getfile(value))
            parts = [*value.__bases__, *filter(inspect.isfunction, vars(value).values())]
            parts = [part for part in parts if not _is_library(part.__module__)]
        return tuple, (), parts  # as a state, which may refer back to the value


def _is_library(module: str) -> bool:
    """Whether a module is Python's, Numba's or NumPy's, whose versions are in the cache key."""
    top = module.partition(".")[0]
    generated = top.startswith("namedtuple_")
    return generated or top in ("numba", "llvmlite", "numpy") or top in sys.stdlib_module_names


@functools.cache
def _text(path: str) -> bytes:
    return _TEXTS[path] if path in _TEXTS else Path(path).read_bytes()


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha256(_text(path)).hexdigest()


@functools.cache
def _with_imports(path: str) -> frozenset[str]:
    """This file and all files of the package that it imports, directly or not."""
    found, waiting = {path}, [path]
    while waiting:
        new = _imports(waiting.pop()) - found
        found |= new
        waiting += new
    return frozenset(found)


@functools.cache
def _imports(path: str) -> frozenset[str]:
    return frozenset().union(*map(_files_of, _IMPORT.findall(_text(path))))


@functools.cache
def _files_of(module: bytes) -> frozenset[str]:
    """The files of a module, named by what follows "rbsog". A package gives all of its files."""
    stem = _PACKAGE.joinpath(*module.decode().split("."))
    within = f"{stem}{os.sep}", f"{stem}.py"
    return frozenset(path for path in _TEXTS if path.startswith(within))
