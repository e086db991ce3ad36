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

from rbsog_openmm.access import get_charges
from rbsog_openmm.edits.following import follow_system
from rbsog_openmm.edits.inert import idle, refusing
from rbsog_openmm.edits.updating import drop_kept_forces, follow_force, is_replaced
from rbsog_openmm.workarounds.copying import Borrower

Method = Callable[..., Any]
_building = threading.RLock()  # since a System's inert forces are changed meanwhile


@functools.cache
def watch() -> None:
    """Wrap OpenMM's methods, once for the process."""
    _wrap(openmm.Context, "__init__", _create)
    _wrap(openmm.Context, "reinitialize", _reinitialize)
    for kind in (openmm.NonbondedForce, openmm.CustomNonbondedForce):
        _wrap(kind, "updateParametersInContext", _update)
    _wrap(openmm.ConstantPotentialForce, "updateParametersInContext", _update_electrodes)
    _wrap(openmm.ConstantPotentialForce, "getCharges", _get_charges)


def _wrap(kind: type, name: str, around: Method) -> None:
    method = getattr(kind, name)

    @functools.wraps(method)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        return around(method, *arguments, **named)

    setattr(kind, name, wrapped)


def _create(method: Method, context: openmm.Context, *arguments: Any) -> None:
    system = arguments[0] if arguments else None
    if not isinstance(system, openmm.System) or isinstance(system, Borrower):
        method(context, *arguments)
        return
    with _building, idle(system, follow_system(system, context)):
        method(context, *arguments)


def _reinitialize(method: Method, context: openmm.Context, *arguments: Any, **named: Any) -> None:
    with _building, idle(system := context.getSystem(), follow_system(system, context)):
        method(context, *arguments, **named)


def _update(method: Method, force: openmm.Force, context: openmm.Context) -> None:
    followed = _is_ours(force, context)
    method(force, context)  # first, so that it refuses what it would with PME
    if followed:
        with refusing():
            follow_force(force, context)


def _update_electrodes(method: Method, force: openmm.Force, context: openmm.Context) -> None:
    if not _is_ours(force, context):
        method(force, context)
        return
    with refusing():  # OpenMM's own method would give its emptied force the charges back
        follow_force(force, context)
    drop_kept_forces(context)


def _get_charges(method: Method, force: openmm.Force, context: openmm.Context) -> Any:
    if not _is_ours(force, context):
        return method(force, context)
    charges = get_charges(context)
    return openmm.unit.Quantity(tuple(charges._value.tolist()), charges.unit)


def _is_ours(force: openmm.Force, context: Any) -> bool:
    return isinstance(context, openmm.Context) and is_replaced(force, context)
