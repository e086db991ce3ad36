"""Finding atoms by id, among local ones of which some are copies."""

from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array


class Index(NamedTuple):
    """A hash table of the first copy of each id, and a chain through the others."""

    ids: Array
    table: Array
    following: Array  # each copy's next, or -1


class Names:
    """A map from atom ids to their local indices. Kernels take its `index`."""

    def __init__(self, ids: Array) -> None:
        self._ids, self._next = ids, np.empty(len(ids), np.int64)
        self._table = np.full(2 << len(ids).bit_length(), -1, np.int32)
        self.index = Index(ids, self._table, self._next)
        _enter(*self.index)

    def first(self, ids: Array) -> Array:
        """The index of each id's first copy, or -1."""
        found = np.empty(len(ids), np.int64)
        _find(self._ids, self._table, np.ascontiguousarray(ids), found)
        return found

    def all_copies(self, ids: Array) -> tuple[Array, Array]:
        """For every copy of every id: its place among `ids`, and its index."""
        found = [(np.arange(len(ids)), self.first(ids))]
        while True:
            places, copies = found.pop()
            places, copies = places[copies >= 0], copies[copies >= 0]
            found.append((places, copies))
            if not len(places):
                return np.concatenate([p for p, _ in found]), np.concatenate([c for _, c in found])
            found.append((places, self._next[copies]))


@inline
def first_copy(index: Index, wanted: int) -> int:
    """Where an id first occurs, or -1."""
    return index.table[_slot(index.ids, index.table, wanted)]


@kernel
def _enter(ids: Array, table: Array, following: Array) -> None:
    for n in range(len(ids) - 1, -1, -1):
        slot = _slot(ids, table, ids[n])
        following[n], table[slot] = table[slot], n


@kernel
def _find(ids: Array, table: Array, wanted: Array, found: Array) -> None:
    for n in range(len(wanted)):
        found[n] = table[_slot(ids, table, wanted[n])]


@inline
def _slot(ids: Array, table: Array, wanted: int) -> int:
    slot = (wanted * 2654435761 >> 13) & (len(table) - 1)
    while table[slot] >= 0 and ids[table[slot]] != wanted:
        slot = (slot + 1) & (len(table) - 1)
    return slot
