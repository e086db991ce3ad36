"""Finding the callbacks of a System. OpenMM never hands one back, so each is called to answer."""

import openmm

from rbsog_openmm.evaluation.callback import Callback, found, roll_call
from rbsog_openmm.workarounds.copying import context_for

NAME = "RBSOGForce"


def is_rbsog(force: openmm.Force) -> bool:
    """Whether the force is ours: by its name or, if that was changed, by its pickle."""
    if not isinstance(force, openmm.PythonForce):
        return False
    if force.getName() == NAME:
        return True
    try:
        return b"rbsog_openmm".hex() in openmm.XmlSerializer.serialize(force)[:200]
    except openmm.OpenMMException:  # its function cannot be pickled, and ours can
        return False


def callbacks_of(system: openmm.System) -> dict[int, Callback]:
    """The callback of each RBSOG force, by the force's index."""
    return {n: _callback(force) for n, force in enumerate(system.getForces()) if is_rbsog(force)}


def _callback(force: openmm.PythonForce) -> Callback:
    if callback := found.get(int(force.this)):
        return callback
    context, present = context_for(force, 1), list[Callback]()
    context.setPositions([(0, 0, 0)])
    token = roll_call.set(present)
    try:
        context.getState(energy=True)
    finally:
        roll_call.reset(token)
    found[int(force.this)] = present[0]
    return present[0]
