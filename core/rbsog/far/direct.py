"""The direct sum over modes: O(atoms x families), for any batch."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.products import products_of, waves_of
from rbsog.far.terms import Axes, ModeTerms, add_field
from rbsog.far.waves import ABREAST, TILE, sum_field, sum_products
from rbsog.geometry.frame import Frame
from rbsog.result import Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.team import Team
from rbsog.runtime.threads import in_parallel, share
from rbsog.runtime.triples import times


class DirectSum:
    def __init__(self, dtype: DTypeLike, team: Team) -> None:
        self._dtype, self._team = dtype, team
        self._parts: list[_Part] = []

    def start(self, frame: Frame, families: Array) -> Callable[[], Array]:
        """Set the structure factors (Eq. 3.4) on their way, and return the function that waits."""
        self._parts += [_Part(self._dtype) for _ in range(len(self._parts), frame.threads)]

        def task(thread: int) -> Array:
            atoms = slice(*share(len(frame.charges), thread, frame.threads))
            own = frame.fractional[atoms], frame.charges[atoms]
            return self._parts[thread].structure_factors(*own, families)

        def own() -> Array:
            return functools.reduce(np.add, in_parallel(task, frame.threads))

        return self._team.start_sum(own, (len(families), 4), complex)

    def finish(self, sums: Sums, frame: Frame, terms: ModeTerms) -> None:
        """Add the terms of the modes that were last started."""
        charges = frame.charges

        def field(axes: Axes, forces: Array | None) -> Array:
            amplitudes = products_of(terms.coefficients(axes)).astype(self._dtype)
            values = np.empty(len(charges) if forces is None else 0)

            def task(thread: int) -> None:
                start, stop = share(len(charges), thread, frame.threads)
                found = self._parts[thread].field(amplitudes)
                if forces is None:
                    values[start:stop] = found[3, : stop - start]
                else:
                    _add_forces(
                        found, charges[start:stop], frame.cell.reciprocal, forces[start:stop]
                    )

            in_parallel(task, frame.threads)
            return values

        terms.add_totals(sums, 1 / self._team.size)
        add_field(sums, charges, field)


class _Part:
    """One thread's share of the atoms. `structure_factors` sets the atoms and modes for `field`."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._dtype, self._width, self._workspace = dtype, lane_count(dtype), Workspace()

    def structure_factors(self, fractional: Array, charges: Array, families: Array) -> Array:
        """rho = sum q exp(i k.r) for each mode (Eq. 3.4), shape (families, 4)."""
        self._fractional, self._families = fractional, families
        self._offsets = np.cumsum([0, *(int(m.max(initial=0)) + 1 for m in families.T)])
        staged = self._scratch("staged", 4, TILE * self._width)
        table = self._scratch("table", self._offsets[3], TILE, 2, self._width)
        planar, sums = self._scratch("planar", TILE, 4, self._width), np.zeros((len(families), 8))
        sum_products(fractional, charges, families, self._offsets, staged, table, planar, sums)
        return waves_of(sums)

    def field(self, amplitudes: Array) -> Array:
        """The products at each atom: their gradient by 2 pi s, then their value; (4, >= atoms)."""
        families, width = self._families, ABREAST * self._width
        planar = families[:, 0] << 32 | families[:, 1]
        changes = np.ones(len(families) + 1, bool)
        np.not_equal(planar[1:], planar[:-1], out=changes[1:-1])
        scratch = (
            self._scratch("staged", 3, width),
            self._scratch("table", self._offsets[3], 4, width),
        )
        field = self._scratch("field", 4, -(-len(self._fractional) // width) * width)
        columns = np.flatnonzero(changes)
        sum_field(self._fractional, families, columns, amplitudes, self._offsets, *scratch, field)
        return field

    def _scratch(self, name: str, *shape: int) -> Array:
        return self._workspace.array(name, self._dtype, *shape)


@kernel
def _add_forces(field: Array, charges: Array, reciprocal: Array, forces: Array) -> None:
    for atom in range(len(charges)):
        gradient = times((field[0, atom], field[1, atom], field[2, atom]), reciprocal)
        for d in range(3):
            forces[atom, d] -= charges[atom] * gradient[d]
