"""Finding out why a force is absurd: usually two atoms are in the same place."""

import math

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.near.clusters import Tree
from rbsog.near.kernels.forms import needs_table
from rbsog.near.kernels.splines import splines_of
from rbsog.near.region import Region
from rbsog.pairs import CHARGE_PRODUCT, COULOMB_SCALE, EPSILON, SCALE, pair_keys
from rbsog.potentials import CLOSEST
from rbsog.result import Sums
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import in_shares, threads_to_stream
from rbsog.settings import Settings
from rbsog.short_range import active_atoms

_SUSPICIOUS = 100.0  # eV per angstrom: two charges of 0.03 e that overlap


def check_crowding(tree: Tree, width: int, cutoff: float) -> None:
    """Refuse a heap of atoms in one place, before all its pairs are listed."""
    large = np.flatnonzero((tree.spans[:, 1] - tree.spans[:, 0]) * width > 256)
    if ((tree.boxes[large, 4:7] - tree.boxes[large, :3]).max(axis=1) < CLOSEST / cutoff).any():
        raise ValueError("hundreds of atoms overlap in one place: have the positions been set?")


def check_overlap(sums: Sums, region: Region, frame: Frame, settings: Settings) -> None:
    """Raise if two atoms that interact overlap, or if the sums are not finite."""
    forces = sums.forces.reshape(-1)
    threads = threads_to_stream(frame.threads, len(forces))
    large = sum(
        in_shares(lambda a, b: _count_large(forces[a:b], _SUSPICIOUS), len(forces), threads)
    )
    finite = math.isfinite(sum(sums.virial.ravel().tolist(), sums.energy)) and (
        not large or np.isfinite(forces).all()
    )
    if finite and not large:
        return

    from scipy.spatial import KDTree  # slow to import

    fractional, charges, cell = frame.fractional, frame.charges, frame.cell
    suspects = np.flatnonzero(~(abs(sums.forces) < _SUSPICIOUS / 10).all(axis=1))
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
        _check_inner_limits(sums, region, frame, settings)
        raise ValueError(
            f"the forces overflow, first on atom {region.names[suspects[:1]].tolist()}. Check the "
            "units of the charges and Lennard-Jones parameters, and look for atoms that clash."
        )


@kernel
def _count_large(values: Array, limit: float) -> int:
    """NaN counts too."""
    count = 0
    for n in range(len(values)):
        count += not abs(values[n]) < limit
    return count


def _check_inner_limits(sums: Sums, region: Region, frame: Frame, settings: Settings) -> None:
    """A table gives NaN to both atoms of a pair that is closer than its inner limit."""
    potentials = region.short_range.potentials
    if potentials is None or not needs_table(potentials):
        return
    limits = splines_of(potentials, settings.cutoff, settings.tolerance).inner
    suspects = np.flatnonzero(np.isnan(sums.forces).any(axis=1))
    hidden = pair_keys(np.sort(region.hidden, axis=1))
    scaled = pair_keys(np.sort(region.special.pairs[region.special.terms[:, SCALE] != 0], axis=1))
    for i in suspects[:100]:
        pairs = np.column_stack([np.full(len(suspects), i), suspects])[suspects > i]
        pairs = pairs[~np.isin(pair_keys(pairs), hidden) | np.isin(pair_keys(pairs), scaled)]
        apart, (a, b) = (
            nearest_images(frame.fractional, pairs, frame.cell)[1],
            potentials.types[pairs.T],
        )
        for n in np.flatnonzero(apart < limits[a, b] * (1 + 1e-5))[:1]:
            first, second = region.names[pairs[n]]
            raise ValueError(
                f"atoms {first} and {second} are {apart[n]:.3g} A apart, and the potential of "
                f"{potentials.pair_name(a[n], b[n])} holds only from {limits[a[n], b[n]]:.3g} A: "
                "they have passed its inner limit, or fallen through its barrier. Check the "
                "structure and the time step, or add a repulsive wall."
            )
