"""A rank's share of the atoms: those that a host gave it, or those of a domain of our own."""

from typing import Any

import numpy as np

from rbsog.geometry.tracking import Tracker
from rbsog.lennard_jones import LennardJones
from rbsog.mpi.grid import Grid
from rbsog.mpi.halo import MPIHalo
from rbsog.mpi.links import Links, check_found, hand_out, owners_of
from rbsog.mpi.names import Names
from rbsog.mpi.neighbours import Neighbours, uncut_axes
from rbsog.mpi.team import MPITeam
from rbsog.near.region import Region
from rbsog.near.tail import tail_of
from rbsog.pairs import SpecialPairs, separations_in, tabulate_pairs
from rbsog.runtime.memory import Array
from rbsog.step.share import Call, Share


class Resident(Share):
    """Atoms that stay on this rank, wherever they go."""

    def __init__(
        self,
        team: MPITeam,
        ids: Array,
        links: Links,
        lennard_jones: LennardJones | None,
        cutoff: float,
        periodic_pairs: bool = True,
    ) -> None:
        lj = lennard_jones
        form = lj and (lj.mixing, lj.switch, lj.shift, lj.tail is True, lj.tail is False)
        team.sum_if_agreed(np.empty(0), form, "the ranks have different kinds of Lennard-Jones")
        self._team, self._ids, self._links, self._periodic_pairs = team, ids, links, periodic_pairs
        self._lennard_jones, tail = lj, tail_of(lj, cutoff, team)
        # sigma, epsilon and the tail share, which go where the atoms go
        self._parameters = np.zeros((len(ids), 3 * (lj is not None)))
        if lj is not None:
            self._parameters.T[:] = lj.sigma, lj.epsilon, 0 * lj.sigma if tail is None else tail

    def arrange(self, call: Call, tracker: Tracker, reach: float) -> tuple[Call, Tracker, Region]:
        angles = 2 * np.pi * tracker.fractional[::7]
        middle = (
            np.arctan2(np.sin(angles).sum(axis=0), np.cos(angles).sum(axis=0)) / (2 * np.pi) % 1
        )
        tracker.wrap(middle)  # so that atoms on both sides of a face of the cell stay together
        periodic = uncut_axes(self._team, tracker.fractional, reach / call.cell.heights)
        tracker.wrap(np.where(periodic, 0.5, middle))
        return call, tracker, self._region(tracker, reach, periodic)

    def _region(self, tracker: Tracker, reach: float, periodic: Array) -> Region:
        team, lj, (ends, partners, terms) = self._team, self._lennard_jones, self._links
        neighbours = Neighbours(team, tracker.fractional, reach / tracker.cell.heights, periodic)
        own, corrected = Names(self._ids), ends < partners
        ends_at = own.first(ends)
        halo = self._halo(tracker, neighbours, ends_at, abroad=own.first(partners) < 0)

        ids, tail = halo.extend(self._ids), None
        if lj is not None:
            sigma, epsilon, _ = halo.extend(self._parameters).T
            tail = None if lj.tail is False else self._parameters[:, 2]
            lj = lj.replace(sigma=sigma, epsilon=epsilon, tail=tail is not None)
        names = Names(ids)
        rows, copies = names.all_copies(partners)
        hidden = (copies < halo.clustered) & (corrected[rows] | (copies >= len(self._ids)))
        special = np.column_stack([ends_at[corrected], names.first(partners[corrected])])
        if (separations := separations_in(terms)) is not None:
            separations = np.where(corrected[:, None], separations, -separations)[rows[hidden]]
        with team.together():
            check_found(partners[corrected], special[:, 1])
        return Region(
            names=ids,
            owned=len(self._ids),
            clustered=halo.clustered,
            periodic=periodic,
            lennard_jones=lj,
            tail_shares=tail,
            hidden=np.column_stack([ends_at[rows[hidden]], copies[hidden]]),
            separations=separations,
            special=tabulate_pairs(special, terms[corrected], lj, self._periodic_pairs),
            halo=halo,
        )

    def _halo(
        self, tracker: Tracker, neighbours: Neighbours, ends_at: Array, abroad: Array
    ) -> MPIHalo:
        """Besides its neighbours, whoever corrects a pair gets its second atom, from however far."""
        team, (ends, partners, _) = self._team, self._links
        first, second = abroad & (ends < partners), abroad & (ends > partners)
        correctors = owners_of(team, partners[second], np.unique(ends[first]), neighbours.ranks)
        extra, takers = np.divmod(np.unique(ends_at[second] * team.size + correctors), team.size)
        atoms, ranks, shifts = neighbours.ghosts(tracker.fractional)
        return MPIHalo(
            team,
            len(self._ids),
            atoms=np.concatenate([atoms, extra]),
            ranks=np.concatenate([ranks, takers]),
            shifts=np.vstack([shifts, np.zeros((len(extra), 3))]),
            clustered=np.arange(len(atoms) + len(extra)) < len(atoms),
        )


class Migrating(Resident):
    """Atoms that move to the rank of their domain, and take along what `holder` has of them:
    its `ids`, `positions`, `charges` and `arrays`."""

    def __init__(
        self,
        team: MPITeam,
        holder: Any,
        special: SpecialPairs,
        lennard_jones: LennardJones | None,
        cutoff: float,
    ) -> None:
        periodic = not team.sum(np.array([not special.periodic], float))[0]
        links = hand_out(team, special, holder.ids)
        super().__init__(team, holder.ids, links, lennard_jones, cutoff, periodic)
        self._holder = holder

    @property
    def atoms(self) -> int:
        return len(self._ids)

    def arrange(self, call: Call, tracker: Tracker, reach: float) -> tuple[Call, Tracker, Region]:
        team, holder, names = self._team, self._holder, sorted(self._holder.arrays)
        tracker.wrap()
        grid = Grid(team, tracker.fractional, call.cell, reach)
        owners = grid.owners(tracker.fractional)
        self._links = Links(
            *team.deliver(owners[Names(self._ids).first(self._links.ends)], *self._links)
        )
        ours = tracker.fractional, tracker.winding, self._ids, self._parameters
        theirs = call.positions, call.charges, *(holder.arrays[name] for name in names)
        fractional, winding, self._ids, self._parameters, *arrived = team.deliver(
            owners, *ours, *theirs
        )
        holder.ids, holder.positions, holder.charges = self._ids.copy(), *arrived[:2]
        holder.arrays.update(zip(names, arrived[2:], strict=True))

        tracker = Tracker(fractional, winding, call.cell)
        periodic = (np.array(grid.shape) == 1) | (reach > call.cell.heights)
        call = call._replace(positions=holder.positions, charges=holder.charges)
        return call, tracker, self._region(tracker, reach, periodic)
