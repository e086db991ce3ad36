"""The kernels of the direct sum. They take three sines per atom, and none per mode.

Along each axis cos(m t) and sin(m t), t = 2 pi s, come by recurrence. A family's four complex
waves are combinations of the eight real products {cos, sin}(a x) {cos, sin}(b y) {cos, sin}(c z).
Families that share (a, b) form a column, and share the first two factors.
"""

import math

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.target import REGISTERS, VECTOR_BYTES
from rbsog.runtime.vector import Vector, add_to, horner, join, lanes, load, store, sum_each, zeros

Wave = tuple[Vector, Vector]  # cosine and sine

# Vectors of atoms that are summed in registers before a family's lanes are added up.
TILE = 1024 // max(32, VECTOR_BYTES)
ABREAST = REGISTERS // 16  # vectors of atoms that share an amplitude: each takes a dozen registers

_COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(12))


@inline
def sum_products(
    fractional: Array,
    charges: Array,
    families: Array,
    offsets: Array,
    staged: Array,
    table: Array,
    planar: Array,
    sums: Array,
) -> None:
    """Add each family's eight products, times the charge and summed over atoms, to `sums` (n, 8).

    Axis d has the harmonics ``offsets[d]:offsets[d + 1]`` of `table` (harmonics, TILE, 2, width).
    `staged` (4, TILE * width) and `planar` (TILE, 4, width) are scratch.
    """
    width = lanes(table)
    stride = TILE * 2 * width
    for start in range(0, len(charges), TILE * width):
        _stage(fractional, start, staged)
        for n in range(TILE * width):
            staged[3, n] = charges[start + n] if start + n < len(charges) else 0
        for d in range(3):
            first = offsets[d] * stride
            for v in range(TILE):
                amplitude = load(staged, (3 * TILE + v) * width) if d == 0 else zeros(table) + 1
                _put(table, first + 2 * v * width, (amplitude, zeros(table)))
                _put(planar, 2 * v * width, _wave(load(staged, (d * TILE + v) * width)))
            for before in range(first, (offsets[d + 1] - 1) * stride, stride):
                for at in range(0, stride, 2 * width):
                    turned = _rotate(_get(table, before + at), _get(planar, at))
                    _put(table, before + stride + at, turned)

        a = b = -1
        for n in range(len(families)):
            if families[n, 0] != a or families[n, 1] != b:
                a, b = families[n, 0], families[n, 1]
                x_at, y_at = a * stride, (offsets[1] + b) * stride
                for v in range(TILE):
                    x, y = _get(table, x_at + 2 * v * width), _get(table, y_at + 2 * v * width)
                    _put(planar, 4 * v * width, (x[0] * y[0], x[0] * y[1]))
                    _put(planar, (4 * v + 2) * width, (x[1] * y[0], x[1] * y[1]))
            cc = cs = sc = ss = (zeros(table), zeros(table))
            z_at = (offsets[2] + families[n, 2]) * stride
            for v in range(TILE):
                z = _get(table, z_at + 2 * v * width)
                cc = add_scaled(cc, load(planar, 4 * v * width), z)
                cs = add_scaled(cs, load(planar, (4 * v + 1) * width), z)
                sc = add_scaled(sc, load(planar, (4 * v + 2) * width), z)
                ss = add_scaled(ss, load(planar, (4 * v + 3) * width), z)
            add_to(sums, 8 * n, sum_each(cc + cs + sc + ss))


@inline
def sum_field(
    fractional: Array,
    families: Array,
    columns: Array,
    amplitudes: Array,
    offsets: Array,
    staged: Array,
    table: Array,
    field: Array,
) -> None:
    """Evaluate the sum of the products, with `amplitudes` (n, 8), and its gradient by t.

    Column j has the families ``columns[j]:columns[j + 1]``. `field` is (4, atoms padded to whole
    vectors): gradient, then value. `staged` (3, width) and `table` (harmonics, 4, width) are
    scratch.
    """
    width, nothing = ABREAST * lanes(table), _abreast(zeros(table), zeros(table))
    for start in range(0, len(fractional), width):
        _stage(fractional, start, staged)
        for d in range(3):
            wave, step = (nothing + 1, nothing), _wave(_load_abreast(staged, d * width))
            m = nothing
            for harmonic in range(offsets[d], offsets[d + 1]):
                for n, part in enumerate((wave[0], wave[1], 0 - m * wave[1], m * wave[0])):
                    store(table, (4 * harmonic + n) * width, part)
                wave, m = _rotate(wave, step), m + 1

        value = by_x = by_y = by_z = nothing
        for column in range(len(columns) - 1):
            # Sums over z for each product in x and y, each with its derivative by z.
            cc = cs = sc = ss = (nothing, nothing)
            for n in range(np.uint64(columns[column]), np.uint64(columns[column + 1])):
                z, dz = _with_derivative(table, offsets[2] + families[n, 2])
                cosine, sine = (z[0], dz[0]), (z[1], dz[1])
                cc = add_scaled(add_scaled(cc, amplitudes[n, 0], cosine), amplitudes[n, 1], sine)
                cs = add_scaled(add_scaled(cs, amplitudes[n, 2], cosine), amplitudes[n, 3], sine)
                sc = add_scaled(add_scaled(sc, amplitudes[n, 4], cosine), amplitudes[n, 5], sine)
                ss = add_scaled(add_scaled(ss, amplitudes[n, 6], cosine), amplitudes[n, 7], sine)
            first = np.uint64(columns[column])
            x, dx = _with_derivative(table, families[first, 0])
            y, dy = _with_derivative(table, offsets[1] + families[first, 1])
            line = _contract(cc[0], cs[0], sc[0], ss[0], y)
            value, by_x = _add_dot(value, line, x), _add_dot(by_x, line, dx)
            by_y = _add_dot(by_y, _contract(cc[0], cs[0], sc[0], ss[0], dy), x)
            by_z = _add_dot(by_z, _contract(cc[1], cs[1], sc[1], ss[1], y), x)
        for n, component in enumerate((by_x, by_y, by_z, value)):
            store(field, n * field.shape[1] + start, component)


@inline
def _stage(fractional: Array, start: int, staged: Array) -> None:
    """Transpose the atoms from `start` on, wrapped into [-1/2, 1/2] before they are rounded."""
    for n in range(staged.shape[1]):
        atom = np.uint64(min(start + n, len(fractional) - 1))
        for d in range(3):
            staged[d, n] = fractional[atom, d] - np.rint(fractional[atom, d])


@inline
def _wave(s: Vector) -> Wave:
    """exp(2 pi i s) for |s| <= 1/2, by squaring the Taylor series of the half angle."""
    cosine, slope = horner(_COSINE, s * s)
    half = (cosine, slope * s * (-2 / math.pi))
    return _rotate(half, half)


@inline
def _rotate(a: Wave, b: Wave) -> Wave:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def add_scaled(total: Wave, factor: Vector, wave: Wave) -> Wave:
    """``total + factor * wave``, for a pair of vectors."""
    return total[0] + factor * wave[0], total[1] + factor * wave[1]


@inline
def _add_dot(total: Vector, a: Wave, b: Wave) -> Vector:
    return total + a[0] * b[0] + a[1] * b[1]


@inline
def _contract(cc: Vector, cs: Vector, sc: Vector, ss: Vector, y: Wave) -> Wave:
    return cc * y[0] + cs * y[1], sc * y[0] + ss * y[1]


@inline
def _get(table: Array, at: int) -> Wave:
    return load(table, at), load(table, at + lanes(table))


@inline
def _put(table: Array, at: int, wave: Wave) -> None:
    store(table, at, wave[0])
    store(table, at + lanes(table), wave[1])


@inline
def _with_derivative(table: Array, harmonic: int) -> tuple[Wave, Wave]:
    width = ABREAST * lanes(table)
    at = 4 * harmonic * width
    wave = _load_abreast(table, at), _load_abreast(table, at + width)
    return wave, (_load_abreast(table, at + 2 * width), _load_abreast(table, at + 3 * width))


@inline
def _load_abreast(array: Array, at: int) -> Vector:
    return _abreast(load(array, at), load(array, at + (ABREAST - 1) * lanes(array)))


_abreast = join if ABREAST == 2 else inline(lambda first, _: first)
