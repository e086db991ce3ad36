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
from rbsog.structures.values import HEIGHTS, Lattices, Structures

_THINNEST, _TALLEST = 1e-4, 1e6  # angstrom: of any cell, and of the one that a slab is given
_RUNG = 1.15  # from one height of a slab's cell to the next


@contextlib.contextmanager
def naming(structure: int | np.integer) -> Iterator[None]:
    """Put this structure's number in front of a ValueError from the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"in structure {structure}, {error}") from None


def slab_settings(settings: Settings, periodic: Array) -> Settings:
    """The settings for a structure that is `periodic` along these axes: a slab's, unless all are."""
    if periodic.all():
        return settings
    return dataclasses.replace(settings, boundary="slab", slab_axis=int(periodic.argmin()))


def close_cells(structures: Structures, settings: Settings) -> Structures:
    """Give each slab vacuum along its open axis, and each structure with no cell a unit cube."""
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
            if (height := np.linalg.norm(cells[n, ~periodic[n]])) > _TALLEST:
                raise ValueError(
                    f"the slab needs a cell {height:.1e} A high. Check the units, and that no atom "
                    "has left the slab."
                )
        cells[n, ~periodic[n]] = _steadied(cells[n, ~periodic[n]])
    return structures._replace(cells=cells)


def checked_lattices(cells: Array) -> Lattices:
    """Reduce (structures, 3, 3) cells, and refuse a flat or minute one."""
    lattices = Lattices.of(cells)
    heights = lattices.sizes[:, HEIGHTS].min(axis=1)
    for n in np.flatnonzero(heights < _THINNEST):
        with naming(n):
            Cell.of(cells[n])  # which says why, if it is flat
            raise ValueError(f"the cell is {heights[n]:.1e} A thick: check the units")
    return lattices


def _steadied(vector: Array) -> Array:
    """Round a slab's padding up, so that small moves leave it alone: derivatives take it as fixed."""
    length = np.linalg.norm(vector)
    return np.round(vector / length * _RUNG ** math.ceil(math.log(length, _RUNG)), 1)
