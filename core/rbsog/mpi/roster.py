"""The engine's sites among a host's atoms, which the host sorts and migrates when it likes.

New sites cost new lists. So an atom that has left for another rank stays ours until those expire,
and is read from the ghost copy that the host keeps of it.
"""

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.host import HostAtoms, Water
from rbsog.mpi.names import Names
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import Triple, minus, nearest_integers, plus, row, times

DIGESTS = 2**32


def digest_bonds(atoms: HostAtoms) -> int:
    """Of the special pairs. Summed over the ranks modulo DIGESTS, it ignores who owns what."""
    return int(_digest(atoms.ids, atoms.counts, atoms.partners)) % DIGESTS


class Roster:
    """A site for each atom that the host owns now. With `cores`, each of the `water`'s oxygens has
    a second one, for its short-range term, and the site of its charge gets the type 0."""

    def __init__(self, atoms: HostAtoms, water: Water | None, cores: bool) -> None:
        self._water, self._owned, self._cores = water, atoms.owned, cores and water is not None
        ids = atoms.ids[: atoms.owned].astype(np.int64)
        self._oxygens = np.flatnonzero(atoms.types[: atoms.owned] == (water.oxygen if water else 0))
        doubled = self._oxygens if cores else self._oxygens[:0]
        self._sites = atoms.owned + len(doubled)
        hydrogens = (ids[self._oxygens, None] + [1, 2]).ravel()
        self._ids = np.concatenate([ids, ids[doubled], hydrogens])
        found: Array = Names(atoms.ids).first(hydrogens) if water else hydrogens
        self._rows: Array = np.concatenate([np.arange(atoms.owned), doubled, found])
        self._types = atoms.types[self._rows]
        if water and (wrong := (found < 0) | (atoms.types[found] != water.hydrogen)).any():
            raise ValueError(
                f"atom {hydrogens[wrong][0]} should be a TIP4P hydrogen near its oxygen, but is "
                "missing or of another type. Number each molecule O, H, H."
            )
        self.types = self._types[: self._sites].copy()
        self.types[doubled] = 0
        self.strayed = False  # whether a site is read from a ghost

    def follow(self, atoms: HostAtoms) -> bool:
        """Find our atoms again. False if one is gone, or has changed its type."""
        if not _unchanged(atoms.ids, atoms.types, self._rows, self._ids, self._types):
            self._rows = Names(atoms.ids).first(self._ids)
            if not _unchanged(atoms.ids, atoms.types, self._rows, self._ids, self._types):
                return False
        self.strayed = self._rows[: self._sites].max(initial=-1) >= atoms.owned
        return True

    def names(self, spare: int) -> Array:
        """Of the sites: the atoms' ids, plus `spare` for the cores."""
        return self._ids[: self._sites] + spare * (np.arange(self._sites) >= self._owned)

    def links(self, atoms: HostAtoms, wanted: Array, spare: int) -> tuple[Array, Array, Array]:
        """The special pairs of the `wanted` kinds, which are 0, 1 and 2 for 1-2, 1-3 and 1-4: the
        names at our end and at the other, and the kind. A core is a 1-2 partner of its charge."""
        ends, partners, kinds = np.empty((3, int(atoms.counts[:, 2].sum())), np.int64)
        count = _list_links(atoms.ids, atoms.counts, atoms.partners, wanted, ends, partners, kinds)
        names = Names(atoms.ids)
        rows = names.first(partners[:count])
        near = np.flatnonzero(rows >= 0)  # the host passes over any that is deleted or far away
        links = np.array([ends[near], partners[near], kinds[near]])
        if not (self._cores and self._water):
            return links[0], links[1], links[2]
        own, other = atoms.types[[names.first(links[0]), rows[near]]] == self._water.oxygen
        oxygens = self._ids[self._oxygens]
        ends, partners, kinds = np.hstack(
            [
                links,
                links[:, own] + [[spare], [0], [0]],
                links[:, other] + [[0], [spare], [0]],
                links[:, own & other] + [[spare], [spare], [0]],
                [oxygens, oxygens + spare, 0 * oxygens],
                [oxygens + spare, oxygens, 0 * oxygens],
            ]
        )
        return ends, partners, kinds

    def gather(
        self, atoms: HostAtoms, cell: Cell, length: float, charge: float
    ) -> tuple[Array, Array]:
        """The sites' positions and charges, given the host's units. `cell` is in angstrom."""
        rows = self._rows[: self._sites]
        positions, charges = np.empty((self._sites, 3)), np.empty(self._sites)
        _gather(atoms.positions, atoms.charges, rows, length, charge, positions, charges)
        charges[self._owned :] = 0
        if self._water:
            geometry = length, cell.inverse, cell.matrix, self._water.weight
            _place_charges(atoms.positions, self._oxygens, self._hydrogens(), *geometry, positions)
        return positions, charges

    def scatter(self, values: Array, factor: float, total: Array, shared: bool = True) -> None:
        """Add the sites' rows to the atoms'. A water's atoms share its charge's by their weights."""
        values = np.ascontiguousarray(values)
        _add(values, self._rows[: self._sites], factor, total)
        if self._water and shared:
            shares, weight = values.take(self._oxygens, 0), factor * self._water.weight
            _add(shares, self._rows[self._oxygens], -2 * weight, total)
            for rows in self._hydrogens().T.copy():
                _add(shares, rows, weight, total)

    def _hydrogens(self) -> Array:
        return self._rows[self._sites :].reshape(-1, 2)


@kernel
def _unchanged(ids: Array, types: Array, rows: Array, our_ids: Array, our_types: Array) -> bool:
    for n in range(len(rows)):
        at = np.uint64(rows[n])
        if at >= np.uint64(len(ids)) or ids[at] != our_ids[n] or types[at] != our_types[n]:
            return False
    return True


@kernel
def _digest(ids: Array, counts: Array, partners: Array) -> int:
    total = 0
    for atom in range(len(counts)):
        for slot in range(counts[atom, 2]):
            key = (ids[atom] * 3 + _kind(counts, atom, slot)) * 2654435761 + partners[atom, slot]
            key = (key ^ key >> 15) * 0x2545F4914F6CDD1D
            total += key >> 32
    return total


@kernel
def _list_links(
    ids: Array,
    counts: Array,
    partners: Array,
    wanted: Array,
    ends: Array,
    others: Array,
    kinds: Array,
) -> int:
    count = 0
    for atom in range(len(counts)):
        for slot in range(counts[atom, 2]):
            kind = _kind(counts, atom, slot)
            ends[count], others[count], kinds[count] = ids[atom], partners[atom, slot], kind
            count += wanted[kind]
    return count


@inline
def _kind(counts: Array, atom: int, slot: int) -> int:
    return int(slot >= counts[atom, 0]) + int(slot >= counts[atom, 1])


@kernel
def _gather(
    points: Array,
    values: Array,
    rows: Array,
    length: float,
    charge: float,
    positions: Array,
    charges: Array,
) -> None:
    for n in range(len(rows)):
        positions[n, 0], positions[n, 1], positions[n, 2] = _scaled(row(points, rows[n]), length)
        charges[n] = charge * values[np.uint64(rows[n])]


@kernel
def _place_charges(
    points: Array,
    oxygens: Array,
    hydrogens: Array,
    length: float,
    inverse: Array,
    matrix: Array,
    weight: float,
    positions: Array,
) -> None:
    for n in range(len(oxygens)):
        at = oxygens[n]
        oxygen = site = row(positions, at)
        for hydrogen in hydrogens[n]:
            apart = times(minus(_scaled(row(points, hydrogen), length), oxygen), inverse)
            site = plus(site, _scaled(times(minus(apart, nearest_integers(apart)), matrix), weight))
        positions[at, 0], positions[at, 1], positions[at, 2] = site


@inline
def _scaled(a: Triple, factor: float) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def _add(values: Array, rows: Array, factor: float, total: Array) -> None:
    for n in range(len(rows)):
        for column in range(values.shape[1]):
            total[np.uint64(rows[n]), column] += factor * values[n, column]
