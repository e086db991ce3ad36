"""Which periodic image an excluded pair means: the one in the same molecule, near or not."""

from typing import NamedTuple

import numpy as np
import scipy

from rbsog.geometry.molecules.graphs import Crystal, Forest, shortest_links, walks
from rbsog.interactions.pairs import pair_keys
from rbsog.runtime.memory import Array

_COMPARABLE = 1.2  # a contact within this factor of a link could as well be the link
_COVALENT = 1.25  # times the sum of two covalent radii
_LONGEST_LINK = 5.0  # angstrom, enough for coarse-grained beads
_LONGEST_WALK = 4  # bonds between the atoms of a listed pair, in an endless molecule
_MOST_PAIRS = 10**8


class Images(NamedTuple):
    """Pairs of atoms, each with the periodic image of its second atom that is meant."""

    pairs: Array  # (n, 2), each once
    shifts: Array  # (n, 3)
    followed: Array  # (n,): False where the nearest image is meant, whatever the molecule does
    links: Array  # (m, 2): the bonds, given or inferred, that were followed

    @classmethod
    def none(cls) -> "Images":
        pairs = np.empty((0, 2), np.int64)
        return cls(pairs, np.empty((0, 3), np.int64), np.empty(0, bool), pairs)

    def joined(self, other: "Images") -> "Images":
        """The pairs of both sets. For a pair that is in both, this one decides."""
        pairs, shifts, followed, links = map(np.concatenate, zip(self, other, strict=True))
        kept = _firsts(pairs)
        return Images(pairs[kept], shifts[kept], followed[kept], links[_firsts(links)])


def images_along_bonds(bonds: Array, crystal: Crystal) -> tuple[Images, Array]:
    """The pairs up to three bonds apart, and how many bonds that is for each."""
    if not len(bonds):
        return Images.none(), np.empty(0, int)
    bonds = np.sort(bonds, axis=1)
    bonds = bonds[_firsts(bonds)]
    _refuse_ties(bonds, crystal)
    pairs, shifts, hops = walks(bonds, crystal, 3)
    _refuse_repeats(pairs)
    return Images(pairs, shifts, hops > 1, bonds), hops


def pairs_within(ids: Array) -> Array:
    """All pairs, (n, 2), of the atoms that share a molecule id."""
    labels, which, sizes = np.unique(ids, return_inverse=True, return_counts=True)
    if (count := (sizes * (sizes - 1) // 2).sum()) > _MOST_PAIRS:
        raise ValueError(
            f"the molecules hold {count:.1e} pairs, and the limit is {_MOST_PAIRS:.0e}. "
            'Use exclusions="bonds" for large molecules.'
        )
    members = scipy.sparse.csr_array(
        (np.ones(len(ids), bool), (np.arange(len(ids)), which)), (len(ids), len(labels))
    )
    return np.column_stack(scipy.sparse.triu(members @ members.T, 1).nonzero()).astype(np.int64)


def images_in_molecules(pairs: Array, crystal: Crystal) -> Images:
    """Given all pairs within each molecule, take its shortest links for its bonds."""
    if not len(pairs):
        return Images.none()
    nearest, distances = crystal.nearest(pairs)
    lengths = crystal.in_bond_lengths(pairs, distances)
    linked = shortest_links(pairs, lengths, crystal.count)
    shifts = Forest.along(pairs[linked], crystal).between(pairs)
    partners = np.bincount(pairs.ravel())[pairs[:, 0]]
    _refuse_ties(pairs[linked & (partners > 1)], crystal)  # a lone pair is as long either way

    if (contacts := (shifts != nearest).any(axis=1)).any():
        favoured = np.where(contacts, lengths / _COMPARABLE, lengths)
        if len(rivals := pairs[contacts & shortest_links(pairs, favoured, crystal.count)]):
            raise ValueError(
                f"the periodic images of a molecule are ambiguous: its atoms {rivals[0, 0]} and "
                f"{rivals[0, 1]} are as close across the boundary as if they were bonded, so it "
                'has no ends. For a polymer or network use exclusions="bonds" or index pairs. '
                "Otherwise check the molecule ids and the cell."
            )
    return Images(pairs, shifts, ~linked, pairs[linked])


def images_of_listed(listed: Array, known: Array, crystal: Crystal) -> Images:
    """Index pairs follow the bonds among themselves and the `known` pairs, if any join them."""
    links = _infer_bonds(np.vstack([listed, known]), crystal)
    pairs = listed[_firsts(listed)]
    forest = Forest.along(links, crystal)
    closing = links[(forest.between(links) != crystal.nearest(links)[0]).any(axis=1)]
    endless = np.isin(forest.roots, forest.roots[closing[:, 0]])
    joined = forest.roots[pairs[:, 0]] == forest.roots[pairs[:, 1]]
    followed = joined & ~endless[pairs[:, 0]]
    shifts = np.where(followed[:, None], forest.between(pairs), crystal.nearest(pairs)[0])

    if len(closing):  # such a molecule cannot be made whole, so take the shortest way round
        reached, ways, hops = walks(links[endless[links[:, 0]]], crystal, _LONGEST_WALK)
        _, rows, shortest = np.intersect1d(
            pair_keys(pairs), pair_keys(reached), return_indices=True
        )
        as_near = hops <= hops[shortest].max(initial=0)
        _refuse_repeats(reached[as_near & np.isin(pair_keys(reached), pair_keys(pairs))])
        shifts[rows], followed[rows] = ways[shortest], True
    return Images(pairs, shifts, followed & ~np.isin(pair_keys(pairs), pair_keys(links)), links)


def _infer_bonds(pairs: Array, crystal: Crystal) -> Array:
    """Those of covalent length and, for other models, the shortest that hold the atoms together."""
    pairs = pairs[_firsts(pairs)]
    distances = crystal.nearest(pairs)[1]
    lengths = crystal.in_bond_lengths(pairs, distances)
    linked = shortest_links(pairs, lengths, crystal.count)
    longest = np.zeros(crystal.count)
    np.maximum.at(longest, pairs[linked], lengths[linked, None])
    short = (lengths <= _COMPARABLE * longest[pairs].min(axis=1)) & (distances < _LONGEST_LINK)
    return pairs[short | (lengths < _COVALENT)]


def _firsts(pairs: Array) -> Array:
    """The rows in which each pair first occurs."""
    return np.unique(pair_keys(pairs), return_index=True)[1]


def _refuse_ties(bonds: Array, crystal: Crystal) -> None:
    if len(tied := crystal.tied(bonds)):
        raise ValueError(
            f"the bond between atoms {tied[0, 0]} and {tied[0, 1]} is ambiguous: two periodic "
            "images are equally near. Build the structure and its bonds in a larger cell."
        )


def _refuse_repeats(pairs: Array) -> None:
    """An atom that reaches its own image does so in two directions, so that is a repeat too."""
    if len(again := np.delete(pairs, _firsts(pairs), axis=0)):
        raise ValueError(
            f"the pair of atoms {again[0, 0]} and {again[0, 1]} is ambiguous: bonds lead to two "
            "of its periodic images, and only one can be excluded. Build the structure and its "
            "bonds in a cell that is at least seven bonds long."
        )
