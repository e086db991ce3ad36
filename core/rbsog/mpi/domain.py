"""The engine with each rank holding only its own atoms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.cell import Cell
from rbsog.far.plan import Census
from rbsog.inputs import check_step, finite_array
from rbsog.lennard_jones import LennardJones, check_lennard_jones, tail_of
from rbsog.mpi.directory import Directory, Names
from rbsog.mpi.grid import Grid
from rbsog.mpi.halo import MPIHalo
from rbsog.mpi.team import MPITeam
from rbsog.near.lists import OUTER_RADIUS
from rbsog.pairs import TERM_NAMES, SpecialPairs, check_atom_count, merge_pairs, tabulate_pairs
from rbsog.pipeline import Pipeline, summary_of
from rbsog.region import Region
from rbsog.result import Result
from rbsog.runtime.memory import Array
from rbsog.summary import Summary
from rbsog.tracking import Tracker
from rbsog.vacuum import gather_slab


class Domain:
    """This rank's part of a system. Every call is collective.

    >>> domain = Domain(comm, ids, positions, cell, charges, arrays={"velocities": velocities})
    >>> domain.positions += timestep * domain.arrays["velocities"]
    >>> forces = domain.compute().forces  # of the atoms domain.ids

    Start with any distribution of the atoms. `compute` moves them between ranks, and replaces the
    attributes `ids`, `positions`, `charges` and the entries of `arrays` when it does. Between
    calls, change those (not `ids`) and `cell` freely.

    `ids` are unique integers from 0 to 2^31 - 1. `exclusions` and `special_pairs` are in ids, and
    may be given on any rank; `lennard_jones` is for this rank's atoms. For the dipole, molecules
    must start whole. The other keywords are those of `rbsog.Engine`.
    """

    def __init__(
        self,
        comm: Any,
        ids: ArrayLike,
        positions: ArrayLike,
        cell: ArrayLike,
        charges: ArrayLike,
        *,
        arrays: Mapping[str, ArrayLike] | None = None,
        exclusions: ArrayLike | None = None,
        special_pairs: SpecialPairs | None = None,
        lennard_jones: LennardJones | None = None,
        **keywords: Any,
    ) -> None:
        self._team = team = MPITeam(comm)
        own = ("arrays", "exclusions", "special_pairs", "lennard_jones")
        self._settings = team.agree_on_settings(keywords, own)
        with team.together():
            numbers = finite_array("ids", ids, (None,))
            if ((numbers % 1 != 0) | (numbers < 0) | (numbers >= 2**31)).any():
                raise ValueError("ids must be integers from 0 to 2^31 - 1")
            self.ids = numbers.astype(np.int64)
            self.positions = finite_array("positions", positions, (len(numbers), 3)).copy()
            self.charges = finite_array("charges", charges, (len(numbers),)).copy()
            self._cell = Cell.of(cell)
            self.cell = self._cell.given.copy()
            self.arrays = {name: np.array(values) for name, values in (arrays or {}).items()}
            special = merge_pairs(exclusions, special_pairs)
            check_lennard_jones(lennard_jones, self._settings)
            check_atom_count(len(numbers), -1, lennard_jones)
        self._pipeline: Pipeline | None = None
        self._tracker: Tracker | None = None
        self._next_step = 0
        self._set_interactions(special, lennard_jones)

    @property
    def seed(self) -> int:
        return self._settings.seed

    def summary(self) -> Summary:
        return summary_of(self._pipeline)

    def compute(
        self,
        *,
        step: int | None = None,
        exact: bool = False,
        per_atom: bool = False,
        dipole: bool = False,
    ) -> Result:
        """As `Engine.compute`. Totals are the whole system's; per-atom values follow `ids`."""
        team, shared, local = self._team, None, np.zeros(5)
        tracker = self._tracker
        with team.deferring():
            step = self._next_step if step is None else check_step(step)
            cell = self._check_atoms()
            pipeline = Pipeline.begin_step(self._pipeline, self._settings, cell, team)
            followed = tracker is not None and tracker.follow(self.positions, cell)
            self._tracker = tracker if followed else None
            expired = self._tracker is None or pipeline.expired(self._tracker)
            local[:] = *vars(Census.of(self.charges)).values(), not followed, expired
            layout = [(name, a.dtype.str, a.shape[1:]) for name, a in sorted(self.arrays.items())]
            shared = cell.given.tobytes(), step, bool(exact), bool(per_atom), bool(dipole), layout
        complaint = "the ranks differ in the cell, in their arrays or in the arguments of compute()"
        atoms, net, square, leapt, stale = team.sum_if_agreed(local, shared, complaint)

        assert step is not None
        self._cell = cell
        if stale:
            pipeline.forget(plan=bool(leapt))
            pipeline.check_workload(int(atoms), cell)
            self._pipeline = pipeline
            tracker = self._migrate(self._restart(cell) if leapt or tracker is None else tracker)
            pipeline.arrange(self._region(tracker), tracker, self.charges)
        assert tracker is not None
        census = Census(int(atoms), float(net), float(square))
        wanted = {"exact": exact, "per_atom": per_atom, "dipole": dipole}
        result = pipeline.evaluate(tracker, self.positions, self.charges, census, step, **wanted)
        self._next_step = step + 1
        return result

    def _set_interactions(self, special: SpecialPairs, lennard_jones: LennardJones | None) -> None:
        lj = lennard_jones
        form = lj and (lj.mixing, lj.switch, lj.shift, lj.tail is True, lj.tail is False)
        self._team.sum_if_agreed(
            np.empty(0), form, "the ranks have different kinds of Lennard-Jones"
        )
        self._directory = Directory(self._team, special)
        self._lennard_jones, tail = lj, tail_of(lj, self._settings.cutoff, self._team)
        # sigma, epsilon and the tail share, which migrate with the atoms
        self._parameters = np.zeros((len(self.ids), 3 * (lj is not None)))
        if lj is not None:
            self._parameters.T[:] = lj.sigma, lj.epsilon, 0 * lj.sigma if tail is None else tail
        if self._pipeline:
            self._pipeline.forget(plan=False)

    def _check_atoms(self) -> Cell:
        count = len(self._parameters)
        self.positions = finite_array("positions", self.positions, (count, 3))
        self.charges = finite_array("charges", self.charges, (count,))
        self.arrays.update({name: np.asarray(values) for name, values in self.arrays.items()})
        for name, values in {"ids": self.ids, **self.arrays}.items():
            if np.shape(values)[:1] != (count,):
                raise ValueError(f"{name} must have a row for each of this rank's {count} atoms")
        return Cell.of(self.cell, self._cell)

    def _starting_positions(self, cell: Cell) -> Array:
        return self.positions

    def _restart(self, cell: Cell) -> Tracker:
        self._tracker = None
        start = self._starting_positions(cell)
        if self._settings.boundary == "slab":
            start = gather_slab(start, cell, self._settings, self._team)
        with self._team.together():
            tracker = Tracker.start(start, cell)
        return tracker

    def _migrate(self, tracker: Tracker) -> Tracker:
        """Cut the domains anew, and send each atom to its own."""
        tracker.wrap()
        radius = OUTER_RADIUS * self._settings.cutoff
        self._grid = Grid(self._team, tracker.fractional, tracker.cell, radius)
        names = sorted(self.arrays)
        state = (tracker.fractional, tracker.winding, self.ids, self.positions, self.charges)
        carried = (self._parameters, *(self.arrays[name] for name in names))
        arrived = self._team.deliver(self._grid.owners(tracker.fractional), *state, *carried)
        fractional, winding, self.ids, self.positions, self.charges, self._parameters = arrived[:6]
        self.arrays.update(zip(names, arrived[6:], strict=True))
        self._tracker = Tracker(fractional, winding, tracker.cell)
        return self._tracker

    def _region(self, tracker: Tracker) -> Region:
        team, lj = self._team, self._lennard_jones
        pairs, terms, owners = self._directory.distribute(self.ids)
        mine = owners[:, 0] == team.rank

        # Whoever corrects a pair gets a copy of its second atom, however far away that is.
        atoms, ranks, shifts = self._grid.ghosts(tracker.fractional)
        requests = np.column_stack([Names(self.ids).first(pairs[~mine, 1]), owners[~mine, 0]])
        partners, correctors = np.unique(requests, axis=0).T
        halo = MPIHalo(
            team,
            len(self.ids),
            atoms=np.concatenate([atoms, partners]),
            ranks=np.concatenate([ranks, correctors]),
            shifts=np.vstack([shifts, np.zeros((len(partners), 3))]),
            clustered=np.arange(len(atoms) + len(partners)) < len(atoms),
        )
        names, tail = halo.extend(self.ids), None
        if lj is not None:
            sigma, epsilon, _ = halo.extend(self._parameters).T
            tail = None if lj.tail is False else self._parameters[:, 2]
            lj = lj.replace(sigma=sigma, epsilon=epsilon, tail=tail is not None)
        special = dict(zip(TERM_NAMES, terms[mine].T, strict=True))
        return Region(
            names=names,
            owned=len(self.ids),
            clustered=halo.clustered,
            periodic=self._grid.periodic,
            lennard_jones=lj,
            tail_shares=tail,
            hidden=Names(names[: halo.clustered]).all_copies(pairs),
            special=tabulate_pairs(
                Names(names).first(pairs[mine]), special, lj, self._directory.periodic
            ),
            halo=halo,
        )
