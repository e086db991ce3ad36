"""The running sums of one process, to which each term of a step adds.

A term leaves a row of four numbers for each atom, in an order of its own: the force, and then the
potential. Jobs add those rows here. All of them give a share the same atoms, so any may run together.
"""

import copy
from typing import Any

import numpy as np

from rbsog.result import FROM_VOIGT
from rbsog.runtime.crew import Job, Share, task
from rbsog.runtime.memory import Array

TALLIES = 8  # per atom: the energy, the virial in Voigt order, and a spare


class Sums:
    def __init__(self, atoms: int, potentials: bool = False, per_atom: bool = False) -> None:
        """The forces hold nothing until the job `clear` has run."""
        self.per_atom, self.with_potentials = per_atom, per_atom or potentials
        self.energy = self.short_range = self.tail = 0.0  # the last two are parts of the first
        self.virial = np.zeros((3, 3))
        self.forces = np.empty((atoms, 3))
        self.potentials = np.zeros(atoms * self.with_potentials)
        self.tallies = np.zeros((atoms * per_atom, TALLIES))

    def clear(self) -> Job:
        return _clear(self.forces)

    def add(self, energy: float, virial: Array, short_range: float = 0.0) -> None:
        self.energy += energy
        self.short_range += short_range
        self.virial += virial

    def add_rows(self, rows: Array, slots: Array | None) -> Job:
        """Atom n has the row ``slots[n]``, or none if that is negative. Without slots, the nth."""
        return _add_rows(rows, slots, self.forces, self.potentials)

    def tally_rows(self, rows: Array, slots: Array, column: int) -> Job:
        """Add rows to the four tallies from this column on."""
        return _tally_rows(rows, slots, column, self.tallies)

    def tally_field(self, rows: Array, slots: Array | None, weights: Array, each: Array) -> Job:
        """Add the rows' potentials, times the atoms' `weights`, and times `each` tally's factor."""
        return _tally_field(rows, slots, weights, each, self.tallies)

    def add_potentials(self, potentials: Array, charges: Array, virials: Array | float) -> None:
        """Of the first atoms, from a term that is quadratic in the charges. Each atom's virial is
        in Voigt order."""
        if self.with_potentials:
            self.potentials[: len(charges)] += potentials
        self.add_per_atom(charges * potentials / 2, virials)

    def add_per_atom(self, energies: Array, virials: Array | float) -> None:
        if self.per_atom:
            self.tallies[: len(energies), 0] += energies
            self.tallies[: len(energies), 1:7] += virials

    def uncharged(self) -> "Sums":
        """For a term whose potentials are not dE/dq. It shares all else but its energy."""
        other = copy.copy(self)
        other.energy, other.with_potentials, other.potentials = 0.0, False, np.empty(0)
        return other

    def per_atom_results(self) -> dict[str, Any]:
        results = {"potentials": self.potentials} if self.with_potentials else {}
        if self.per_atom:
            results["energies"] = self.tallies[:, 0].copy()
            results["virials"] = self.tallies[:, 1 + FROM_VOIGT]
        return results


@task
def _clear(share: Share, forces: Array) -> None:
    first, last = share.of(len(forces))
    for atom in range(np.uint64(first), np.uint64(last)):
        forces[atom, 0] = forces[atom, 1] = forces[atom, 2] = 0


@task
def _add_rows(
    share: Share, rows: Array, slots: Array | None, forces: Array, potentials: Array
) -> None:
    first, last = share.of(len(forces))
    last = min(last, len(rows) if slots is None else len(slots))
    for atom in range(np.uint64(first), np.uint64(last)):
        slot = np.int64(atom) if slots is None else np.int64(slots[atom])
        if slot >= 0:
            x, y, z = rows[slot, 0], rows[slot, 1], rows[slot, 2]
            forces[atom, 0] += x
            forces[atom, 1] += y
            forces[atom, 2] += z
            if len(potentials):
                potentials[atom] += rows[slot, 3]


@task
def _tally_rows(share: Share, rows: Array, slots: Array, column: int, tallies: Array) -> None:
    first, last = share.of(len(tallies))
    for atom in range(first, min(last, len(slots))):
        if slots[atom] >= 0:
            for n in range(4):
                tallies[atom, column + n] += rows[slots[atom], n]


@task
def _tally_field(
    share: Share, rows: Array, slots: Array | None, weights: Array, each: Array, tallies: Array
) -> None:
    first, last = share.of(len(tallies))
    for atom in range(first, min(last, len(weights))):
        value = weights[atom] * rows[atom if slots is None else slots[atom], 3]
        for n in range(len(each)):
            tallies[atom, n] += each[n] * value
