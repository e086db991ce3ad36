"""The engine: positions, cell and charges in; energy, forces and virial out."""

import functools
from dataclasses import asdict
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell
from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.pairs import SpecialPairs, merge_pairs
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.short_range import ShortRange
from rbsog.near.kernels.forms import check_short_range
from rbsog.probes import Charges, Prober
from rbsog.result import Request, Result
from rbsog.runtime.checks import check_atom_count, check_step, finite_array
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.locks import lock_across_forks
from rbsog.runtime.memory import Array
from rbsog.settings import Keywords, Settings, shared_keywords
from rbsog.step.driver import Driver
from rbsog.step.partition import Call, Whole, gaussian_charges_of
from rbsog.summary import Summary


class Engine:
    """Periodic Coulomb and short-range interactions, in eV, angstrom and e.

    >>> engine = Engine(P=500, exclusions=bonds)
    >>> result = engine.compute(positions, cell, charges)

    The keywords are in docs/reference.md. With an mpi4py `comm`, every rank passes the whole system
    and gets the whole result; `rbsog.mpi.Domain` holds only a part on each.
    """

    @shared_keywords()
    def __init__(
        self,
        *,
        exclusions: ArrayLike | None = None,
        special_pairs: SpecialPairs | None = None,
        lennard_jones: LennardJones | None = None,
        pair_potentials: PairPotentials | None = None,
        widths: ArrayLike | None = None,
        comm: Any = None,
        **keywords: Unpack[Keywords[float]],
    ) -> None:
        own = ("exclusions", "special_pairs", "lennard_jones", "pair_potentials", "widths", "comm")
        self._driver: Any
        if comm is None:
            self._driver = Driver(Settings.of(keywords, also=own), Communicator())
        else:
            from rbsog.mpi.replicated import ReplicatedDriver  # importing it starts MPI

            self._driver = ReplicatedDriver(comm, keywords, own)
        self._settings: Settings = self._driver.settings
        self._prober = Prober(self._settings, Engine, shares_cpus=comm is not None)
        self._comm = comm
        self._lock = lock_across_forks()
        self._special = merge_pairs(None, None)
        self.set_interactions(
            exclusions=exclusions,
            special_pairs=special_pairs,
            lennard_jones=lennard_jones,
            pair_potentials=pair_potentials,
            widths=widths,
        )

    @property
    def seed(self) -> int:
        """The seed in use. Pass it to another engine to repeat a run."""
        return self._settings.seed

    def set_interactions(
        self,
        *,
        exclusions: ArrayLike | None = None,
        special_pairs: SpecialPairs | None = None,
        lennard_jones: LennardJones | None = None,
        pair_potentials: PairPotentials | None = None,
        widths: ArrayLike | None = None,
    ) -> None:
        """Replace them all. The plan and the step count carry on, and the pair lists if they can."""
        with self._lock:
            with self._driver.comm.together():
                special = merge_pairs(exclusions, special_pairs)
                short_range = ShortRange(lennard_jones, pair_potentials)
                check_short_range(short_range, self._settings)
                smeared = gaussian_charges_of(widths, self._settings.tolerance)
            rejoined = not np.array_equal(special.pairs, self._special.pairs)
            if self._comm is None:
                whole = Whole(special, short_range, self._settings.cutoff, smeared)
                self._driver.take(whole, rejoined=rejoined)
            else:
                self._driver.divide(special, short_range, smeared, rejoined)
            self._special, self._short_range = special, short_range
            self._widths = smeared.widths if smeared else None
            self._highest_index = int(special.pairs.max(initial=-1))
            self._last: tuple[Array, Array, Array] | None = None  # positions, cell and charges

    def compute(
        self,
        positions: ArrayLike,
        cell: ArrayLike,
        charges: ArrayLike,
        *,
        step: int | None = None,
        exact: bool = False,
        per_atom: bool = False,
        dipole: bool = False,
        potentials: bool = False,
    ) -> Result:
        """Evaluate (n, 3) positions, wrapped or not, in a (3, 3) cell with a vector per row.

        step
            Selects the batch: calls with the same step use the same modes. By default it is one
            more than in the last call.
        exact
            Sum every mode this once, whatever P is.
        per_atom, dipole
            Also return the potentials, energies and virials of the atoms; the dipole.
        potentials
            Also return dE/dq, which alone costs little.
        """
        wanted = bool(exact), bool(per_atom), bool(dipole), bool(potentials)

        def read() -> Call:
            number = self._driver.next_step if step is None else check_step(step)
            x = finite_array("positions", positions, (None, 3))
            q = finite_array("charges", charges, (len(x),))
            check_atom_count(len(x), self._highest_index)
            self._short_range.check_count(len(x))
            if self._widths is not None and self._widths.ndim:
                finite_array("widths", self._widths, (len(x),))
            return Call(x, Cell.of(cell, self._driver.cell), q, Request(number, *wanted))

        with self._lock:
            result = self._driver.compute(read, positions, cell, charges, step, wanted)
            self._remember(positions, cell, charges, len(result.forces))
            return result

    def probe(self, points: ArrayLike, *, exclude: ArrayLike = ()) -> tuple[Array, Array]:
        """The potentials (...) in V and the fields (..., 3) in V / angstrom at (..., 3) points.

        They are those of the last `compute`'s charges, by the exact sum, and have the zero of
        `Result.potentials`. `exclude` has the indices, or a mask, of atoms whose charges do not count.
        """
        with self._lock:
            if (last := self._last) is None:
                raise RuntimeError("there are no charges to probe yet: call compute() first")
            source, dipole = Charges.of(*last, self._widths, exclude), None
            if self._settings.boundary == "spherical":  # only the driver has followed the atoms
                step, self._last = self._driver.next_step - 1, None
                try:
                    dipole = self.compute(*source[:3], step=step, exact=True, dipole=True).dipole
                finally:
                    self._last = last
            return self._prober.probe(points, source, dipole)

    def summary(self) -> Summary:
        """What was chosen for the last system: split, modes, method, precision, threads."""
        with self._lock:
            return self._driver.summary()

    def _remember(self, positions: Any, cell: Any, charges: Any, atoms: int) -> None:
        """Copy the input for `probe`. It reuses its arrays, since fresh pages cost more than that."""
        last, self._last = self._last, None
        if last is None or len(last[2]) != atoms:
            last = np.empty((atoms, 3)), np.empty((3, 3)), np.empty(atoms)
        if atoms:
            last[0][:], last[2][:] = positions, charges
        last[1][:], self._last = cell, last

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has the same settings, seed and step, and builds its own lists and plan."""
        rebuild = functools.partial(
            Engine,
            special_pairs=self._special,
            lennard_jones=self._short_range.lennard_jones,
            pair_potentials=self._short_range.potentials,
            widths=self._widths,
            comm=self._comm,
            **asdict(self._settings),
        )
        return rebuild, (), {"_next_step": self._driver.next_step}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._driver.next_step = state["_next_step"]
