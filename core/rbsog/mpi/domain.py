"""The engine with each rank holding only its own atoms."""

import weakref
import zlib
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell
from rbsog.interactions.lennard_jones import LennardJones
from rbsog.interactions.pairs import SpecialPairs, merge_pairs
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.short_range import ShortRange
from rbsog.interactions.smearing import check_widths
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.partitions import Migrating
from rbsog.near.kernels.forms import check_short_range
from rbsog.result import Request, Result
from rbsog.runtime.checks import check_step, finite_array
from rbsog.settings import Keywords, shared_keywords
from rbsog.step.driver import Driver
from rbsog.step.partition import Call, gaussian_charges_of
from rbsog.summary import Summary


class Domain:
    """One rank's part of a system under domain decomposition. Every call is collective.

    >>> domain = Domain(comm, ids, positions, cell, charges, arrays={"velocities": velocities})
    >>> domain.positions += timestep * domain.arrays["velocities"]
    >>> forces = domain.compute().forces  # of the atoms domain.ids

    Start with any distribution of the atoms. `compute` moves them between ranks, and replaces the
    attributes `ids`, `positions`, `charges` and the entries of `arrays` when it does. Between
    calls, change those (not `ids`) and `cell` freely.

    `ids` are unique integers from 0 to 2^31 - 1. `exclusions` and `special_pairs` are in ids, and
    may be given on any rank; `lennard_jones`, `pair_potentials` and `widths` are for this rank's
    atoms. For the dipole, molecules must start whole. The other keywords are those of
    `rbsog.Engine`.
    """

    @shared_keywords()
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
        pair_potentials: PairPotentials | None = None,
        widths: ArrayLike | None = None,
        **keywords: Unpack[Keywords[float]],
    ) -> None:
        self._comm = comm = MPICommunicator(comm)
        own = (
            "arrays",
            "exclusions",
            "special_pairs",
            "lennard_jones",
            "pair_potentials",
            "widths",
        )
        settings = comm.agree_on_settings(keywords, own)
        self._driver = Driver(settings, comm)
        with comm.together():
            numbers = finite_array("ids", ids, (None,))
            if ((numbers % 1 != 0) | (numbers < 0) | (numbers >= 2**31)).any():
                raise ValueError("ids must be integers from 0 to 2^31 - 1")
            self.ids = numbers.astype(np.int64)
            self.positions = finite_array("positions", positions, (len(numbers), 3)).copy()
            self.charges = finite_array("charges", charges, (len(numbers),)).copy()
            self._driver.cell = Cell.of(cell)
            self.cell = self._driver.cell.given.copy()
            self.arrays = {name: np.array(values) for name, values in (arrays or {}).items()}
            special = merge_pairs(exclusions, special_pairs)
            short_range = ShortRange(lennard_jones, pair_potentials)
            check_short_range(short_range, settings)
            short_range.check_count(len(numbers))
            sized = check_widths(0.0 if widths is None else widths, len(numbers))
        widest = comm.gather(np.array([sized.max(initial=0)])).max()
        smeared = gaussian_charges_of(widest, settings.tolerance)
        interactions = (
            special,
            short_range,
            settings.cutoff,
            smeared and smeared._replace(widths=sized),
        )
        self._partition = Migrating(comm, weakref.proxy(self), *interactions)
        self._driver.take(self._partition)

    @property
    def seed(self) -> int:
        """The seed of the random batches, which is the same on all ranks."""
        return self._driver.settings.seed

    def summary(self) -> Summary:
        """The parameters that were chosen for the last step, as `Engine.summary` gives them."""
        return self._driver.summary()

    def compute(
        self,
        *,
        step: int | None = None,
        exact: bool = False,
        per_atom: bool = False,
        dipole: bool = False,
        potentials: bool = False,
    ) -> Result:
        """Evaluate the present positions, cell and charges, with `Engine.compute`'s keywords.

        Totals are the whole system's. Per-atom values are those of this rank's `ids`.
        """

        wanted = bool(exact), bool(per_atom), bool(dipole), bool(potentials)

        def read() -> Call:
            request = Request(self._driver.next_step if step is None else check_step(step), *wanted)
            self._check_atoms(self._partition.atoms)
            cell = Cell.of(self.cell, self._driver.cell)
            return Call(self.positions, cell, self.charges, request, self._layout())

        layout = self._layout()
        # `read` converts or refuses an array.
        positions = None if None in layout else self.positions
        given = positions, self.cell, self.charges, step, wanted
        return self._driver.compute(read, *given, zlib.crc32(repr(layout).encode()))

    def _layout(self) -> tuple[Any, ...]:
        """Each migrating array's name, dtype and row shape, or None for an array that is wrong."""
        rows = (self._partition.atoms,)
        return tuple(
            (name, a.dtype.str, a.shape[1:])
            if type(a) is np.ndarray and a.shape[:1] == rows
            else None
            for name, a in [("ids", self.ids), *sorted(self.arrays.items())]
        )

    def _check_atoms(self, count: int) -> None:
        self.positions = finite_array("positions", self.positions, (count, 3))
        self.charges = finite_array("charges", self.charges, (count,))
        self.arrays.update({name: np.asarray(values) for name, values in self.arrays.items()})
        for name, values in {"ids": self.ids, **self.arrays}.items():
            if np.shape(values)[:1] != (count,):
                raise ValueError(f"{name} must have a row for each of this rank's {count} atoms")
