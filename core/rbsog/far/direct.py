"""The direct sum over modes: O(atoms x families), for any batch."""

from __future__ import annotations  # or every step would evaluate those of the inner functions

import numpy as np
from numpy.typing import DTypeLike

from rbsog.far.products import products_of, waves_of
from rbsog.far.terms import Axes, ModeTerms, add_field, summed
from rbsog.far.waves import ABREAST, TILE, sum_field, sum_products
from rbsog.geometry.frame import Frame
from rbsog.runtime.compiler import kernel
from rbsog.runtime.crew import Share, Strand, task
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.team import Team
from rbsog.runtime.triples import times
from rbsog.sums import Sums

_AT_ONCE = 512  # atoms whose field is found before it is turned into rows


class DirectSum:
    """`structure_factors` sets the modes for `add_to`."""

    def __init__(self, dtype: DTypeLike, team: Team) -> None:
        self._dtype, self._width, self._team = dtype, lane_count(dtype), team
        self._workspace, self._room = Workspace(), (0, 0)
        self._slots = np.empty(0, np.int32)

    def structure_factors(self, frame: Frame, families: Array) -> Strand[Array]:
        """rho = sum q exp(i k.r) for each mode (Eq. 3.4), shape (families, 4)."""

        def own() -> Strand[Array]:
            self._families, self._offsets = families, np.zeros(4, np.int64)
            self._columns = np.empty(len(families) + 1, np.int64)
            self._columns = self._columns[: index_families(families, self._offsets, self._columns)]
            self._make_room(frame.threads, self._offsets.item(3))
            sums = np.zeros((frame.threads, len(families), 8))
            atoms = frame.fractional, frame.charges
            yield [_products(*atoms, families, self._offsets, self._for_products, sums)]
            return waves_of(sums.sum(axis=0))

        return summed(self._team, own(), (len(families), 4), complex)

    def add_to(self, sums: Sums, frame: Frame, terms: ModeTerms) -> Strand[None]:
        rows = self._workspace.array("rows", self._dtype, len(frame.charges), 4)
        atoms = frame.fractional, frame.charges, frame.cell.reciprocal
        if len(self._slots) != len(rows):
            self._slots = np.arange(len(rows), dtype=np.int32)

        def field(axes: Axes) -> Strand[Array]:
            amplitudes = products_of(terms.coefficients(axes)).astype(self._dtype)
            modes = self._families, self._columns, amplitudes, self._offsets
            yield [_field(*atoms, *modes, self._for_field, rows)]
            return rows

        terms.add_totals(sums, 1 / self._team.size)
        return add_field(sums, frame.charges, field, self._slots)

    def _make_room(self, shares: int, harmonics: int) -> None:
        if shares == self._room[0] and harmonics <= self._room[1]:
            return

        def scratch(name: str, *shape: int) -> Array:
            return self._workspace.array(name, self._dtype, shares, *shape)

        width, wide = self._width, ABREAST * self._width
        self._for_products = (
            scratch("staged", 4, TILE * width),
            scratch("table", harmonics, TILE, 2, width),
            scratch("planar", TILE, 4, width),
        )
        self._for_field = (
            scratch("staged for the field", 3, wide),
            scratch("table for the field", harmonics, 4, wide),
            scratch("field", 4, _AT_ONCE),
        )
        self._room = shares, harmonics


@kernel
def index_families(families: Array, offsets: Array, columns: Array) -> int:
    """Fill the `offsets` of the axes' harmonics and the edges of the `columns`, and count those."""
    count = 0
    for n in range(len(families)):
        if n == 0 or families[n, 0] != families[n - 1, 0] or families[n, 1] != families[n - 1, 1]:
            columns[count], count = n, count + 1
        for d in range(3):
            offsets[d + 1] = max(offsets[d + 1], families[n, d])
    for d in range(3):
        offsets[d + 1] += offsets[d] + 1
    columns[count] = len(families)
    return count + 1


@task
def _products(
    share: Share,
    fractional: Array,
    charges: Array,
    families: Array,
    offsets: Array,
    scratch: tuple[Array, Array, Array],
    sums: Array,
) -> None:
    (first, last), n = share.of(len(charges)), share.number
    own = scratch[0][n], scratch[1][n], scratch[2][n]
    sum_products(fractional[first:last], charges[first:last], families, offsets, *own, sums[n])


@task
def _field(
    share: Share,
    fractional: Array,
    charges: Array,
    reciprocal: Array,
    families: Array,
    columns: Array,
    amplitudes: Array,
    offsets: Array,
    scratch: tuple[Array, Array, Array],
    rows: Array,
) -> None:
    (first, last), n = share.of(len(charges)), share.number
    staged, table, field = scratch[0][n], scratch[1][n], scratch[2][n]
    for start in range(first, last, _AT_ONCE):
        some = fractional[start : min(last, start + _AT_ONCE)]
        sum_field(some, families, columns, amplitudes, offsets, staged, table, field)
        for k in range(len(some)):
            atom = np.uint64(start + k)
            gradient = times((field[0, k], field[1, k], field[2, k]), reciprocal)
            for d in range(3):
                rows[atom, d] = -charges[atom] * gradient[d]
            rows[atom, 3] = field[3, k]
