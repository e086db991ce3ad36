"""The terms that complete the far field: those of a slab, of an atom with itself, and of a background.

Each is a sum over the atoms of a few totals of their structure.
"""

import math

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import norm2, row
from rbsog.structures.sorting import MOMENTS, VARIANCE, SortedAtoms, slots_of
from rbsog.structures.splits import UnitSplit


@task
def add_corrections(
    chunk: Chunk,
    order: Array,
    atoms: SortedAtoms,
    positions: Array,
    across: Array,
    volumes: Array,
    cutoffs: Array,
    split: UnitSplit,
    weights: Array,
    sums: Array,
    virials: Array,
) -> None:
    """Complete the (rows, slots) `sums` and the `virials`, which must hold the modes and no pairs.

    `across` is (structures, 3): a slab's normal over its cell's height, and zero for a crystal. In the
    `positions`, which are in the atoms' own order, a slab is in one piece.
    """
    for n in order[chunk.number :: chunk.total]:
        slots, cutoff, slab = slots_of(atoms, n), cutoffs[n], norm2(row(across, n)) > 0
        own = split.at_zero / cutoff, split.curvature / cutoff**3
        zero_mode = -split.near_integral * cutoff**2 / volumes[n]
        by_variance = 0.0 if slab else 2 * math.pi / volumes[n]  # a slab has no background
        for channel in range(weights.shape[1]):
            line, weight = MOMENTS + channel * atoms.size, weights[n, channel]
            if slab:
                plane = positions, across[n], volumes[n]
                _add_slab(atoms, slots, line, weight, *plane, sums, virials[n])
            if atoms.size > 1:
                _hold_dipoles(atoms.values, slots, line, weight, sums, virials[n])
            for part in range(atoms.size):
                for slot in range(np.uint64(slots[0]), np.uint64(slots[1])):
                    sums[line + part, slot] -= own[min(part, 1)] * atoms.values[line + part, slot]
            energy = _add_background(
                atoms.values, slots, line, weight, zero_mode, by_variance, sums
            )
            for a in range(3):
                virials[n, a, a] += weight * energy


@inline
def _add_slab(
    atoms: SortedAtoms,
    slots: tuple[int, int],
    line: int,
    weight: float,
    positions: Array,
    across: Array,
    volume: float,
    sums: Array,
    virial: Array,
) -> None:
    """E = 2 pi (M^2 - Q T - Q^2 L^2 / 12) / V, as in an `Engine`, in units of the cell's height L.

    With dipoles, M = sum (q z + mu_z) and T = sum (q z^2 + 2 mu_z z).
    """
    values, square = atoms.values, norm2((across[0], across[1], across[2]))
    origin = _height(positions, atoms.atoms[slots[0]], across)
    factor, net, first, second = 2 * math.pi / (volume * square), 0.0, 0.0, 0.0
    for slot in range(*slots):
        z, q = _height(positions, atoms.atoms[slot], across) - origin, values[line, slot]
        mu = _upright(atoms, line, slot, across)
        net, first, second = net + q, first + q * z + mu, second + (q * z + 2 * mu) * z
    for slot in range(*slots):
        z, q = _height(positions, atoms.atoms[slot], across) - origin, values[line, slot]
        slope = 2 * factor * (first - net * z)
        force = 2 * factor * net * _upright(atoms, line, slot, across) - q * slope
        sums[line, slot] += factor * (2 * first * z - second - net * (z * z + 1 / 6))
        for d in range(3):
            sums[d, slot] += weight * force * across[d]
        for d in range(atoms.size - 1):
            sums[line + 1 + d, slot] += slope * across[d]
    energy = factor * (first * first - net * second - net * net / 12)
    for a, b in np.ndindex(3, 3):
        virial[a, b] += weight * energy * ((a == b) - 2 * across[a] * across[b] / square)


@inline
def _hold_dipoles(
    values: Array, slots: tuple[int, int], line: int, weight: float, sums: Array, virial: Array
) -> None:
    """The virial so far is that of dipoles which are strained with the cell. Take that part back."""
    for a, b in np.ndindex(3, 3):
        moment = 0.0
        for slot in range(np.uint64(slots[0]), np.uint64(slots[1])):
            moment += values[line + 1 + a, slot] * sums[line + 1 + b, slot]
        virial[a, b] += weight * moment


@inline
def _add_background(
    values: Array,
    slots: tuple[int, int],
    line: int,
    weight: float,
    zero_mode: float,
    by_variance: float,
    sums: Array,
) -> float:
    """Take back the near field's zero mode, which the widths change. Return the energy."""
    net = spread = 0.0
    for slot in range(np.uint64(slots[0]), np.uint64(slots[1])):
        net, spread = net + values[line, slot], spread + values[line, slot] * values[VARIANCE, slot]
    for slot in range(np.uint64(slots[0]), np.uint64(slots[1])):
        sums[line, slot] += zero_mode * net + by_variance * (net * values[VARIANCE, slot] + spread)
        sums[VARIANCE, slot] += weight * by_variance * net * values[line, slot]
    return net * (zero_mode * net / 2 + by_variance * spread)


@inline
def _height(positions: Array, atom: int, across: Array) -> float:
    x, y, z = row(positions, atom)
    return x * across[0] + y * across[1] + z * across[2]


@inline
def _upright(atoms: SortedAtoms, line: int, slot: int, across: Array) -> float:
    """A dipole's component across the slab, or zero if there is none."""
    total = 0.0
    for d in range(atoms.size - 1):
        total += atoms.values[line + 1 + d, slot] * across[d]
    return total
