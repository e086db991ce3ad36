"""The engine for a host that divides the atoms among the ranks itself, as LAMMPS does."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell
from rbsog.lennard_jones import LennardJones
from rbsog.mpi.links import Links
from rbsog.mpi.shares import Resident
from rbsog.mpi.team import MPITeam
from rbsog.potentials import PairPotentials
from rbsog.result import Request, Result
from rbsog.runtime.checks import check_step, finite_array
from rbsog.runtime.memory import Array
from rbsog.short_range import ShortRange
from rbsog.step.driver import Driver
from rbsog.step.share import Call, check_short_range
from rbsog.summary import Summary


class HostedEngine:
    """Each rank works on the atoms that the host gave it, and none migrate. Every call is collective.

    Any division will do, but only a compact one is fast.
    """

    def __init__(self, comm: Any, keywords: Mapping[str, Any]) -> None:
        self._team = MPITeam(comm)
        self.settings = self._team.agree_on_settings(keywords, ())
        self._driver = Driver(self.settings, self._team)

    def set_atoms(
        self,
        ids: Array,
        links: Array,
        coulomb: ArrayLike,
        scale: ArrayLike,
        lennard_jones: LennardJones | None = None,
        pair_potentials: PairPotentials | None = None,
    ) -> None:
        """Say which atoms this rank has, in the order of the positions that will follow.

        `links` (n, 2) has the id of one of these atoms and of its partner in a special pair. Every
        pair must be listed from both ends. `coulomb` and `scale` are the factors that it keeps.
        """
        short_range, terms = ShortRange(lennard_jones, pair_potentials), np.zeros((len(links), 8))
        with self._team.together():
            check_short_range(short_range, self.settings)
            short_range.check_count(len(ids))
            terms[:, 0], terms[:, 1] = coulomb, scale
        ends, partners = np.array(links.T, np.int64, order="C")
        own = np.array(ids, np.int64), Links(ends, partners, terms), short_range
        self._driver.take(Resident(self._team, *own, self.settings.cutoff), exchanged=True)
        self._atoms = len(ids)

    def compute(
        self,
        positions: ArrayLike,
        cell: ArrayLike,
        charges: ArrayLike,
        *,
        step: int,
        exact: bool = False,
        per_atom: bool = False,
    ) -> Result:
        """As `Engine.compute`. Totals are the whole system's; per-atom values are this rank's."""

        def read() -> Call:
            x = finite_array("positions", positions, (self._atoms, 3))
            q = finite_array("charges", charges, (self._atoms,))
            request = Request(check_step(step), bool(exact), bool(per_atom), False)
            return Call(x, Cell.of(cell, self._driver.cell), q, request)

        return self._driver.step(read)

    def summary(self) -> Summary:
        return self._driver.summary()
