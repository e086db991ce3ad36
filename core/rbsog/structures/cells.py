"""Making every structure's cell one that the sums can work in."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from rbsog.geometry.cell import Cell
from rbsog.geometry.vacuum import pad_slab
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.structures.values import Lattices, Structures

_RUNG = 1.15  # from one height of a slab's cell to the next


@contextlib.contextmanager
def naming(structure: int | np.integer) -> Iterator[None]:
    """Say which structure an error is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in structure {structure}, {error}") from None


def slab_settings(settings: Settings, periodic: Array) -> Settings:
    """Those for a structure that is `periodic` along these axes."""
    if periodic.all():
        return settings
    return dataclasses.replace(settings, boundary="slab", slab_axis=int(periodic.argmin()))


def close_cells(structures: Structures, settings: Settings) -> Structures:
    """With vacuum along a slab's open axis. A structure with no cell gets a unit cube."""
    if structures.periodic.all():
        return structures
    cells, periodic = structures.cells.copy(), structures.periodic
    cells[~periodic.any(axis=1)] = np.eye(3)
    for n in np.flatnonzero(periodic.sum(axis=1) % 3):
        with naming(n):
            if periodic[n].sum() == 1:
                raise ValueError(
                    "two lattice vectors are zero, and a wire has no sum of its own. Give it a cell "
                    "with vacuum around it."
                )
            own = structures.positions[structures.owners == n]
            cells[n] = pad_slab(own, cells[n], slab_settings(settings, periodic[n]), None)
        cells[n, ~periodic[n]] = _steadied(cells[n, ~periodic[n]])
    return structures._replace(cells=cells)


def checked_lattices(cells: Array) -> Lattices:
    lattices = Lattices.of(cells)
    for n in np.flatnonzero(lattices.volumes == 0):
        with naming(n):
            Cell.of(cells[n])  # says why
    return lattices


def _steadied(vector: Array) -> Array:
    """A vector like it that small changes leave alone, since the derivatives take it as fixed."""
    length = np.linalg.norm(vector)
    return np.round(vector / length * _RUNG ** math.ceil(math.log(length, _RUNG)), 1)
