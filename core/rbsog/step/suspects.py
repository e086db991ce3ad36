"""A step whose forces are huge or not finite: let it stand, do it again, or say what is wrong.

Close atoms do not end a run. Their energy is large, but it is an answer, and the host may well go
on.
"""

import enum

import numpy as np

from rbsog.assembly import LARGE
from rbsog.geometry.frame import Frame
from rbsog.near.contacts import check_same_sites
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.state import NOT_FINITE, TAIL, UNCHECKED
from rbsog.step.fields import Fields
from rbsog.step.recording import RecordedStep, with_ghosts


class Verdict(enum.Enum):
    """What to do about a suspicious step: keep its results, or repeat it in one of two ways."""

    STANDS = enum.auto()
    CONTACTS = enum.auto()  # do it again, with the atoms that touch listed apart
    OVERFLOW = enum.auto()  # do it again, in double precision


def examine(
    recorded: RecordedStep, fields: Fields, frame: Frame, forces: Array, comm: Communicator
) -> Verdict:
    """Find out why a step's forces are huge or not finite. Return a verdict, or raise.

    It is collective, unless the step had no totals. Then the other ranks have gone on, and an error
    is held back until the next step's reduction.
    """
    state, near, local = frame.state, fields.near, recorded.rebuild.local
    frame, potentials = with_ghosts(frame, recorded.rebuild.tracked), recorded.assembly.potentials
    sound = (abs(forces) < LARGE / 10).all(axis=1)
    if len(potentials):
        sound &= abs(potentials) < LARGE / 10
    suspects, results = np.flatnonzero(~sound), state["results"]
    finite = not results[NOT_FINITE] and np.isfinite(results[:TAIL]).all()
    alone, touching, unlisted = comm.size > 1 and not state["wants_totals"], False, False
    with comm.deferring():
        check_same_sites(local, frame, suspects, len(potentials) > 0, finite)
        if near:
            touching, unlisted = near.find_contacts(frame, suspects)
            if not (finite or unlisted):
                near.barriers.check_inner_limits(forces, local, frame)
    if not alone:
        touching, unlisted = comm.sum(np.array([touching, unlisted], float)) > 0
        if near and (unlisted or (touching and not finite and fields.dtype is np.float32)):
            near.careful = True
            return Verdict.CONTACTS if unlisted else Verdict.OVERFLOW
        if finite:
            return Verdict.STANDS
    with comm.deferring() if alone else comm.together():
        if (wrong := np.flatnonzero(~np.isfinite(forces).all(axis=1))).size or not results[
            NOT_FINITE
        ]:
            raise ValueError(
                f"the forces overflow, first on atom {local.names[wrong[:1]].tolist()}. Check the "
                "units of the charges and Lennard-Jones parameters, and look for atoms that clash."
            )
    if not alone:
        raise ValueError(
            "the potentials overflow: check the units of the charges and of the positions"
        )
    state["reasons"] = UNCHECKED
    return Verdict.STANDS
