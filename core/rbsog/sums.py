"""The sums of one process over one step, to which each term adds.

A term's kernels leave a row of four numbers for each atom, in an order of their own: the force, and
then the potential. They also leave totals for each share. `assemble` and `settle` add those up.
"""

import copy
from typing import Any, NamedTuple

import numpy as np

from rbsog.result import FROM_VOIGT
from rbsog.runtime.compiler import kernel
from rbsog.runtime.crew import Job, Share, run, task
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import add_to, load_row, prefetch

TOTALS = 8  # per share: the virial in Voigt order, the energy, and its part that is not Coulomb's
ENERGY, SHORT_RANGE = 6, 7
TALLIES = 8  # per atom: the energy, the virial in Voigt order, and a spare
SUSPICIOUS = 100.0  # eV per angstrom: the force of two charges of 0.03 e that overlap
_ROW, _BLOCK = (0, 1, 2, 3), 64
_NO_POTENTIALS, _NO_TALLIES = np.empty(0), np.empty((0, TALLIES))


class Rows(NamedTuple):
    values: Array  # (rows, 4)
    slots: Array  # atom n has the row ``slots[n]``; none if that is negative, or beyond the end
    charged: bool  # whether the potentials are dE/dq


class Sums:
    def __init__(self, atoms: int, potentials: bool = False, per_atom: bool = False) -> None:
        self.per_atom, self.with_potentials = per_atom, per_atom or potentials
        self.energy = self.short_range = self.tail = 0.0  # the last two are parts of the first
        self.virial = np.zeros((3, 3))
        self.forces = np.empty((atoms, 3))  # until they are assembled
        self.potentials = np.zeros(atoms) if self.with_potentials else _NO_POTENTIALS
        self.tallies = np.zeros((atoms, TALLIES)) if per_atom else _NO_TALLIES
        self._rows: list[Rows] = []
        self._totals: list[Array] = []
        self._charged = True

    def add(self, energy: float, virial: Array) -> None:
        self.energy += energy
        self.virial += virial

    def add_rows(self, values: Array, slots: Array) -> None:
        """They are read when the sums are assembled, and so are the shares' totals."""
        self._rows.append(Rows(values, slots, self._charged))

    def add_totals(self, totals: Array) -> None:
        if self._charged:
            self._totals.append(totals)
        else:
            summed = totals.sum(axis=0)
            self.add(summed.item(ENERGY), summed[FROM_VOIGT])

    def assemble(self, shares: int) -> bool:
        """Write the forces, and add to the potentials. Return whether no force is suspicious."""
        blocks, large = np.empty((shares, _BLOCK + 4, 4)), np.empty(shares, bool)
        run([_assemble(tuple(self._rows), blocks, self.forces, self.potentials, large)], shares)
        return not any(large.tolist())

    def settle(self) -> None:
        """Add the shares' totals."""
        if self._totals:
            summed = np.empty(TOTALS)
            _add_up(tuple(self._totals), self.virial, summed)
            self.energy += summed.item(ENERGY)
            self.short_range += summed.item(SHORT_RANGE)

    def tally_rows(self, values: Array, slots: Array, column: int) -> Job:
        """Add rows to the four tallies from this column on. A share has the same atoms in every job
        that tallies, so any may run together."""
        return _tally_rows(values, slots, column, self.tallies)

    def tally_field(self, values: Array, slots: Array, weights: Array, each: Array) -> Job:
        """Add the rows' potentials, times the atoms' `weights`, and times `each` tally's factor."""
        return _tally_field(values, slots, weights, each, self.tallies)

    def add_potentials(self, potentials: Array, charges: Array, virials: Array | float) -> None:
        """Of the first atoms, from a term that is quadratic in the charges. Each atom's virial is
        in Voigt order."""
        if self.with_potentials:
            self.potentials[: len(charges)] += potentials
        if self.per_atom:
            self.add_per_atom(charges * potentials / 2, virials)

    def add_per_atom(self, energies: Array, virials: Array | float) -> None:
        self.tallies[: len(energies), 0] += energies
        self.tallies[: len(energies), 1:7] += virials

    def uncharged(self) -> "Sums":
        """For a term whose potentials are not dE/dq. It shares all else but its energy."""
        other = copy.copy(self)
        other.energy, other.with_potentials, other._charged = 0.0, False, False
        return other

    def per_atom_results(self) -> dict[str, Any]:
        results = {"potentials": self.potentials} if self.with_potentials else {}
        if self.per_atom:
            results["energies"] = self.tallies[:, 0].copy()
            results["virials"] = self.tallies[:, 1 + FROM_VOIGT]
        return results


@task
def _assemble(
    share: Share,
    terms: tuple[Rows, ...],
    blocks: Array,
    forces: Array,
    potentials: Array,
    large: Array,
) -> None:
    (first, last), block, count = share.of(len(forces)), blocks[share.number], 0
    for start in range(first, last, _BLOCK):
        size = min(_BLOCK, last - start)
        for n in range(4 * _BLOCK):
            block[0, n] = 0
        for values, slots, charged in terms:
            for n in range(min(size, len(slots) - start)):
                ahead = np.uint64(min(start + n + _BLOCK, len(slots) - 1))
                prefetch(values, 4 * slots[ahead])
                slot = slots[np.uint64(start + n)]
                if slot >= 0:
                    add_to(block, 4 * n, load_row(values, 4 * slot, _ROW))
                    if charged and len(potentials):
                        potentials[start + n] += values[slot, 3]
        for n in range(size):
            for d in range(3):
                forces[np.uint64(start + n), d] = block[n, d]
                count += not abs(block[n, d]) < SUSPICIOUS  # NaN counts too
    large[share.number] = count > 0


@kernel
def _add_up(totals: tuple[Array, ...], virial: Array, summed: Array) -> None:
    for n in range(TOTALS):
        summed[n] = 0
        for each in totals:
            for share in range(len(each)):
                summed[n] += each[share, n]
    for a in range(3):
        for b in range(3):
            virial[a, b] += summed[FROM_VOIGT[a, b]]


@task
def _tally_rows(share: Share, values: Array, slots: Array, column: int, tallies: Array) -> None:
    first, last = share.of(len(tallies))
    for atom in range(first, min(last, len(slots))):
        if slots[atom] >= 0:
            for n in range(4):
                tallies[atom, column + n] += values[slots[atom], n]


@task
def _tally_field(
    share: Share, values: Array, slots: Array, weights: Array, each: Array, tallies: Array
) -> None:
    first, last = share.of(len(tallies))
    for atom in range(first, min(last, len(slots))):
        for n in range(len(each)):
            tallies[atom, n] += each[n] * weights[atom] * values[slots[atom], 3]
