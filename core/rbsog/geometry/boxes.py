"""Boxes in fractional coordinates, and where their periodic images meet."""

import itertools

import numpy as np

from rbsog.runtime.memory import Array


def box_around(fractional: Array) -> Array:
    """The lower and the upper corner. Without atoms, they are the wrong way round."""
    columns = np.ascontiguousarray(fractional.T)
    return np.array([columns.min(axis=1, initial=np.inf), columns.max(axis=1, initial=-np.inf)])


def overlapping(boxes: Array, own: Array, periodic: Array) -> list[tuple[int, Array]]:
    """Each rank and shift at which its box (2, 3), shifted by whole cells, meets the `own` one.

    On `periodic` axes all boxes meet, unshifted.
    """
    first, last = np.ceil(own[0] - boxes[:, 1]), np.floor(own[1] - boxes[:, 0])
    filled = np.isfinite(first).all(axis=1)
    first[:, periodic] = last[:, periodic] = 0
    return [
        (int(rank), np.array(shift))
        for rank in np.flatnonzero(filled & (first <= last).all(axis=1))
        for shift in itertools.product(
            *(range(int(a), int(b) + 1) for a, b in zip(first[rank], last[rank], strict=True))
        )
    ]
