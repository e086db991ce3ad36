"""Finding out why a force is absurd: usually two atoms are in the same place."""

import numpy as np
from scipy.spatial import KDTree

from rbsog.geometry.cell import Cell
from rbsog.geometry.images import nearest_images
from rbsog.near.clusters import Tree
from rbsog.near.region import Region
from rbsog.pairs import CHARGE_PRODUCT, COULOMB_SCALE, EPSILON, pair_keys
from rbsog.result import Sums
from rbsog.runtime.memory import Array

OVERLAP = 0.01  # angstrom
_SUSPICIOUS = 100.0  # eV per angstrom: two charges of 0.03 e that overlap


def check_crowding(tree: Tree, width: int) -> None:
    """Refuse a heap of atoms in one place, before all its pairs are listed."""
    large = np.flatnonzero((tree.spans[:, 1] - tree.spans[:, 0]) * width > 256)
    if ((tree.boxes[large, 3:] - tree.boxes[large, :3]).max(axis=1) < OVERLAP).any():
        raise ValueError("hundreds of atoms overlap in one place: have the positions been set?")


def check_overlap(
    sums: Sums, region: Region, fractional: Array, charges: Array, cell: Cell
) -> None:
    """Raise if two atoms that interact overlap, or if the sums are not finite."""
    largest = max(sums.forces.max(initial=0), -sums.forces.min(initial=0))
    finite = bool(np.isfinite([largest, sums.energy, *sums.virial.flat]).all())
    if finite and largest < _SUSPICIOUS:
        return

    suspects = np.flatnonzero(~(abs(sums.forces) < _SUSPICIOUS / 10).all(axis=1))
    tree = KDTree(fractional[suspects] % 1 % 1, boxsize=1)  # -1e-20 % 1 is 1
    distances, nearest = tree.query(
        tree.data, k=8, distance_upper_bound=OVERLAP / cell.heights.min()
    )
    first, rank = np.nonzero(np.isfinite(distances))
    pairs = suspects[np.column_stack([first, nearest[first, rank]])]
    pairs = pairs[region.names[pairs[:, 0]] < region.names[pairs[:, 1]]]
    pairs = pairs[pairs.min(axis=1) < region.owned]

    def keys(local: Array) -> Array:
        return pair_keys(np.sort(region.names[local], axis=1))

    interacting = charges[pairs].prod(axis=1) != 0
    if region.lennard_jones is not None:
        interacting |= region.lennard_jones.epsilon[pairs].prod(axis=1) != 0
    active = region.special.terms[:, [COULOMB_SCALE, CHARGE_PRODUCT, EPSILON]].any(axis=1)
    culprits = (interacting | (not finite)) & ~np.isin(keys(pairs), keys(region.hidden))
    pairs = pairs[culprits | np.isin(keys(pairs), keys(region.special.pairs[active]))]

    apart = nearest_images(fractional, np.ascontiguousarray(pairs), cell)[1]
    if len(pairs) and apart.min() < OVERLAP:
        i, j = region.names[pairs[apart.argmin()]]
        raise ValueError(
            f"atoms {i} and {j} overlap: they, or their periodic images, are {apart.min():.1g} A "
            "apart. Remove the duplicate or move it, or list the pair in exclusions."
        )
    if not finite:
        raise ValueError(
            f"the forces overflow, first on atom {region.names[suspects[:1]].tolist()}. Check the "
            "units of the charges and Lennard-Jones parameters, and look for atoms that clash."
        )
