"""The far field of small structures: the stages of the direct sum, with no Python between them."""

import math
from typing import NamedTuple

import numpy as np

from rbsog.far.direct import index_families
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import Spectrum, fill_spectrum, list_families
from rbsog.far.products import TO_PRODUCTS, TO_WAVES, add_product
from rbsog.far.terms import sum_modes
from rbsog.far.waves import ABREAST, TILE, sum_field, sum_products
from rbsog.runtime.compiler import inline
from rbsog.runtime.crew import Share, task
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.triples import times
from rbsog.structures.values import LENGTHS, RECIPROCAL, Crystals, Fields, Lattices


class Scratch(NamedTuple):
    """Room for the largest structure, in each share. The names are those of `rbsog.far.direct`."""

    families: Array
    indices: Array  # four offsets, and then the columns
    wavevectors: Array
    by_mode: Array  # the weights, and the rest of the spectrum
    products: Array
    waves: Array
    rho: Array  # the same memory as `waves`
    for_products: tuple[Array, Array, Array]
    for_field: tuple[Array, Array, Array]

    @classmethod
    def of(cls, extents: Array, atoms: int, shares: int, workspace: Workspace) -> "Scratch":
        def room(name: str, *shape: int, dtype: type = float) -> Array:
            return workspace.array(name, dtype, shares, *shape)

        count, harmonics = int(extents.prod(axis=1).max()), int(extents.sum(axis=1).max())
        width, wide, waves = lane_count(float), ABREAST * lane_count(float), room("waves", count, 8)
        return cls(
            room("families", count, 3, dtype=np.int64),
            room("indices", count + 5, dtype=np.int64),
            room("wavevectors", count, 4, 3),
            room("by mode", 4, count, 4),
            room("products", count, 8),
            waves,
            waves.view(complex),
            (
                room("staged", 4, TILE * width),
                room("table", harmonics, TILE, 2, width),
                room("planar", TILE, 4, width),
            ),
            (
                room("staged for the field", 3, wide),
                room("table for the field", harmonics, 4, wide),
                room("field", 4, atoms + -atoms % wide),
            ),
        )


def extents_of(lattices: Lattices, reach: float) -> Array:
    """How many harmonics each axis needs, (structures, 3)."""
    return (reach / (2 * math.pi) * lattices.sizes[:, LENGTHS]).astype(np.int64) + 1


@task
def sum_all_modes(
    share: Share,
    order: Array,
    crystals: Crystals,
    extents: Array,
    gaussians: Gaussians,
    reach: float,
    scratch: Scratch,
    fields: Fields,
) -> None:
    """Add every mode but zero to `fields`, whose virials must still be zero."""
    own = share.number
    offsets, columns = scratch.indices[own, :4], scratch.indices[own, 4:]
    by_mode, rho = scratch.by_mode[own], scratch.rho[own]
    spectrum = Spectrum(scratch.wavevectors[own], by_mode[1], by_mode[2], by_mode[3])
    for_products, for_field = _own(scratch.for_products, own), _own(scratch.for_field, own)
    for n in order[share.number :: share.total]:
        start, stop = crystals.starts[n], crystals.starts[n + 1]
        fractional, charges = crystals.fractional[start:stop], crystals.charges[start:stop]
        reciprocal, volume = crystals.lattices.matrices[n, RECIPROCAL], crystals.lattices.volumes[n]
        extent = extents[n, 0], extents[n, 1], extents[n, 2]
        count = list_families(extent, reciprocal, reach, scratch.families[own], by_mode[0])
        families, weights = scratch.families[own][:count], by_mode[0][:count]
        products, waves = scratch.products[own][:count], scratch.waves[own][:count]
        offsets[:], products[:], waves[:] = 0, 0, 0
        edges = columns[: index_families(families, offsets, columns)]
        fill_spectrum(families, reciprocal, gaussians, spectrum)

        sum_products(fractional, charges, families, offsets, *for_products, products)
        add_product(products, TO_WAVES, waves)
        energy = sum_modes(weights, spectrum, rho, fields.virials[n])
        for a, b in np.ndindex(3, 3):
            fields.virials[n, a, b] = (energy * (a == b) + fields.virials[n, a, b]) / volume

        for mode in np.ndindex(count, 4):
            rho[mode] *= 2 / volume * weights[mode] * spectrum.values[mode]
        products[:], field = 0, for_field[2]
        add_product(waves, TO_PRODUCTS, products)
        sum_field(fractional, families, edges, products, offsets, *for_field)
        for i in range(stop - start):
            gradient = times((field[0, i], field[1, i], field[2, i]), reciprocal)
            for d in range(3):
                fields.forces[start + i, d] -= charges[i] * gradient[d]
            fields.potentials[start + i] += field[3, i]


@inline
def _own(arrays: tuple[Array, Array, Array], share: int) -> tuple[Array, Array, Array]:
    return arrays[0][share], arrays[1][share], arrays[2][share]
