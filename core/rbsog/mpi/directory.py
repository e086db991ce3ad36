"""Excluded and special pairs across domains, without any rank holding them all.

Rank ``id % size`` keeps the pairs that begin with an atom, and learns at each migration where the
atom is. It then hands each pair to the owners of both its atoms.
"""

from typing import NamedTuple

import numpy as np

from rbsog.mpi.team import MPITeam
from rbsog.pairs import TERM_NAMES, SpecialPairs, pair_keys
from rbsog.runtime.memory import Array


class LocalPairs(NamedTuple):
    """The pairs that touch this rank's atoms. The owner of the first atom corrects a pair."""

    pairs: Array  # ids
    terms: Array  # (n, 5), in the order of TERM_NAMES
    owners: Array  # (n, 2)


class Directory:
    def __init__(self, team: MPITeam, special: SpecialPairs) -> None:
        """A pair may be given on any rank, and on several."""
        self._team, self.periodic = team, not team.sum(np.array([not special.periodic], float))[0]
        terms = np.column_stack([getattr(special, name) for name in TERM_NAMES])
        pairs, terms = team.deliver(special.pairs[:, 0] % team.size, special.pairs, terms)
        active_first = np.argsort(~terms.any(axis=1), kind="stable")
        kept = active_first[np.unique(pair_keys(pairs[active_first]), return_index=True)[1]]
        self._pairs, self._terms = pairs[kept], terms[kept]

        # The atoms of these pairs never change, so their keepers are asked once, and for good.
        wanted, self._places = np.unique(self._pairs, return_inverse=True)
        keepers = wanted % team.size
        self._answer_order = np.argsort(np.argsort(keepers, kind="stable"))
        self._asked, self._askers = team.deliver(keepers, wanted, np.full(len(wanted), team.rank))

    def distribute(self, ids: Array) -> LocalPairs:
        """`ids` are the atoms that this rank now owns."""
        team = self._team
        known, homes = team.deliver(ids % team.size, ids, np.full(len(ids), team.rank))
        order = np.argsort(known)
        known, homes = np.append(known[order], -1), np.append(homes[order], 0)
        found = np.searchsorted(known[:-1], self._asked)
        with team.together():
            if (repeated := known[:-1][np.diff(known) == 0]).size:
                raise ValueError(f"two atoms have the id {repeated[0]}: give each atom to one rank")
            if (missing := self._asked[known[found] != self._asked]).size:
                raise ValueError(
                    f"a pair names the id {missing[0]}, which is out of range: no atom has it"
                )
        (answers,) = team.deliver(self._askers, homes[found])
        owners = answers[self._answer_order][self._places].reshape(-1, 2)

        split = np.flatnonzero(owners[:, 0] != owners[:, 1])
        rows = np.concatenate([np.arange(len(owners)), split])
        ranks = np.concatenate([owners[:, 0], owners[split, 1]])
        columns = (array.take(rows, 0) for array in (self._pairs, self._terms, owners))
        return LocalPairs(*team.deliver(ranks, *columns))


class Names:
    """Finds atoms by id among local ones, where an atom may have several ghost copies."""

    def __init__(self, ids: Array) -> None:
        self._order = np.argsort(ids, kind="stable")
        self._sorted = ids[self._order]

    def first(self, ids: Array) -> Array:
        """The index of each id's first copy, which must exist."""
        return self._order[np.searchsorted(self._sorted, ids)]

    def all_copies(self, pairs: Array) -> Array:
        """Every combination of copies of each pair of ids."""
        for column in range(2):
            low, high = (
                np.searchsorted(self._sorted, pairs[:, column], side) for side in ("left", "right")
            )
            counts = high - low
            pairs = np.repeat(pairs, counts, axis=0)
            copies = np.arange(len(pairs)) + np.repeat(high - np.cumsum(counts), counts)
            pairs[:, column] = self._order[copies]
        return pairs
