"""Rebuilding a stored force, inside OpenMM's loader.

That loader crashes if unpickling raises, and it never releases what it has unpickled.
"""

import ctypes
import functools
import sys
import warnings
import weakref
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import openmm

from rbsog_openmm.evaluation.callback import Callback
from rbsog_openmm.translation.storage import decode
from rbsog_openmm.workarounds.entry import entry_point, openmm_caller
from rbsog_openmm.workarounds.watching import watch


def load(stored: dict[str, Any]) -> "Loaded | Unreadable":
    """The callback of a stored force, or one that explains why it cannot be read. It never raises."""
    try:
        callback = Loaded(model := decode(stored))
        if model.origin or model.tail_follows_defaults:
            watch()
        callback.leaked = openmm_caller() is not None and _loader_leaks()
    except Exception as error:
        message = (
            f"the RBSOG force of this System cannot be read ({error}). Upgrade rbsog if a later "
            "release wrote it. Otherwise the file is damaged."
        )
        try:
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        except RuntimeWarning:  # the user has made warnings errors
            print(message, file=sys.stderr)
        return Unreadable(stored, message)
    return callback


class Loaded(Callback):
    """A callback that gives up the reference which the loader forgot, so that its engine is freed."""

    leaked = False

    @entry_point
    def __reduce__(self) -> tuple[Any, ...]:
        # The new PythonForce pickles its function as soon as it holds a reference of its own.
        if self.leaked:
            self.leaked = False
            ctypes.pythonapi.Py_DecRef(ctypes.py_object(self))
        return super().__reduce__()


@dataclass(frozen=True)
class Unreadable:
    """Raises when it is evaluated, and is saved again as it was found."""

    stored: dict[str, Any]
    message: str

    def __call__(self, state: openmm.State) -> NoReturn:
        raise ValueError(self.message)

    def __reduce__(self) -> tuple[Any, ...]:
        from rbsog_openmm import _restore  # the package imports this module

        return _restore, (self.stored,)


@functools.cache
def _loader_leaks() -> bool:
    """Ask this OpenMM, since releasing a reference that it has released too would crash."""
    openmm.XmlSerializer.clone(openmm.PythonForce(_Probe()))  # both forces are deleted at once
    return len(_Probe.alive) == 1


class _Probe:
    alive: ClassVar[weakref.WeakSet[Any]] = weakref.WeakSet()

    def __init__(self) -> None:
        self.alive.add(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Probe, ()
