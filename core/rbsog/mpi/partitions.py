"""The partitions under MPI: a rank has the atoms that a host gave it, or those of its domain."""

from typing import Any

import numpy as np

from rbsog.geometry.tracking import Tracker
from rbsog.interactions.pairs import SpecialPairs, separations_in, tabulate_pairs
from rbsog.interactions.short_range import ShortRange
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.grid import Grid
from rbsog.mpi.halo import GhostCopies, MPIHalo
from rbsog.mpi.links import Links, check_found, hand_out, owners_of
from rbsog.mpi.names import Names
from rbsog.mpi.neighbours import Neighbours
from rbsog.near.layout import Composition
from rbsog.near.local_atoms import GaussianCharges, Halo, LocalAtoms
from rbsog.runtime.memory import Array
from rbsog.step.partition import Call, Partition, Reach, composition_of


class Resident(Partition):
    """A partition whose atoms stay on this rank, wherever they move."""

    keeps_forces = True

    def __init__(
        self,
        comm: MPICommunicator,
        ids: Array,
        links: Links,
        short_range: ShortRange,
        cutoff: float,
        periodic_pairs: bool = True,
        smeared: GaussianCharges | None = None,
    ) -> None:
        self._comm, self._ids, self._links, self._periodic_pairs = comm, ids, links, periodic_pairs
        self._short_range = short_range = short_range.sized(len(ids))
        own = np.array(composition_of(len(ids), len(links.ends) / 2, short_range), float)
        complaint = "the ranks have different kinds of Lennard-Jones or pair potentials"
        self._composition = Composition(*comm.sum_if_agreed(own, short_range.form(), complaint))
        tail = short_range.tail_shares(cutoff, comm)
        # What goes where the atoms go. The tail share is last, and any width comes before it.
        widths, self.smearing_reach = ([smeared.widths], smeared.reach) if smeared else ([], 0.0)
        self._parameters = np.column_stack(
            [*short_range.columns(), *widths, np.zeros(len(ids)) if tail is None else tail]
        )
        self._has_tail = tail is not None
        self._cutoff = cutoff
        self._whole: LocalAtoms | None = None

    def composition(self, atoms: int) -> Composition:
        return self._composition

    def rebuild(
        self, call: Call, tracker: Tracker, reach: Reach
    ) -> tuple[Call, Tracker, LocalAtoms]:
        angles = 2 * np.pi * tracker.fractional[::7]
        middle = (
            np.arctan2(np.sin(angles).sum(axis=0), np.cos(angles).sum(axis=0)) / (2 * np.pi) % 1
        )
        tracker.wrap(middle)  # so that atoms on both sides of a face of the cell stay together
        neighbours = Neighbours(self._comm, tracker.fractional, call.cell, reach.longest)
        tracker.wrap(np.where(neighbours.periodic, 0.5, middle))
        local = self._whole or self._local(tracker, neighbours, reach)
        self._whole = local if self._comm.size == 1 else None  # with no ghosts, it never changes
        return call, tracker, local

    def _local(self, tracker: Tracker, neighbours: Neighbours, reach: Reach) -> LocalAtoms:
        """Exchange ghosts, and find the excluded and special pairs among the local atoms."""
        comm, (ends, partners, terms), periodic = self._comm, self._links, neighbours.periodic
        self.given_atoms = len(self._ids)
        if not reach.longest:
            return self._alone(periodic)
        own, corrected = Names(self._ids), ends < partners
        ends_at = own.first(ends)
        halo = self._halo(tracker, neighbours, reach, ends_at, abroad=own.first(partners) < 0)

        ids, columns = halo.properties[:, 0].astype(np.int64), halo.properties.T[1:]
        short_range = self._short_range.with_columns(columns)
        names = Names(ids)
        rows, copies = names.all_copies(partners)
        excluded = (copies < halo.clustered) & (corrected[rows] | (copies >= len(self._ids)))
        special = np.column_stack([ends_at[corrected], names.first(partners[corrected])])
        if (separations := separations_in(terms)) is not None:
            separations = np.where(corrected[:, None], separations, -separations)[rows[excluded]]
        with comm.deferring():
            check_found(partners[corrected], special[:, 1])
        return LocalAtoms(
            names=ids,
            owned=len(self._ids),
            clustered=halo.clustered,
            periodic=periodic,
            short_range=short_range,
            tail_shares=self._parameters[:, -1].copy() if self._has_tail else None,
            excluded=np.column_stack([ends_at[rows[excluded]], copies[excluded]]),
            separations=separations,
            special=tabulate_pairs(
                special, terms[corrected], short_range.lennard_jones, self._periodic_pairs
            ),
            halo=halo,
            smeared=GaussianCharges(columns[-2], self.smearing_reach)
            if self.smearing_reach
            else None,
        )

    def _alone(self, periodic: Array) -> LocalAtoms:
        """The owned atoms, for a step that has no pairs."""
        columns, nothing = self._parameters.T, np.empty((0, 2), np.int64)
        return LocalAtoms(
            names=self._ids,
            owned=len(self._ids),
            clustered=len(self._ids),
            periodic=periodic,
            short_range=self._short_range.with_columns(columns),
            tail_shares=None,
            excluded=nothing,
            separations=None,
            special=tabulate_pairs(nothing, self._links.terms[:0], None, periodic=True),
            halo=Halo(),
            smeared=GaussianCharges(columns[-2], self.smearing_reach)
            if self.smearing_reach
            else None,
        )

    def _halo(
        self, tracker: Tracker, neighbours: Neighbours, reach: Reach, ends_at: Array, abroad: Array
    ) -> MPIHalo:
        """Send ghosts to the neighbours, and each special pair's second atom to its corrector.

        The rank that corrects a pair gets that atom from however far.
        """
        comm, (ends, partners, _) = self._comm, self._links
        first, second = abroad & (ends < partners), abroad & (ends > partners)
        correctors, near = owners_of(
            comm, partners[second], np.unique(ends[first]), neighbours.ranks
        )
        extra, takers = np.divmod(np.unique(ends_at[second] * comm.size + correctors), comm.size)
        reaches = np.full(len(self._ids), reach.coulomb)
        for term in self._short_range.with_columns(self._parameters.T).terms:
            reaches[term.active_atoms()] = reach.longest
        atoms, ranks, shifts = neighbours.ghosts(tracker.fractional, reaches)
        shifts = np.vstack([shifts, np.zeros((len(extra), 3))])
        copies = GhostCopies(np.append(atoms, extra), np.append(ranks, takers), shifts, len(atoms))
        properties = np.column_stack([self._ids, self._parameters])
        return MPIHalo(comm, copies, properties, neighbours.ranks if near else None)


class Migrating(Resident):
    """A partition whose atoms move to the rank of their domain at each rebuild.

    They take along their rows of the `holder`'s `ids`, `positions`, `charges` and `arrays`.
    """

    def __init__(
        self,
        comm: MPICommunicator,
        holder: Any,
        special: SpecialPairs,
        short_range: ShortRange,
        cutoff: float,
        smeared: GaussianCharges | None = None,
    ) -> None:
        periodic = not comm.sum(np.array([not special.periodic], float))[0]
        links = hand_out(comm, special, holder.ids)
        super().__init__(comm, holder.ids, links, short_range, cutoff, periodic, smeared)
        self._holder = holder

    @property
    def atoms(self) -> int:
        return len(self._ids)

    def rebuild(
        self, call: Call, tracker: Tracker, reach: Reach
    ) -> tuple[Call, Tracker, LocalAtoms]:
        comm, holder, names = self._comm, self._holder, sorted(self._holder.arrays)
        tracker.wrap()
        grid = Grid(comm, tracker.fractional, call.cell, reach.longest or self._cutoff)
        owners = grid.owners(tracker.fractional)
        self._links = Links(
            *comm.deliver(owners[Names(self._ids).first(self._links.ends)], *self._links)
        )
        ours = tracker.fractional, tracker.image_flags, self._ids, self._parameters
        theirs = call.positions, call.charges, *(holder.arrays[name] for name in names)
        fractional, image_flags, self._ids, self._parameters, *arrived = comm.deliver(
            owners, *ours, *theirs
        )
        holder.ids, holder.positions, holder.charges = self._ids.copy(), *arrived[:2]
        holder.arrays.update(zip(names, arrived[2:], strict=True))

        tracker = Tracker(fractional, image_flags, call.cell)
        periodic = (np.array(grid.shape) == 1) | (reach.longest > call.cell.heights)
        neighbours = Neighbours(comm, fractional, call.cell, reach.longest, periodic)
        call = call._replace(positions=holder.positions, charges=holder.charges)
        return call, tracker, self._local(tracker, neighbours, reach)
