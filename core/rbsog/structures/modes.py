"""The far field of small structures, summed mode by mode.

The waves of a few modes are found at all atoms, and every channel and every component of a dipole then
takes its structure factor and its potential from them. A mode's structure factor is
S = sum (q + i k . mu) exp(i k . x), and its energy with that of -k is F(k) |S|^2 / V.
"""

import math
from typing import NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array, Workspace
from rbsog.runtime.target import lane_count
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.triples import norm2, times
from rbsog.runtime.vector import Vector, add_to, horner, lanes, load, store, sum_each, zeros
from rbsog.structures.sorting import MOMENTS, SortedAtoms, integers, slots_of
from rbsog.structures.splits import FarKernel, UnitSplit
from rbsog.structures.values import LENGTHS, RECIPROCAL, Lattices

Wave = tuple[Vector, Vector]  # cosine and sine
Block = tuple[Vector, ...]  # the cosines and sines of a block's modes, in turn

_BLOCK = 4  # modes whose eight waves stay in registers
_COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(12))


class ModeWork(NamedTuple):
    """Which modes to sum, and each thread's scratch."""

    cutoffs: Array  # (structures,)
    reaches: Array  # (structures,): the largest wavenumber
    highest: Array  # (structures, 3): the largest index along each axis
    harmonics: Array  # (threads, indices of all three axes, 2, atoms)
    waves: Array  # (threads, 2 * _BLOCK * atoms): a `Block` for each vector of atoms
    modes: Array  # (threads, _BLOCK, 5): k, and F(k) / V with its derivative by k^2
    factors: Array  # (threads, rows, 2 * _BLOCK): each row's structure factors, then dE / d(those)

    @classmethod
    def allocate(
        cls,
        atoms: SortedAtoms,
        lattices: Lattices,
        cutoffs: Array,
        split: UnitSplit,
        threads: int,
        workspace: Workspace,
    ) -> "ModeWork":
        reaches = split.gaussians.reach / cutoffs
        highest = (reaches[:, None] / (2 * math.pi) * lattices.sizes[:, LENGTHS]).astype(np.int64)
        most = int(np.diff(atoms.starts).max())
        most += -most % lane_count(float)
        return cls(
            cutoffs,
            reaches,
            highest,
            workspace.array("harmonics", float, threads, highest.sum(axis=1).max() + 3, 2, most),
            workspace.array("waves", float, threads, 2 * _BLOCK * most),
            workspace.array("modes", float, threads, _BLOCK, 5),
            workspace.array("factors", float, threads, len(atoms.values), 2 * _BLOCK),
        )


@task
def sum_modes(
    chunk: Chunk,
    order: Array,
    work: ModeWork,
    atoms: SortedAtoms,
    lattices: Lattices,
    split: UnitSplit,
    weights: Array,
    sums: Array,
    virials: Array,
) -> None:
    """Add every mode but zero to the (rows, slots) `sums` and the (structures, 3, 3) `virials`.

    Threads take whole structures, in this `order`. `weights` are (structures, channels).
    """
    harmonics, waves = work.harmonics[chunk.number], work.waves[chunk.number]
    modes, factors = work.modes[chunk.number], work.factors[chunk.number]
    for n in order[chunk.number :: chunk.total]:
        slots, reciprocal = slots_of(atoms, n), lattices.matrices[n, RECIPROCAL]
        highest = integers(work.highest, n)
        _fill_harmonics(atoms.fractional, slots, highest, harmonics)
        # The modes of one half space, in lexicographic order, are those after zero.
        index, more = (0, 0, 0), True
        while more:
            count = 0
            while count < _BLOCK and more:
                index = _next_index(index, highest)
                k, more = times(index, reciprocal), index[0] <= highest[0]
                if more and norm2(k) < work.reaches[n] ** 2:
                    value, slope = FarKernel(split, work.cutoffs[n]).transform_at(norm2(k))
                    modes[count, 0], modes[count, 1], modes[count, 2] = k
                    modes[count, 3] = value / lattices.volumes[n]
                    modes[count, 4] = slope / lattices.volumes[n]
                    _fill_wave(harmonics, index, highest, slots, count, waves)
                    count += 1
            for unused in range(count, _BLOCK):
                modes[unused, :] = 0
                _fill_wave(harmonics, (0, 0, 0), highest, slots, unused, waves)
            _find_factors(atoms.values, slots, waves, factors)
            _apply_kernel(modes, atoms.size, weights[n], factors, virials[n])
            _add_fields(atoms, slots, waves, modes, weights[n], factors, sums)


@inline
def _next_index(index: tuple[int, int, int], highest: tuple[int, int, int]) -> tuple[int, int, int]:
    a, b, c = index
    if c < highest[2]:
        return a, b, c + 1
    return (a, b + 1, -highest[2]) if b < highest[1] else (a + 1, -highest[1], -highest[2])


@inline
def _fill_harmonics(
    fractional: Array, slots: tuple[int, int], highest: tuple[int, int, int], harmonics: Array
) -> None:
    """exp(2 pi i m s) along each axis in turn, for m from zero to its highest, by recurrence."""
    line = 0
    for axis in range(3):
        for at in range(0, slots[1] - slots[0], lanes(harmonics)):
            s = load(fractional, axis * fractional.shape[1] + slots[0] + at) - 0.5
            cosine, slope = horner(_COSINE, s * s)  # of the half angle
            half = cosine, slope * s * (-2 / math.pi)
            step, wave = _turn(half, half), (zeros(harmonics) + 1, zeros(harmonics))
            for m in range(line, line + highest[axis] + 1):
                store(harmonics, 2 * m * harmonics.shape[2] + at, wave[0])
                store(harmonics, (2 * m + 1) * harmonics.shape[2] + at, wave[1])
                wave = _turn(wave, step)
        line += highest[axis] + 1


@inline
def _fill_wave(
    harmonics: Array,
    index: tuple[int, int, int],
    highest: tuple[int, int, int],
    slots: tuple[int, int],
    place: int,
    waves: Array,
) -> None:
    """Write the wave of the mode with this `index` to its `place` in the blocks."""
    width = lanes(waves)
    for at in range(0, slots[1] - slots[0], width):
        x = _harmonic(harmonics, 0, index[0], at)
        y = _harmonic(harmonics, highest[0] + 1, index[1], at)
        z = _harmonic(harmonics, highest[0] + highest[1] + 2, index[2], at)
        cosine, sine = _turn(_turn(x, y), z)
        store(waves, 2 * (_BLOCK * at + place * width), cosine)
        store(waves, 2 * (_BLOCK * at + place * width) + width, sine)


@inline
def _find_factors(values: Array, slots: tuple[int, int], waves: Array, factors: Array) -> None:
    """Sum each row of moments times each wave."""
    for line in range(MOMENTS, len(values)):
        total = _no_block(waves)
        for at in range(0, slots[1] - slots[0], lanes(waves)):
            moment = load(values, line * values.shape[1] + slots[0] + at)
            total = _add_scaled(total, moment, _load_block(waves, at))
        store(factors, 2 * _BLOCK * line, sum_each(total))


@inline
def _apply_kernel(modes: Array, size: int, weights: Array, factors: Array, virial: Array) -> None:
    """Replace the `factors` by the energy's derivatives by them, and add to the virial."""
    for mode in range(_BLOCK):
        power, re, im = 0.0, 2 * mode, 2 * mode + 1
        for channel in range(len(weights)):
            line = MOMENTS + channel * size
            real, imaginary = factors[line, re], factors[line, im]
            for d in range(size - 1):
                real -= modes[mode, d] * factors[line + 1 + d, im]
                imaginary += modes[mode, d] * factors[line + 1 + d, re]
            power += weights[channel] * (real * real + imaginary * imaginary)
            real, imaginary = 2 * modes[mode, 3] * real, 2 * modes[mode, 3] * imaginary
            factors[line, re], factors[line, im] = real, imaginary
            for d in range(size - 1):
                factors[line + 1 + d, re] = modes[mode, d] * imaginary
                factors[line + 1 + d, im] = -modes[mode, d] * real
        for a in range(3):
            virial[a, a] += power * modes[mode, 3]
            for b in range(3):
                virial[a, b] += 2 * power * modes[mode, 4] * modes[mode, a] * modes[mode, b]


@inline
def _add_fields(
    atoms: SortedAtoms,
    slots: tuple[int, int],
    waves: Array,
    modes: Array,
    weights: Array,
    factors: Array,
    sums: Array,
) -> None:
    """Add a block's potentials to each row, and its forces."""
    stride = sums.shape[1]
    for at in range(0, slots[1] - slots[0], lanes(waves)):
        by_waves, slot, line = _no_block(waves), slots[0] + at, MOMENTS
        for channel in range(len(weights)):
            for _ in range(atoms.size):
                c, w = _numbers(factors, line), _load_block(waves, at)
                low = c[0] * w[0] + c[1] * w[1] + c[2] * w[2] + c[3] * w[3]
                high = c[4] * w[4] + c[5] * w[5] + c[6] * w[6] + c[7] * w[7]
                add_to(sums, line * stride + slot, low + high)
                moment = load(atoms.values, line * stride + slot) * weights[channel]
                by_waves, line = _add_scaled(by_waves, moment, c), line + 1
        t, w = by_waves, _load_block(waves, at)
        p0, p1 = t[0] * w[1] - t[1] * w[0], t[2] * w[3] - t[3] * w[2]  # -dE / d(phase)
        p2, p3 = t[4] * w[5] - t[5] * w[4], t[6] * w[7] - t[7] * w[6]
        for d in range(3):
            force = modes[0, d] * p0 + modes[1, d] * p1 + modes[2, d] * p2 + modes[3, d] * p3
            add_to(sums, d * stride + slot, force)


@inline
def _harmonic(harmonics: Array, zeroth: int, m: int, at: int) -> Wave:
    start = 2 * (zeroth + abs(m)) * harmonics.shape[2] + at
    sine = load(harmonics, start + harmonics.shape[2])
    return load(harmonics, start), sine * (-1.0 if m < 0 else 1.0)


@inline
def _turn(a: Wave, b: Wave) -> Wave:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _no_block(waves: Array) -> Block:
    z = zeros(waves)
    return z, z, z, z, z, z, z, z


@inline
def _load_block(waves: Array, at: int) -> Block:
    start, n = 2 * _BLOCK * at, lanes(waves)
    return _load_four(waves, start) + _load_four(waves, start + 4 * n)


@inline
def _load_four(waves: Array, at: int) -> Block:
    n = lanes(waves)
    return load(waves, at), load(waves, at + n), load(waves, at + 2 * n), load(waves, at + 3 * n)


@inline
def _numbers(factors: Array, line: int) -> tuple[float, ...]:
    f = factors[np.uint64(line)]
    return f[0], f[1], f[2], f[3], f[4], f[5], f[6], f[7]


@inline
def _add_scaled(t: Block, x: Vector, b: Block) -> Block:
    low = t[0] + x * b[0], t[1] + x * b[1], t[2] + x * b[2], t[3] + x * b[3]
    return low + (t[4] + x * b[4], t[5] + x * b[5], t[6] + x * b[6], t[7] + x * b[7])
