"""Excluded and special pairs across ranks. Each atom carries its own, so no rank holds them all."""

from typing import NamedTuple

import numpy as np

from rbsog.interactions.pairs import SpecialPairs, pair_keys
from rbsog.mpi.names import Names
from rbsog.mpi.team import MPITeam
from rbsog.runtime.memory import Array


class Links(NamedTuple):
    """A row for each end of a pair. The owner of the lower id corrects the pair."""

    ends: Array  # the id of an atom of this rank
    partners: Array  # the id at the other end
    terms: Array  # as `SpecialPairs.terms` gives them


def hand_out(team: MPITeam, special: SpecialPairs, ids: Array) -> Links:
    """The links of the atoms `ids`, from pairs that were given on any rank, or on several.

    Rank ``id % size`` learns where an atom is and what its pairs are. This happens once.
    """
    ends, terms = (
        np.vstack([special.pairs, special.pairs[:, ::-1]]),
        np.tile(special.terms(), (2, 1)),
    )
    ends, terms = team.deliver(ends[:, 0] % team.size, ends, terms)
    active_first = np.argsort(~terms.any(axis=1), kind="stable")
    kept = active_first[np.unique(pair_keys(ends[active_first]), return_index=True)[1]]
    ends, terms = ends[kept], terms[kept]

    known, homes = team.deliver(ids % team.size, ids, np.full(len(ids), team.rank))
    names = Names(known)
    found = names.first(ends[:, 0])
    with team.together():
        if (repeated := known[names.first(known) != np.arange(len(known))]).size:
            raise ValueError(f"two atoms have the id {repeated.min()}: give each atom to one rank")
        check_found(ends[:, 0], found)
    return Links(*team.deliver(homes[found], ends[:, 0], ends[:, 1], terms))


def owners_of(
    team: MPITeam, wanted: Array, offered: Array, neighbours: list[int]
) -> tuple[Array, bool]:
    """The ranks that own the `wanted` ids, which are among those that other ranks have `offered`; and
    whether every rank has found all among its neighbours.

    Only a pair that is longer than the neighbours' reach makes all ranks talk.
    """
    ranks, copies = (
        np.repeat(np.array(neighbours, int), len(offered)),
        np.tile(offered, len(neighbours)),
    )
    homes, rows = team.swap(ranks, copies[:, None].astype(float), neighbours)
    found = Names(heard := rows.ravel().astype(np.int64)).first(wanted)
    if near := not team.sum(np.array([(found < 0).sum()], float))[0]:
        return homes[found], near
    missing = np.concatenate(team.comm.allgather(wanted[found < 0]))
    answers = team.comm.allgather(offered[np.isin(offered, missing)])
    homes = np.append(homes, np.repeat(np.arange(team.size), [len(a) for a in answers]))
    found = Names(np.concatenate([heard, *answers])).first(wanted)
    with team.together():
        check_found(wanted, found)
    return homes[found], near


def check_found(ids: Array, found: Array) -> None:
    if (missing := ids[found < 0]).size:
        raise ValueError(f"a pair names the id {missing[0]}, which is out of range: no atom has it")
