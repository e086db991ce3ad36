"""Finding out why a force is absurd: usually two atoms are in the same place."""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.near.barriers import check_inner_limits
from rbsog.near.clusters import Tree
from rbsog.near.region import Region
from rbsog.pairs import CHARGE_PRODUCT, COULOMB_SCALE, EPSILON, SCALE, pair_keys
from rbsog.potentials import CLOSEST
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.short_range import active_atoms
from rbsog.sums import SUSPICIOUS, Sums

_HEAP = 256  # atoms


def check_crowding(tree: Tree, width: int, cutoff: float) -> None:
    """Refuse a heap of atoms in one place, before all its pairs are listed."""
    if len(tree.atoms) <= _HEAP:
        return
    large = np.flatnonzero((tree.spans[:, 1] - tree.spans[:, 0]) * width > _HEAP)
    if ((tree.boxes[large, 4:7] - tree.boxes[large, :3]).max(axis=1) < CLOSEST / cutoff).any():
        raise ValueError("hundreds of atoms overlap in one place: have the positions been set?")


def check_overlap(sums: Sums, region: Region, frame: Frame, settings: Settings) -> None:
    """Of suspicious sums: raise if two atoms that interact overlap, or if they are not finite."""
    finite = is_finite(sums)
    from scipy.spatial import KDTree  # slow to import

    fractional, charges, cell = frame.fractional, frame.charges, frame.cell
    suspects = np.flatnonzero(~(abs(sums.forces) < SUSPICIOUS / 10).all(axis=1))
    tree = KDTree(fractional[suspects] % 1 % 1, boxsize=1)  # -1e-20 % 1 is 1
    distances, nearest = tree.query(
        tree.data, k=8, distance_upper_bound=CLOSEST / cell.heights.min()
    )
    first, rank = np.nonzero(np.isfinite(distances))
    pairs = suspects[np.column_stack([first, nearest[first, rank]])]
    pairs = pairs[region.names[pairs[:, 0]] < region.names[pairs[:, 1]]]
    pairs = pairs[pairs.min(axis=1) < region.owned]

    def keys(local: Array) -> Array:
        return pair_keys(np.sort(region.names[local], axis=1))

    interacting = charges[pairs].prod(axis=1) != 0
    for term in region.short_range.terms:
        interacting |= active_atoms(term)[pairs].all(axis=1)
    active = region.special.terms[:, [COULOMB_SCALE, CHARGE_PRODUCT, EPSILON, SCALE]].any(axis=1)
    culprits = (interacting | (not finite)) & ~np.isin(keys(pairs), keys(region.hidden))
    pairs = pairs[culprits | np.isin(keys(pairs), keys(region.special.pairs[active]))]

    apart = nearest_images(fractional, np.ascontiguousarray(pairs), cell)[1]
    if len(pairs) and apart.min() < CLOSEST:
        i, j = region.names[pairs[apart.argmin()]]
        raise ValueError(
            f"atoms {i} and {j} overlap: they, or their periodic images, are {apart.min():.1g} A "
            "apart. Remove the duplicate or move it, or list the pair in exclusions."
        )
    if not finite:
        check_inner_limits(sums.forces, region, frame, settings)
        raise ValueError(
            f"the forces overflow, first on atom {region.names[suspects[:1]].tolist()}. Check the "
            "units of the charges and Lennard-Jones parameters, and look for atoms that clash."
        )


def is_finite(sums: Sums) -> bool:
    return all(np.isfinite(each).all() for each in (sums.energy, sums.virial, sums.forces))


def with_idle_atoms_aside(region: Region, frame: Frame) -> Frame:
    """An atom that feels nothing may lie on another, as a decoupled one does. But the pair loop
    would multiply zero by infinity."""
    idle = frame.charges == 0
    for term in region.short_range.terms:
        idle &= ~active_atoms(term)
    aside = np.zeros_like(frame.fractional)
    aside[idle] = np.random.default_rng(0).uniform(0.1, 0.3, (idle.sum(), 3)) / frame.cell.lengths
    return frame._replace(fractional=frame.fractional + aside)
