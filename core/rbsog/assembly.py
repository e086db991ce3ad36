"""Adding up what the terms of one step leave behind, on one rank.

A term's kernels leave a row of four numbers for each atom, in an order of their own: the force, and
then the potential. They also leave `TOTALS` for each chunk. While a step is recorded, each term
tells the `Assembly` where those will be.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from rbsog.result import FROM_VOIGT, Request
from rbsog.runtime.memory import Array, address_of
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.threads.machine import array_at
from rbsog.runtime.vector import add_to, load_row, prefetch, store
from rbsog.state import ENERGY, HUGE, NET_FORCE, NOT_FINITE, RESULTS, SHORT_RANGE, State

TOTALS = 8  # per chunk: the virial in Voigt order, the energy, and its part that is not Coulomb's
TALLIES = 8  # per atom: the energy, the virial in Voigt order, and a spare
# In eV per angstrom, or V: what only atoms within hundredths of an angstrom, or in a clash, can have.
LARGE = 1e4
_ROW, _BLOCK = (0, 1, 2, 3), 64


class Assembly:
    """For so many `atoms`, ghosts included. The forces go where the `state` says."""

    def __init__(
        self, state: State, atoms: int, request: Request, threads: int, dtype: DTypeLike
    ) -> None:
        self.per_atom = request.per_atom
        self.with_potentials = request.per_atom or request.potentials
        self.potentials = np.zeros(atoms * self.with_potentials)
        self.tallies = np.zeros((atoms * self.per_atom, TALLIES))
        self.atoms, self.threads = atoms, threads
        self._state, self._like = state, np.empty(0, dtype)
        self._chunks = np.zeros((threads, RESULTS + 2))  # a cache line's multiple for each
        self._rows: list[tuple[Array, Array, bool]] = []
        self._totals: list[tuple[Array, bool]] = []

    def add_rows(self, values: Array, slots: Array, coulomb: bool = True) -> None:
        """Atom n has the row ``values[slots[n]]``; none if that is negative, or beyond the end.

        Only Coulomb's potentials are dE/dq.
        """
        self._rows.append((values, slots, coulomb))

    def add_totals(self, totals: Array, short_range: bool = False) -> None:
        """Include a term's (chunks, TOTALS) in the sum. All their energy may be `short_range`."""
        self._totals.append((totals, short_range))

    def clearing(self) -> list[Job]:
        """The job that clears the per-atom tallies, before any term adds to them."""
        return [_clear(self.tallies)] if self.per_atom else []

    def tally_rows(self, values: Array, slots: Array, column: int) -> Job:
        """Add rows to the four per-atom tallies from this column on.

        A chunk has the same atoms in every job that tallies, so any may run together.
        """
        return _tally_rows(values, slots, column, self.tallies)

    def assembling(self) -> Job:
        """The job that writes the forces and potentials, once all rows are complete."""
        terms = [(address_of(v), address_of(s), len(s), coulomb) for v, s, coulomb in self._rows]
        table = np.array(terms, np.int64).reshape(-1, 4)
        scratch = np.empty((self.threads, _BLOCK + 4, 4)), self._like, np.empty(0, np.int32)
        return _assemble(self._state, self.atoms, table, *scratch, self.potentials, self._chunks)

    def adding_up(self) -> Job:
        """The serial job that writes this rank's results to the state."""
        terms = [(address_of(totals), len(totals), kind) for totals, kind in self._totals]
        return _add_up(self._state, np.array(terms, np.int64).reshape(-1, 3), self._chunks)

    def per_atom_results(self, owned: int) -> dict[str, Any]:
        """Copies of the per-atom results, by their names in a `Result`."""
        results = {"potentials": self.potentials[:owned].copy()} if self.with_potentials else {}
        if self.per_atom:
            results["energies"] = self.tallies[:owned, 0].copy()
            results["virials"] = self.tallies[:owned, 1 + FROM_VOIGT]
        return results


@task
def _assemble(
    chunk: Chunk,
    state: State,
    atoms: int,
    terms: Array,
    blocks: Array,
    like_values: Array,
    like_slots: Array,
    potentials: Array,
    chunks: Array,
) -> None:
    """A row of `terms` has the addresses of values and slots, their number, and if they are Coulomb's.

    The chunk's row of `chunks` gets its net force, and how many numbers are huge or not finite.
    """
    (first, last), block = chunk.of(atoms), blocks[chunk.number]
    forces, huge = array_at(state.forces, (atoms, 3), blocks), 0
    for n in range(4):
        block[0, n] = 0
    net = load_row(block, 0, _ROW)
    for start in range(first, last, _BLOCK):
        size = min(_BLOCK, last - start)
        for n in range(4 * _BLOCK):
            block[0, n] = 0
        for n in range(start, min(start + size, len(potentials))):
            potentials[n] = 0
        for term in terms:
            values = array_at(term[0], (0, 4), like_values)
            slots = array_at(term[1], (term[2],), like_slots)
            charged = term[3] and len(potentials) > 0
            for n in range(min(size, len(slots) - start)):
                ahead = np.uint64(min(start + n + _BLOCK, len(slots) - 1))
                prefetch(values, 4 * slots[ahead])
                slot = slots[np.uint64(start + n)]
                if slot >= 0:
                    add_to(block, 4 * n, load_row(values, 4 * slot, _ROW))
                    if charged:
                        potentials[start + n] += values[slot, 3]
        for n in range(size):
            net += load_row(block, 4 * n, _ROW)
            for d in range(3):
                forces[np.uint64(start + n), d] = block[n, d]
                huge += not abs(block[n, d]) < LARGE  # NaN counts too
    own, total = chunks[chunk.number], 0.0
    store(own, NET_FORCE, net)
    for n in range(first, min(last, len(potentials))):
        huge, total = huge + (not abs(potentials[n]) < LARGE), total + potentials[n]
    total += own[NET_FORCE] + own[NET_FORCE + 1] + own[NET_FORCE + 2]
    own[HUGE], own[NOT_FINITE] = huge, not np.isfinite(total)


@task
def _add_up(chunk: Chunk, state: State, terms: Array, chunks: Array) -> None:
    """A row of `terms` has the address of some totals, their number, and if they are short-range."""
    results = state.results
    for n in range(RESULTS):
        results[n] = 0
        for each in chunks:
            results[n] += each[n]
    for term in terms:
        for totals in array_at(term[0], (term[1], TOTALS), chunks):
            for n in range(TOTALS):
                results[n] += totals[n]
            results[SHORT_RANGE] += term[2] * totals[ENERGY]


@task
def _clear(chunk: Chunk, tallies: Array) -> None:
    first, last = chunk.of(len(tallies))
    for n in range(first * TALLIES, last * TALLIES):
        tallies[0, n] = 0


@task
def _tally_rows(chunk: Chunk, values: Array, slots: Array, column: int, tallies: Array) -> None:
    first, last = chunk.of(len(tallies))
    for atom in range(first, min(last, len(slots))):
        if slots[atom] >= 0:
            for n in range(4):
                tallies[atom, column + n] += values[slots[atom], n]
