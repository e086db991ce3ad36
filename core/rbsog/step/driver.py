"""The driver runs a recorded step and, if that stops, rebuilds whatever has expired."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import ChargeTotals, Frame
from rbsog.geometry.tracking import FOUND, HAS_JUMPED, LOST, Tracker, check_extent, follow_atoms
from rbsog.geometry.vacuum import gather_slab, vacuum_warning
from rbsog.near.layout import Layout, choose_layout, for_empty_space
from rbsog.near.skin import outer_skin
from rbsog.result import Request, Result
from rbsog.runtime.communicator import Communicator, Exchange
from rbsog.runtime.cpus import default_threads, useful_threads
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.moments import moments
from rbsog.runtime.threads import Program, rest, serial, wake
from rbsog.settings import Settings
from rbsog.split import Split, screened_split, solve_split
from rbsog.state import (
    BARRIERS_MOVED,
    CLOCKS,
    GRID_EXPIRED,
    JUMPED,
    LISTS_EXPIRED,
    NOISY_BATCH,
    PLAN_EXPIRED,
    SUSPICIOUS,
    UNCHECKED,
    new_state,
    step_word,
)
from rbsog.step.expiry import MOST_SQUARE_CHARGE, abstention, status_in
from rbsog.step.fields import Fields
from rbsog.step.partition import Call, Partition
from rbsog.step.recording import Rebuild, RecordedStep, beginning, with_ghosts
from rbsog.step.suspects import Verdict, examine
from rbsog.summary import Summary
from rbsog.units import NEUTRAL

Read = Callable[[], Call]  # checks the host's input, and returns it
Wanted = tuple[bool, bool, bool, bool]  # a `Request` without its step

_DISAGREE = "the ranks differ in the cell, in their arrays or in the arguments of compute()"
_ATTEMPTS = 20  # at one step. Each reason to stop needs one, so only a fault of ours uses them up.
_DOUBLE = np.dtype(np.float64)
_NO_GHOSTS = Exchange([], [])


class Driver:
    """Runs the steps of one system, on one rank or many, and owns all that outlives a step.

    `step.expiry` lists what it keeps, and for how long.
    """

    def __init__(
        self,
        settings: Settings,
        comm: Communicator,
        screening: float | None = None,
        in_lockstep: bool = False,
    ) -> None:
        """With Ewald's `screening` g, in 1 / angstrom, sum only erf(g r) / r.

        The host then has the rest. Ranks that are `in_lockstep` are known to ask for the same
        steps, which saves a reduction.
        """
        self.in_lockstep = in_lockstep and comm.size > 1
        self.settings = dataclasses.replace(settings, part="far") if screening else settings
        self.comm, self.state, self._screening = comm, new_state(), screening
        self.state["wants_totals"] = True
        self.cell: Cell | None = None  # the last that Python has seen, whose basis is kept
        self.next_step, self.forces = 0, np.empty((0, 3))
        self._most_threads = settings.threads or (default_threads() if comm.size == 1 else 1)
        self._threads, self._has_batches = 1, isinstance(settings.P, int)
        self._fields: Fields | None = None
        self._laid_out_for = 0.0  # the volume
        self._skin, self._rebuilt_at = (
            0.0,
            0,
        )  # of the last rebuild: in angstrom, and in evaluations
        self._tracker: Tracker | None = None
        self._rebuild: Rebuild | None = None
        self._recorded: dict[Wanted, RecordedStep] = {}
        self._last: tuple[RecordedStep, Fields] | None = None
        self._exchanged = self._has_new_parameters = self._vacuum_is_thin = self._overflowed = False

    def take(
        self, partition: Partition, *, exchanged: bool = False, rejoined: bool = False
    ) -> None:
        """Use a new partition, with its atoms and interactions, from the next step on.

        `exchanged` says that atoms have changed ranks within the same configuration. `rejoined`
        says that the pairs link other molecules, which must be made whole again.
        """
        self._partition, self._has_new_parameters, self._recorded = partition, True, {}
        if exchanged or rejoined:
            self._tracker, self._rebuild, self._exchanged = None, None, True

    def wake(self) -> None:
        """Wake the worker threads, because a step is coming."""
        if self._threads > 1:
            wake()

    def compute(
        self,
        read: Read,
        positions: Any,
        cell: Any,
        charges: Any,
        step: Any,
        wanted: Wanted,
        fingerprint: int = 0,
    ) -> Result:
        """Evaluate `positions` (atoms, 3) and `charges` (atoms,) in the `cell` (3, 3).

        Contiguous float64 arrays go straight to the recorded step. `read` checks and converts the
        input, and is called only for any other, or if the step stops. The ranks must also agree on
        the `fingerprint`.
        """
        self.wake()
        self.state["fingerprint"] = (
            fingerprint + wanted[0] + 2 * wanted[1] + 4 * wanted[2] + 8 * wanted[3]
        )
        number = self.next_step if step is None else step
        if not (ready := self._accept(positions, cell, charges, number)) and self._recorded:
            try:
                call = read()  # which lives until the step has ended
                number = call.request.step
                ready = self._accept(call.positions, call.cell.given, call.charges, number)
            except Exception:  # it will be raised again, on every rank
                ready = False
        recorded, number = self.step(read, number, wanted, ready)
        if recorded.rebuild.forces is None:
            return recorded.result(number, self.forces)
        return recorded.result(number, self._partition.forces_of(self.forces))

    def step(
        self,
        read: Read,
        number: int,
        wanted: Wanted,
        ready: bool = True,
        renew: Callable[[bool], None] | None = None,
        stopped: bool = False,
    ) -> tuple[RecordedStep, int]:
        """Take the step whose input the state points to. Return it and its number.

        Unless it is `ready`, the input comes from `read`. Before Python reads a host's atoms it
        calls `renew`, which may `take` new ones, and is told whether a rebuild is due anyway.
        `stopped` says that the host has run the `plain_step` itself, and that it stopped.
        """
        if wanted[0] and not self._has_batches:
            wanted = False, *wanted[1:]
        try:
            recorded = self._recorded.get(wanted) if ready else None
            if stopped:
                status = int(self.state["status"]) or UNCHECKED
            else:
                status = self._run(recorded) if recorded else self._abstain()
            if status or not recorded:
                recorded, number = self._persevere(status, recorded, read, number, wanted, renew)
        finally:
            if self._threads > 1:
                rest()
        assert self._fields is not None
        self._last, self.next_step = (recorded, self._fields), number + 1
        return recorded, number

    def plain_step(self) -> RecordedStep | None:
        """The step that gives forces and totals alone, if it is recorded."""
        return self._recorded.get((False, False, False, False))

    def summary(self) -> Summary:
        """The parameters that were chosen for the last step, and the timings so far."""
        if self._last is None:
            raise RuntimeError(
                "the choices depend on the system: compute its energy or forces first"
            )
        (recorded, fields), settings, state = self._last, self.settings, self.state
        return Summary(
            atoms=recorded.frame.charge_totals.atoms,
            net_charge=float(state["moments"][0]),
            boundary=settings.boundary,
            cutoff=settings.cutoff,
            tolerance=settings.tolerance,
            lennard_jones=str(recorded.rebuild.local.short_range),
            acceptance=recorded.sampling().acceptance,
            seed=settings.seed,
            threads=recorded.frame.threads,
            ranks=self.comm.size,
            evaluations=int(state["evaluations"]),
            seconds=dict(zip(CLOCKS, (1e-9 * state["nanoseconds"]).tolist(), strict=True)),
            **fields.describe(recorded.far.coulomb),
        )

    # A plain step.

    def _accept(self, positions: Any, cell: Any, charges: Any, number: Any) -> bool:
        """Point the state at the input, if that has the very types and shapes that kernels read."""
        if not self._recorded or type(number) is not int or number < 0:
            return False
        atoms = self._partition.given_atoms
        for array, shape in ((positions, (atoms, 3)), (charges, (atoms,)), (cell, (3, 3))):
            if type(array) is not np.ndarray or array.dtype is not _DOUBLE or array.shape != shape:
                return False
        if not (positions.flags.carray and charges.flags.carray):
            return False
        self.state["given"], self.state["number"] = cell, step_word(number)
        self._partition.point_at(self.state, positions, charges)
        return True

    def _run(self, recorded: RecordedStep) -> int:
        """Run a recorded step into `forces`. Return its status, which is zero if it completed."""
        forces = recorded.rebuild.forces
        self.forces = np.empty((recorded.assembly.atoms, 3)) if forces is None else forces
        self.state["forces"] = address_of(self.forces)
        return recorded.program.run()

    def _abstain(self) -> int:
        """Join the first reduction of a step that this rank cannot run, and so stop the others."""
        if self.comm.size == 1 or self.in_lockstep:
            return UNCHECKED
        Program([serial(*self.comm.summing(header := abstention()))], 1).run()
        return status_in(header)

    # A step that has stopped. All of this is collective.

    def _persevere(
        self,
        status: int,
        recorded: RecordedStep | None,
        read: Read,
        number: int,
        wanted: Wanted,
        renew: Callable[[bool], None] | None,
    ) -> tuple[RecordedStep, int]:
        """Remedy each reason to stop, until the step is complete."""
        self._overflowed = False
        for _ in range(_ATTEMPTS):
            started = time.perf_counter_ns()
            if recorded and status == SUSPICIOUS and not (status := self._look_into(recorded)):
                recorded.program.run(resume=True)
                return recorded, number
            if status == NOISY_BATCH:
                wanted = True, *wanted[1:]
            self._expire(status)
            if renew:
                renew(self._rebuild is None)
            call, charge_totals = self._check_input(read)
            try:
                call, recorded = self._prepare(call, charge_totals, wanted)
            except BaseException as error:
                self._expire(LISTS_EXPIRED | GRID_EXPIRED | PLAN_EXPIRED)  # they may be half made
                if isinstance(error, MemoryError):
                    error.add_note(_advice_on_memory(charge_totals.atoms, call.cell))
                raise
            self.state["nanoseconds"][0] += time.perf_counter_ns() - started
            number = call.request.step
            if not (status := self._run(recorded)):
                return recorded, number
        raise RuntimeError(
            f"the step keeps stopping, with the status {status}. Please report this."
        )

    def _expire(self, status: int) -> None:
        """Drop all that a status says has expired, and all that depends on it."""
        self.state["changes"] += 1
        if status & JUMPED:
            self._tracker, status = None, status | LISTS_EXPIRED | PLAN_EXPIRED
        if status & LISTS_EXPIRED:
            self._rebuild = None
        if status & (LISTS_EXPIRED | GRID_EXPIRED | PLAN_EXPIRED):
            self._recorded = {}
        if self._fields:
            self._fields.expire(status)
            if status & BARRIERS_MOVED and self._fields.near:
                self._fields.near.barriers.move()

    def _check_input(self, read: Read) -> tuple[Call, ChargeTotals]:
        """Check the input as Python sees it, and follow the atoms."""
        own, shared, comm = np.zeros(4), None, self.comm
        with comm.deferring():
            call = read()
            check_extent(call.positions, call.cell)
            lost = self._tracker is None or len(self._tracker.fractional) != len(call.charges)
            own[:] = len(call.charges), *moments(call.charges), lost
            shared = call.cell.given.tobytes(), call.request, call.layout
        atoms, net, square, lost = comm.sum_if_agreed(own, shared, _DISAGREE).tolist()
        _check_charges(charge_totals := ChargeTotals(int(atoms), net, square), self.settings)
        self.cell, tracker = call.cell, self._tracker
        if tracker and not lost:
            if tracker.adopt(call.cell):
                self._expire(LISTS_EXPIRED)
            lost = bool(comm.sum(self._read(call, tracker)[0, [LOST, HAS_JUMPED]]).any())
        if lost and not self._exchanged:
            self._expire(JUMPED)
        return call, charge_totals

    def _read(self, call: Call, tracker: Tracker, ghosts: Exchange = _NO_GHOSTS) -> Array:
        """Run the first jobs of a step, so that Python can plan with the atoms where they are."""
        state, found = self.state, np.empty((1, FOUND))
        if state["basis"].tolist() != call.cell.basis.tolist():
            state["basis"], state["described"] = call.cell.basis, np.nan
        state["given"], state["number"] = call.cell.given, step_word(call.request.step)
        state["positions"], state["charges"] = address_of(call.positions), address_of(call.charges)
        state["reasons"] = state["checksum"] = state["strayed"] = 0
        reading = beginning(state), follow_atoms(state, tracker.tracked, found)
        Program([serial(*reading, *ghosts.start, *ghosts.wait)], 1).run()
        return found

    def _prepare(
        self, call: Call, charge_totals: ChargeTotals, wanted: Wanted
    ) -> tuple[Call, RecordedStep]:
        """Build whatever this step lacks: lists, far field, program and batches."""
        if self._has_new_parameters and not self._update_parameters(call, charge_totals):
            self._expire(LISTS_EXPIRED)
        if searching := self._rebuild is None:
            call = self._rebuild_for(call, charge_totals)
        fields, rebuild, self._has_new_parameters = self._fields, self._rebuild, False
        assert fields is not None
        assert rebuild is not None
        if wanted not in self._recorded:
            frame = self._frame(call.cell, charge_totals)
            request = Request(call.request.step, *wanted)
            new_step = self.state["number"] != self.state["last_number"]
            far = fields.far_terms(rebuild.local, frame, request.exact, new_step)
            parts = fields, far, rebuild, frame, self._partition
            with self.comm.together():
                if fields.near and searching:
                    fields.near.rebuild(rebuild.local, with_ghosts(frame, rebuild.tracked))
                recorded = RecordedStep(request, *parts, self.comm, self.in_lockstep)
            self._recorded[wanted] = recorded
        if coulomb := self._recorded[wanted].far.coulomb:
            coulomb.draw_ahead(call.request.step)
        return call, self._recorded[wanted]

    def _update_parameters(self, call: Call, charge_totals: ChargeTotals) -> bool:
        """Apply new interactions to the present lists. Return False if they need a rebuild."""
        fields, rebuild = self._fields, self._rebuild
        if not (
            fields and rebuild and fields.layout == self._layout(charge_totals.atoms, call.cell)
        ):
            return False
        local = self._partition.in_place()
        if not local or rebuild.tracked.with_positions == local.special.periodic:
            return False
        self._rebuild = rebuild._replace(local=local)
        return fields.update_parameters(
            local, with_ghosts(self._frame(call.cell, charge_totals), rebuild.tracked)
        )

    def _rebuild_for(self, call: Call, charge_totals: ChargeTotals) -> Call:
        """Let the atoms migrate, and find their ghosts. Return this rank's new input."""
        partition, fields = self._partition, self._fields_for(charge_totals.atoms, call.cell)
        atoms, cutoff = charge_totals.atoms, fields.settings.longest_cutoff
        steps, height = int(self.state["evaluations"]), call.cell.heights.min() / cutoff
        skin = cutoff * outer_skin(steps - self._rebuilt_at, atoms, self.comm.size, height)
        reach = fields.reach(partition.smearing_reach, skin)
        fields.check_workload(atoms, call.cell, reach, skin)
        # Only now, so that a refused cell changes nothing.
        self._fields, self._skin, self._rebuilt_at = fields, skin, steps
        tracker, self._tracker = self._tracker or self._restart(call), None
        call, tracker, local = partition.rebuild(call, tracker, reach)
        tracker.mark(len(local.names) - local.owned, with_positions=not local.special.periodic)
        self._tracker, self._exchanged = tracker, False
        self._threads = useful_threads(self._most_threads, local.owned)
        self._read(call, tracker, local.halo.filling(tracker.tracked))
        frame = self._frame(call.cell, charge_totals)
        fields.rebuild(local)
        if self.settings.boundary == "slab":
            self._check_vacuum(frame)
        forces = np.zeros((len(local.names), 3)) if partition.keeps_forces else None
        self._rebuild = Rebuild(local, tracker.tracked, call.cell.inverse, forces)
        self.state["rebuilt"] = True
        return call

    def _fields_for(self, atoms: int, cell: Cell) -> Fields:
        """The last `Fields` if still valid, or new ones: in double precision after an overflow."""
        settings, fields, layout = self.settings, self._fields, self._layout(atoms, cell)
        if layout.coulomb_cutoff > settings.longest_cutoff:
            settings = dataclasses.replace(settings, coulomb_cutoff=layout.coulomb_cutoff)
        if self._overflowed:
            settings = dataclasses.replace(settings, precision="double")
        if (
            fields
            and (fields.settings, fields.layout) == (settings, layout)
            and fields.resolves(cell)
        ):
            return fields
        return Fields(settings, layout, self._split(layout), cell, self.comm)

    def _layout(self, atoms: int, cell: Cell) -> Layout:
        """Choose the layout for this system and cell.

        The volume counts only once it has changed twofold, so no barostat's trial moves the split.
        """
        if not 0.5 * self._laid_out_for < cell.volume < 2 * self._laid_out_for:
            self._laid_out_for, self._least_height = cell.volume, float(cell.heights.min())
        layout = choose_layout(self.settings, self._partition.composition(atoms))
        return for_empty_space(layout, self.settings, atoms, self._laid_out_for, self._least_height)

    def _split(self, layout: Layout) -> Split:
        if self._screening:
            return screened_split(self._screening, self.settings.tolerance)
        return solve_split(layout.coulomb_cutoff, layout.base)

    def _look_into(self, recorded: RecordedStep) -> int:
        """Examine a suspicious step. Return the status to repeat it with, or zero to keep it."""
        assert self._fields is not None
        frame = recorded.frame._replace(cell=Cell.of(self.state["given"], self.cell))
        verdict = examine(recorded, self._fields, frame, self.forces, self.comm)
        self._overflowed |= verdict is Verdict.OVERFLOW
        return 0 if verdict is Verdict.STANDS else LISTS_EXPIRED

    def _check_vacuum(self, frame: Frame) -> None:
        """Warn when a slab's vacuum gets too thin, and not again while it stays so."""
        message = vacuum_warning(frame.unwrapped(), frame.cell, self.settings, self.comm)
        fresh, self._vacuum_is_thin = not self._vacuum_is_thin, message is not None
        if message and fresh:
            self.comm.warn(message)

    def _restart(self, call: Call) -> Tracker:
        """A tracker for a new configuration, with its molecules and any slab made whole."""
        start = self._partition.starting_positions(call)
        if self.settings.boundary == "slab":
            start = gather_slab(start, call.cell, self.settings, self.comm)
        return Tracker.start(start, call.cell)

    def _frame(self, cell: Cell, charge_totals: ChargeTotals) -> Frame:
        """The frame of the owned atoms, without ghosts."""
        assert self._tracker is not None
        fractional, tracked = self._tracker.fractional, self._tracker.tracked
        own = tracked.positions[: len(fractional)], tracked.charges[: len(fractional)]
        return Frame(
            fractional,
            self._tracker.image_flags,
            *own,
            cell,
            charge_totals,
            self._skin,
            self._threads,
            self.state,
        )


def _check_charges(totals: ChargeTotals, settings: Settings) -> None:
    if not totals.square_charge < MOST_SQUARE_CHARGE:
        raise ValueError("the charges are so large that the sums would overflow: give them in e")
    if settings.boundary == "spherical" and abs(totals.net_charge) > NEUTRAL:
        raise ValueError(
            f'boundary="spherical" needs a neutral cell: with a net charge of {totals.net_charge:.4g} '
            'e the dipole depends on the origin. Add counter-ions or use boundary="tinfoil".'
        )


def _advice_on_memory(atoms: int, cell: Cell) -> str:
    return (
        f"rbsog ran out of memory for {atoms:,} atoms in a cell of "
        f"{' x '.join(f'{length:.4g}' for length in cell.lengths)} A. The far field grows with the "
        "volume, so lengthen coulomb_cutoff or loosen the tolerance; or use more MPI ranks."
    )
