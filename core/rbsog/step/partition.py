"""Which atoms a process works on. Here it has them all; `rbsog.mpi` divides them among ranks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell
from rbsog.geometry.molecules.graphs import join_molecules
from rbsog.geometry.tracking import Tracker
from rbsog.interactions.pairs import SpecialPairs
from rbsog.interactions.short_range import ShortRange
from rbsog.interactions.smearing import check_widths, fit_smearing
from rbsog.near.layout import Composition
from rbsog.near.local_atoms import GaussianCharges, Halo, LocalAtoms
from rbsog.result import Request
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Job
from rbsog.state import State


class Call(NamedTuple):
    """The checked input of one step, for the atoms of this process."""

    positions: Array
    cell: Cell
    charges: Array
    request: Request
    layout: tuple[object, ...] = ()  # anything else in which the ranks must agree


class Reach(NamedTuple):
    """The radii of the pair lists, skin included, in angstrom. Without pairs, both are zero."""

    coulomb: float
    longest: float  # for an atom that feels a short-range term


class Partition:
    """The interface of a division of the atoms among the ranks, as the driver uses it."""

    smearing_reach = 0.0  # of Gaussian charges
    given_atoms = 0  # rows of the arrays that the host passes, since the last `rebuild`
    keeps_forces = False  # whether a step leaves them in one lasting array, with the ghosts' rows

    def composition(self, atoms: int) -> Composition:
        """The composition of the whole system, which has so many atoms."""
        raise NotImplementedError

    def starting_positions(self, call: Call) -> Array:
        """The positions (owned, 3) from which to track the atoms of a new configuration."""
        return call.positions

    def in_place(self) -> LocalAtoms | None:
        """The local atoms if they do not depend on positions, or None. Call `composition` first."""
        return None

    def rebuild(
        self, call: Call, tracker: Tracker, reach: Reach
    ) -> tuple[Call, Tracker, LocalAtoms]:
        """Wrap the atoms, let them migrate, and find the ghosts within `reach` of them."""
        raise NotImplementedError

    def point_at(self, state: State, positions: Array, charges: Array) -> None:
        """Have the next step read these arrays of the host's."""
        state["positions"], state["charges"] = address_of(positions), address_of(charges)

    def reading(self, state: State) -> list[Job]:
        """Any serial jobs that start a step by pointing the state at this rank's input."""
        return []

    def writing(self, state: State, forces: Array | None) -> list[Job]:
        """Any serial jobs that end a step by passing the kept `forces` on to the host."""
        return []

    def forces_of(self, forces: Array) -> Array:
        """A new array of the host's forces, given those that are kept."""
        return forces[: self.given_atoms].copy()


class Whole(Partition):
    """The partition of a single process, which owns all atoms and has no ghosts."""

    def __init__(
        self,
        special: SpecialPairs,
        short_range: ShortRange,
        cutoff: float,
        smeared: GaussianCharges | None,
    ) -> None:
        self._special, self._short_range, self._cutoff = special, short_range, cutoff
        self._smeared, self.smearing_reach = smeared, smeared.reach if smeared else 0.0
        self._local: LocalAtoms | None = None

    def composition(self, atoms: int) -> Composition:
        if self._local is None or self._local.owned != atoms:
            self._local, self.given_atoms = self._whole_cell(atoms), atoms
            self._composition = composition_of(
                atoms, len(self._special.pairs), self._local.short_range
            )
        return self._composition

    def starting_positions(self, call: Call) -> Array:
        return join_molecules(call.positions, self._special.pairs, call.cell)

    def in_place(self) -> LocalAtoms | None:
        return self._local

    def rebuild(
        self, call: Call, tracker: Tracker, reach: Reach
    ) -> tuple[Call, Tracker, LocalAtoms]:
        assert self._local is not None
        tracker.wrap()
        return call, tracker, self._local

    def _whole_cell(self, atoms: int) -> LocalAtoms:
        special, short_range = self._special, self._short_range.sized(atoms)
        table = special.table(short_range.lennard_jones)
        return LocalAtoms(
            names=np.arange(atoms),
            owned=atoms,
            clustered=atoms,
            periodic=np.ones(3, bool),
            short_range=short_range,
            tail_shares=short_range.tail_shares(self._cutoff, Communicator()),
            excluded=table.pairs,
            separations=table.separations,
            special=table,
            halo=Halo(),
            smeared=self._smeared and self._smeared.sized(atoms),
        )


def gaussian_charges_of(widths: ArrayLike | None, tolerance: float) -> GaussianCharges | None:
    """Check the `widths`, in angstrom, and find their reach. Return None for point charges."""
    if widths is None or not (checked := check_widths(widths)).any():
        return None
    return GaussianCharges(checked, fit_smearing(tolerance).reach(checked))


def composition_of(atoms: int, pairs: float, short_range: ShortRange) -> Composition:
    """The composition of so many atoms and special `pairs`, with these short-range terms."""
    terms = short_range.sized(atoms).terms
    return Composition(atoms, pairs, int(terms[0].active_atoms().sum()) if terms else 0)
