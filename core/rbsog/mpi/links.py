"""Excluded and special pairs across ranks. Each atom carries its own, so no rank holds them all."""

from typing import NamedTuple

import numpy as np

from rbsog.interactions.pairs import SpecialPairs, pair_keys
from rbsog.mpi.communicator import MPICommunicator
from rbsog.mpi.names import Names
from rbsog.runtime.memory import Array


class Links(NamedTuple):
    """The special pairs of a rank's atoms, with a row for each end that it owns.

    The owner of the lower id corrects the pair.
    """

    ends: Array  # the id of an atom of this rank
    partners: Array  # the id at the other end
    terms: Array  # as `SpecialPairs.terms` gives them


def hand_out(comm: MPICommunicator, special: SpecialPairs, ids: Array) -> Links:
    """Distribute pairs that were given on any ranks. Return the links of this rank's `ids`.

    Rank ``id % size`` learns where an atom is and what its pairs are. This happens once.
    """
    ends = np.vstack([special.pairs, special.pairs[:, ::-1]])
    terms = np.tile(special.terms(), (2, 1))
    ends, terms = comm.deliver(ends[:, 0] % comm.size, ends, terms)
    active_first = np.argsort(~terms.any(axis=1), kind="stable")
    kept = active_first[np.unique(pair_keys(ends[active_first]), return_index=True)[1]]
    ends, terms = ends[kept], terms[kept]

    known, homes = comm.deliver(ids % comm.size, ids, np.full(len(ids), comm.rank))
    names = Names(known)
    found = names.first(ends[:, 0])
    with comm.together():
        if (repeated := known[names.first(known) != np.arange(len(known))]).size:
            raise ValueError(f"two atoms have the id {repeated.min()}: give each atom to one rank")
        check_found(ends[:, 0], found)
    return Links(*comm.deliver(homes[found], ends[:, 0], ends[:, 1], terms))


def owners_of(
    comm: MPICommunicator, wanted: Array, offered: Array, neighbours: list[int]
) -> tuple[Array, bool]:
    """Find the ranks that own the `wanted` ids, among those that other ranks have `offered`.

    Also return whether every rank has found all among its `neighbours`. Only a pair that is longer
    than the neighbours' reach makes all ranks talk.
    """
    ranks = np.repeat(np.array(neighbours, int), len(offered))
    copies = np.tile(offered, len(neighbours))
    homes, rows = comm.swap(ranks, copies[:, None].astype(float), neighbours)
    found = Names(heard := rows.ravel().astype(np.int64)).first(wanted)
    if near := not comm.sum(np.array([(found < 0).sum()], float))[0]:
        return homes[found], near
    missing = np.concatenate(comm.mpi.allgather(wanted[found < 0]))
    answers = comm.mpi.allgather(offered[np.isin(offered, missing)])
    homes = np.append(homes, np.repeat(np.arange(comm.size), [len(a) for a in answers]))
    found = Names(np.concatenate([heard, *answers])).first(wanted)
    with comm.together():
        check_found(wanted, found)
    return homes[found], near


def check_found(ids: Array, found: Array) -> None:
    """Raise if any of the `ids` has a negative index in `found`, and so belongs to no atom."""
    if (missing := ids[found < 0]).size:
        raise ValueError(f"a pair names the id {missing[0]}, which is out of range: no atom has it")
