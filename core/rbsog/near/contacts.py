"""Contacts: atoms that all but share a site.

The pair loop would lose their Coulomb term to rounding, or multiply zero by infinity, so they are
listed apart and summed in double precision.

Nothing looks for them until a step has a huge force, or one that is not finite.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.interactions.pairs import (
    CHARGE_PRODUCT,
    COULOMB_SCALE,
    EPSILON,
    SCALE,
    PairTable,
    pair_keys,
)
from rbsog.interactions.smearing import fit_smearing
from rbsog.near.clusters import Tree
from rbsog.near.kernels.listed import SAME_SITE, BareCoulomb, listed_terms
from rbsog.near.local_atoms import LocalAtoms
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.split import Split

TOUCHING = 0.005  # of a pass's cutoff
NO_CONTACTS = np.empty((0, 2), np.int64)
_HEAP = 256  # atoms


def find_contacts(local: LocalAtoms, frame: Frame, atoms: Array, distance: float) -> Array:
    """The pairs (n, 2) of these atoms that the pair loop would find within a distance."""
    pairs = _close_pairs(local, frame, atoms[atoms < local.clustered], distance)[0]
    return pairs[~np.isin(pair_keys(pairs), _keys(local.excluded))]


def contact_terms(
    contacts: Array, local: LocalAtoms, split: Split, settings: Settings
) -> tuple[PairTable, Iterator[tuple[Any, Array]]]:
    """The table and the terms of a `SpecialSum` that gives the contacts their near Coulomb term."""
    table = PairTable(contacts, np.zeros((len(contacts), 5)), True, None)
    smearing, every = fit_smearing(settings.tolerance), np.ones(len(contacts), bool)
    shares = smearing.shares(local.smeared.widths[contacts]) if local.smeared else 0.0 * contacts
    far_part = next(listed_terms(replace(local, special=table), split, settings))
    return table, iter([far_part, (BareCoulomb(smearing, shares.sum(axis=1)), every)])


def check_same_sites(
    local: LocalAtoms, frame: Frame, atoms: Array, potentials: bool, finite: bool
) -> None:
    """Raise if two of these atoms are in one place, and that makes a force or a potential infinite.

    Some short-range terms are not, so those are to blame only if the results were not `finite`.
    """
    pairs, apart = _close_pairs(local, frame, atoms, SAME_SITE)
    charged = frame.charges[pairs] != 0
    infinite = charged.any(axis=1) if potentials else charged.all(axis=1)
    if local.smeared:
        infinite &= ~local.smeared.widths[pairs].any(axis=1)
    for term in local.short_range.terms:
        infinite |= term.active_atoms()[pairs].all(axis=1) & (not finite)
    active = local.special.terms[:, [COULOMB_SCALE, CHARGE_PRODUCT, EPSILON, SCALE]].any(axis=1)
    infinite &= ~np.isin(pair_keys(pairs), _keys(local.excluded))
    infinite |= np.isin(pair_keys(pairs), _keys(local.special.pairs[active]))
    for n in np.flatnonzero(infinite)[:1]:
        i, j = sorted(local.names[pairs[n]])
        raise ValueError(
            f"atoms {i} and {j} overlap: they, or their periodic images, are {apart[n]:.1g} A "
            "apart. Remove the duplicate or move it, or list the pair in exclusions."
        )


def check_crowding(tree: Tree, charges: Array, width: int) -> None:
    """Refuse a heap of charges in one place, before all its pairs are listed."""
    if len(tree.atoms) <= _HEAP:
        return
    large = np.flatnonzero((tree.spans[:, 1] - tree.spans[:, 0]) * width > _HEAP)
    heaps = large[(tree.boxes[large, 4:7] - tree.boxes[large, :3]).max(axis=1) < TOUCHING]
    for first, last in tree.spans[heaps[:1]] * width:
        if np.count_nonzero(charges[tree.atoms[first:last]]) > _HEAP / 2:
            raise ValueError("hundreds of atoms overlap in one place: have the positions been set?")


def _close_pairs(
    local: LocalAtoms, frame: Frame, atoms: Array, distance: float
) -> tuple[Array, Array]:
    """Of these atoms, the pairs within a distance that have an owned one first; and how far apart."""
    points, cell = frame.fractional[atoms], frame.cell
    points = np.where(local.periodic, points % 1 % 1, points)  # -1e-20 % 1 is 1
    tree = scipy.spatial.KDTree(points, boxsize=local.periodic.astype(float))
    pairs = atoms[tree.query_pairs(distance / cell.heights.min(), output_type="ndarray")]
    pairs = np.ascontiguousarray(pairs[pairs[:, 0] < local.owned], np.int64)
    apart = nearest_images(frame.fractional, pairs, cell)[1]
    return pairs[apart < distance], apart[apart < distance]


def _keys(pairs: Array) -> Array:
    return pair_keys(np.sort(pairs, axis=1))
