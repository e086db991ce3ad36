"""A fast Fourier transform with a line of the grid in each lane.

A library's FFT cannot be called from a task, and our grids are too small for its own threads. This
is Stockham's, which passes between two buffers and so needs no reordering. An element of a buffer
is two vectors: the real parts, then the imaginary ones.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector, lanes, load, store

Complex = tuple[Vector, Vector]

_SIN3 = math.sin(2 * math.pi / 3)
_COS5, _COS25 = math.cos(2 * math.pi / 5), math.cos(4 * math.pi / 5)
_SIN5, _SIN25 = math.sin(2 * math.pi / 5), math.sin(4 * math.pi / 5)


class Line(NamedTuple):
    """The plan of a one-dimensional FFT: its radices and its twiddle factors."""

    radices: Array
    roots: Array  # (length, 2): exp(-2 pi i n / length)


@functools.cache
def fast_length(least: int) -> int:
    """The least length, from `least` on, that has no prime factor above five."""
    return next(n for n in itertools.count(max(1, least)) if math.prod(_radices(n)) == n)


@functools.lru_cache(maxsize=64)
def line_of(length: int, dtype: Any) -> Line:
    """Plan the FFT of a length that has no prime factor above five."""
    roots = np.exp(-2j * np.pi * np.arange(length) / length).view(float).reshape(-1, 2)
    return Line(np.array(_radices(length), np.int64), roots.astype(dtype))


def _radices(length: int) -> list[int]:
    radices = []
    for radix in (5, 4, 3, 2):
        while length % radix == 0:
            radices.append(radix)
            length //= radix
    return radices


@inline
def transform(line: Line, buffers: Array, at: int, spare: int) -> int:
    """Take the forward FFT of the line at offset `at`. Return the result's: `at` or `spare`.

    The inverse is the same with the real and imaginary parts exchanged, before and after.
    """
    size, roots, left, done = 2 * lanes(buffers), line.roots, len(line.roots), 1
    for radix in line.radices:
        left //= radix
        apart, step = left * done * size, done * size
        for p in range(left):
            turn = p * done
            for q in range(done):
                source, target = at + (turn + q) * size, spare + (radix * turn + q) * size
                a, b = get(buffers, source), get(buffers, source + apart)
                if radix == 2:
                    _scatter(buffers, target, step, roots, turn, (_plus(a, b), _minus(a, b)))
                    continue
                c = get(buffers, source + 2 * apart)
                if radix == 3:
                    _scatter(buffers, target, step, roots, turn, _three(a, b, c))
                    continue
                d = get(buffers, source + 3 * apart)
                if radix == 4:
                    _scatter(buffers, target, step, roots, turn, _four(a, b, c, d))
                    continue
                e = get(buffers, source + 4 * apart)
                _scatter(buffers, target, step, roots, turn, _five(a, b, c, d, e))
        at, spare, done = spare, at, done * radix
    return at


@inline
def get(array: Array, at: int) -> Complex:
    """Load a complex element: a vector of real parts, and then one of imaginary parts."""
    return load(array, at), load(array, at + lanes(array))


@inline
def put(array: Array, at: int, value: Complex) -> None:
    """Store a complex element, as `get` reads it."""
    store(array, at, value[0])
    store(array, at + lanes(array), value[1])


@inline
def _scatter(
    buffers: Array, at: int, step: int, roots: Array, turn: int, values: tuple[Complex, ...]
) -> None:
    """Store a butterfly's results `step` apart, each times its twiddle factor."""
    put(buffers, at, values[0])
    for n in range(1, len(values)):
        (x, y), root = values[n], np.uint64(n * turn)
        cos, sin = roots[root, 0], roots[root, 1]
        put(buffers, at + n * step, (x * cos - y * sin, x * sin + y * cos))


@inline
def _three(a: Complex, b: Complex, c: Complex) -> tuple[Complex, ...]:
    both = _plus(b, c)
    first, second = _fork(_plus(a, _times(both, -0.5)), _times(_minus(b, c), _SIN3))
    return _plus(a, both), first, second


@inline
def _four(a: Complex, b: Complex, c: Complex, d: Complex) -> tuple[Complex, ...]:
    even, odd = _plus(a, c), _plus(b, d)
    first, third = _fork(_minus(a, c), _minus(b, d))
    return _plus(even, odd), first, _minus(even, odd), third


@inline
def _five(a: Complex, b: Complex, c: Complex, d: Complex, e: Complex) -> tuple[Complex, ...]:
    outer, inner, across, between = _plus(b, e), _plus(c, d), _minus(b, e), _minus(c, d)
    first, fourth = _fork(
        _plus(_plus(a, _times(outer, _COS5)), _times(inner, _COS25)),
        _plus(_times(across, _SIN5), _times(between, _SIN25)),
    )
    second, third = _fork(
        _plus(_plus(a, _times(outer, _COS25)), _times(inner, _COS5)),
        _minus(_times(across, _SIN25), _times(between, _SIN5)),
    )
    return _plus(a, _plus(outer, inner)), first, second, third, fourth


@inline
def _fork(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """a - i b and a + i b."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inline
def _plus(a: Complex, b: Complex) -> Complex:
    return a[0] + b[0], a[1] + b[1]


@inline
def _minus(a: Complex, b: Complex) -> Complex:
    return a[0] - b[0], a[1] - b[1]


@inline
def _times(a: Complex, factor: float) -> Complex:
    return a[0] * factor, a[1] * factor
