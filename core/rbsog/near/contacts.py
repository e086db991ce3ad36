"""Atoms that all but share a site. The pair loop would lose their Coulomb term to rounding, or
multiply zero by infinity, so such contacts are listed apart and summed in double precision.

Nothing looks for them until a step has a huge force, or one that is not finite.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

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
from rbsog.interactions.short_range import active_atoms
from rbsog.interactions.smearing import Smearing, fit_smearing, smeared
from rbsog.near.clusters import Tree
from rbsog.near.kernels.listed import Found, listed_terms
from rbsog.near.local_atoms import LocalAtoms
from rbsog.runtime.compiler import method
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import inverses, max_lanes, zeros
from rbsog.settings import Settings
from rbsog.split import Split
from rbsog.units import COULOMB

TOUCHING = 0.005  # of a pass's cutoff
NO_CONTACTS = np.empty((0, 2), np.int64)
_SAME_SITE = 1e-9  # angstrom: what rounding leaves between an atom and another's periodic image
_HEAP = 256  # atoms


class BareCoulomb(NamedTuple):
    """The whole Coulomb term of two points or Gaussians, as a term of `kernels.listed`."""

    smearing: Smearing
    reaches2: Array  # of each pair; zero for two points

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        if r2 < _SAME_SITE**2 and product and not self.reaches2[n]:
            return np.nan, 0.0, np.nan, 0.0
        square = zeros(self.reaches2) + max(r2, _SAME_SITE**2)
        inverse_r, inverse_r2 = inverses(square)
        reach2 = zeros(self.reaches2) + self.reaches2[n]
        u, f = smeared(self.smearing, reach2, square, inverse_r, inverse_r2)
        shape = COULOMB * max_lanes(u)
        return product * shape, 0.0, product * COULOMB * max_lanes(f), shape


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
    pairs, apart = _close_pairs(local, frame, atoms, _SAME_SITE)
    charged = frame.charges[pairs] != 0
    infinite = charged.any(axis=1) if potentials else charged.all(axis=1)
    if local.smeared:
        infinite &= ~local.smeared.widths[pairs].any(axis=1)
    for term in local.short_range.terms:
        infinite |= active_atoms(term)[pairs].all(axis=1) & (not finite)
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
