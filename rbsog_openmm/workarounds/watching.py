"""Noticing edits of the inert forces.

OpenMM reads a System's forces at three moments: when it makes a Context, when it reinitializes one,
and in `updateParametersInContext`. It tells no other force of them. So once a System needs it, those
methods are wrapped, and RBSOG reads at the same moments. Other Systems pass straight through.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import openmm

from rbsog_openmm.edits.following import follow_force, follow_system, is_inert
from rbsog_openmm.edits.inert import refusing, without_lists
from rbsog_openmm.workarounds.copying import Borrower

Method = Callable[..., None]
_building = threading.RLock()  # since a System's inert forces are changed meanwhile


@functools.cache
def watch() -> None:
    _wrap(openmm.Context, "__init__", _create)
    _wrap(openmm.Context, "reinitialize", _reinitialize)
    for kind in (openmm.NonbondedForce, openmm.CustomNonbondedForce):
        _wrap(kind, "updateParametersInContext", _update)


def _wrap(kind: type, name: str, around: Method) -> None:
    method = getattr(kind, name)

    @functools.wraps(method)
    def wrapped(*arguments: Any, **named: Any) -> None:
        around(method, *arguments, **named)

    setattr(kind, name, wrapped)


def _create(method: Method, context: openmm.Context, *arguments: Any) -> None:
    system = arguments[0] if arguments else None
    if not isinstance(system, openmm.System) or isinstance(system, Borrower):
        method(context, *arguments)
        return
    with _building, without_lists(system, follow_system(system, context)):
        method(context, *arguments)


def _reinitialize(method: Method, context: openmm.Context, *arguments: Any, **named: Any) -> None:
    with _building, without_lists(system := context.getSystem(), follow_system(system, context)):
        method(context, *arguments, **named)


def _update(method: Method, force: openmm.Force, context: openmm.Context) -> None:
    followed = isinstance(context, openmm.Context) and is_inert(force, context)
    method(force, context)  # first, so that it refuses what it would with PME
    if followed:
        with refusing():
            follow_force(force, context)
