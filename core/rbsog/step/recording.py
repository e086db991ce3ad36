"""One step, recorded as a program: from the host's positions to its forces, with all messages."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from rbsog.assembly import Assembly
from rbsog.far.corrections import adding_uniform_terms, correcting, summing_moments
from rbsog.far.way import FarStages, Sampling
from rbsog.geometry.frame import Frame
from rbsog.geometry.tracking import FOUND, Tracked, follow_atoms
from rbsog.near.local_atoms import LocalAtoms
from rbsog.result import FROM_VOIGT, Request, Result
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Job, Program, Stage, parallel, serial, side_by_side, timed
from rbsog.state import DIPOLE, ENERGY, MODULUS, SECOND, TAIL, State, clock_of, word_of
from rbsog.step.expiry import (
    HEADER,
    Limits,
    begin_step,
    finish_step,
    heed_reasons,
    judge_results,
    post_reasons,
)
from rbsog.step.fields import FarTerms, Fields
from rbsog.step.partition import Partition
from rbsog.units import NEUTRAL

_INTO_THE_VACUUM = 2.0  # angstrom that a slab may spread before its vacuum is measured again
_NO_WORDS = np.zeros(1, np.int64)


class Rebuild(NamedTuple):
    """The atoms and the arrays that last from one rebuild of the pair lists to the next."""

    local: LocalAtoms
    tracked: Tracked
    inverse: Array  # of the cell then
    forces: Array | None  # of the owned atoms and the ghosts, if the partition keeps them


def beginning(state: State, weight: int = 0) -> Job:
    """The serial job with which a step starts."""
    return begin_step(state, weight, np.empty((3, 3)), np.empty((4, 3, 3)))


class RecordedStep:
    """A whole step as one compiled `program`, for one kind of request.

    It is run again and again, until it stops with a reason of `step.expiry`.
    """

    def __init__(
        self,
        request: Request,
        fields: Fields,
        far: FarTerms,
        rebuild: Rebuild,
        frame: Frame,
        partition: Partition,
        comm: Communicator,
        lockstep: bool,
    ) -> None:
        self.request, self.far, self.rebuild, self.frame = request, far, rebuild, frame
        self._fields, self._comm, state, local = fields, comm, frame.state, rebuild.local
        self.assembly = assembly = Assembly(
            state, len(local.names), request, frame.threads, fields.dtype
        )
        ways = [*far.dispersion, *filter(None, [far.coulomb])]  # the last alone may vary in length
        self._message = np.zeros(HEADER + sum(way.room for way in ways))
        self._found, self._moments = np.zeros((frame.threads, FOUND)), np.zeros((frame.threads, 16))
        self._limits = self._limits_of(fields)

        start, parts = HEADER, [FarStages([], [])]
        for way in ways:
            parts.append(
                way.record(assembly, self._message[start : start + way.room], way is far.coulomb)
            )
            start += way.room
        before, after = (
            [stage for part in side for stage in part] for side in zip(*parts, strict=True)
        )
        before, after = (timed(stages, clock_of(state, "far")) for stages in (before, after))
        near = (
            fields.near.record(assembly, with_ghosts(frame, rebuild.tracked)) if fields.near else []
        )
        ghosts = local.halo.filling(rebuild.tracked)
        monitoring = (
            fields.near.barriers.monitoring(state, rebuild.tracked.charges) if fields.near else []
        )
        fixed, used = (start - ways[-1].room, ways[-1].used) if ways else (HEADER, _NO_WORDS)

        stages = [
            *timed(
                self._reading(partition, 0 if lockstep else _weight_of(comm)),
                clock_of(state, "list"),
            ),
            # Ranks that might ask for different steps must agree before they send anything else.
            serial(*([] if lockstep else self._agreeing(HEADER, _NO_WORDS))),
            serial(*ghosts.start),
            *before,
            serial(*ghosts.wait, *monitoring, *self._agreeing(fixed, used)),
            # Ranks do the far field first, while the reduction still has them in step.
            *(side_by_side(after, near) if comm.size == 1 else [*after, *near]),
            *self._concluding(partition),
        ]
        self.program = Program(
            stages, frame.threads, word_of(state, "status"), clock_of(state, "other")
        )

    def sampling(self) -> Sampling:
        """What the far field summed in the last run."""
        return self.far.coulomb.sampling() if self.far.coulomb else Sampling()

    def result(self, step: int, forces: Array) -> Result:
        """The result of the last run, given its forces. It shares no array with the next."""
        results = self.frame.state["results"]
        energy, short_range, tail = results[ENERGY : TAIL + 1].tolist()
        dipole = self.frame.state["moments"][DIPOLE:SECOND].copy() if self.request.dipole else None
        noise, exact, modes, acceptance = self.sampling()
        per_atom = self.assembly.per_atom_results(self.rebuild.local.owned)
        head = energy, forces, results[FROM_VOIGT], noise, exact, step, modes, acceptance, dipole
        return Result(*head, **per_atom, short_range_energy=short_range, tail_energy=tail)

    def _reading(self, partition: Partition, weight: int) -> list[Stage]:
        """The first stages: read the cell and the atoms, and sum the charges' moments."""
        frame, around = self.frame, self.far.surroundings
        following = [follow_atoms(frame.state, self.rebuild.tracked, self._found)]
        if around.needs_moments or self.request.dipole:
            following.append(summing_moments(frame, around, self._moments))
        first = serial(*partition.reading(frame.state), beginning(frame.state, weight))
        return [first, parallel(*following, *self.assembly.clearing())]

    def _agreeing(self, fixed: int, used: Array) -> list[Job]:
        """The reduction's jobs, which sum the `fixed` part and the `used` one, and may stop."""
        state = self.frame.state
        limits = self._limits
        message = self._message
        length = np.array([0, fixed])
        return [
            post_reasons(state, limits, self._found, self._moments, used, message, length),
            *self._comm.summing(message, length),
            heed_reasons(state, limits, message),
        ]

    def _concluding(self, partition: Partition) -> list[Stage]:
        """The last stages: add up the terms, send the ghosts' forces home, and sum the totals."""
        assembly, far, state, comm = self.assembly, self.far, self.frame.state, self._comm
        correction = correcting(assembly, self.frame, far.surroundings, far.fixed)
        halo, forces, returning = self.rebuild.local.halo, self.rebuild.forces, []
        if forces is not None:
            returning += halo.sending_home(forces, self._fields.dtype)
        if assembly.with_potentials:
            returning += halo.sending_home(assembly.potentials.reshape(-1, 1), float)
        if assembly.per_atom:
            returning += halo.sending_home(assembly.tallies, float)
        totals = [
            job.when(word_of(state, "wants_totals")) for job in comm.summing(state["results"])
        ]
        uniform = adding_uniform_terms(state, far.surroundings, far.fixed, comm.size)
        return [
            parallel(assembly.assembling(), *correction),
            serial(*returning, assembly.adding_up(), uniform, *totals, judge_results(state)),
            serial(*partition.writing(state, forces), finish_step(state)),
        ]

    def _limits_of(self, fields: Fields) -> Limits:
        boundary = fields.settings.boundary
        return Limits(
            atoms=self.rebuild.local.owned,
            inverse=self.rebuild.inverse,
            lists=np.array(fields.near.lifetimes() if fields.near else [], float).reshape(-1, 4),
            move=_INTO_THE_VACUUM if boundary == "slab" else math.inf,
            edge=fields.longest_edge,
            net_charge=NEUTRAL if boundary == "spherical" else math.inf,
            ways=self.far.validity,
        )


def with_ghosts(frame: Frame, tracked: Tracked) -> Frame:
    """The frame of the owned atoms, extended by their ghosts."""
    return frame._replace(
        fractional=tracked.fractional, positions=tracked.positions, charges=tracked.charges
    )


def _weight_of(comm: Communicator) -> int:
    """A random number for each rank, such that they add up to zero."""
    own, following = (zlib.crc32(b"%d" % (rank % comm.size)) for rank in (comm.rank, comm.rank + 1))
    return (own - following) % MODULUS
