"""Following atoms from call to call, however the host wraps them."""

import math
from typing import NamedTuple

import numpy as np

from rbsog.geometry.cell import Cell, transform
from rbsog.runtime.compiler import inline
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, task
from rbsog.runtime.threads.machine import array_at
from rbsog.runtime.triples import larger, minus, nearest_integers, norm2, plus, row, times
from rbsog.state import State

JUMP = 0.25  # of the cell. An atom that moves farther at once belongs to a new configuration.
_MOST_CELLS = 1e9
# What a chunk finds: the largest square of a move, the sum of their cubes, whether an atom is
# nowhere or has jumped, and the sums of the charges and of their squares.
LARGEST, CUBES, LOST, HAS_JUMPED, CHARGES, FOUND = 0, 1, 2, 3, 4, 8


class Tracked(NamedTuple):
    """The arrays into which each step copies the host's atoms.

    Ghosts come after the owned atoms, except in `marked`, which has none.
    """

    fractional: Array  # (atoms, 3)
    charges: Array
    positions: Array  # a copy of the host's, if it is `with_positions`
    marked: Array  # the owned atoms' fractional coordinates at the last rebuild
    matrix: Array  # the cell then
    with_positions: bool


class Tracker:
    """Keeps the atoms' coordinates continuous from step to step, however the host wraps them.

    The unwrapped coordinates are ``fractional + image_flags``, both (atoms, 3) and in cells.
    `fractional` stays near the cell.
    """

    def __init__(self, fractional: Array, image_flags: Array, cell: Cell) -> None:
        self.fractional, self.image_flags, self.cell = fractional, image_flags, cell
        self.tracked: Tracked
        self.mark(ghosts=0, with_positions=False)

    @classmethod
    def start(cls, positions: Array, cell: Cell) -> "Tracker":
        """Begin to follow atoms from these `positions` (atoms, 3), in angstrom."""
        fractional = transform(positions, cell.inverse)
        return cls(fractional, np.zeros_like(fractional), cell)

    def adopt(self, cell: Cell) -> bool:
        """Take a new cell. If its basis differs, convert the coordinates and return True."""
        basis, self.cell = self.cell.basis, cell
        if cell.basis is basis or np.array_equal(cell.basis, basis):
            return False
        change = np.rint(basis @ np.linalg.inv(cell.basis))
        self.fractional[:] = transform(self.fractional, change)
        self.image_flags[:] = transform(self.image_flags, change)
        return True

    def mark(self, ghosts: int, with_positions: bool) -> None:
        """Start to measure displacements from here, in new arrays with room for the ghosts."""
        owned, atoms = len(self.fractional), len(self.fractional) + ghosts
        room = np.zeros((atoms, 3)), np.zeros(atoms), np.zeros((atoms * with_positions, 3))
        self.tracked = Tracked(*room, self.fractional, self.cell.matrix, with_positions)
        self.fractional = self.tracked.fractional[:owned]
        self.fractional[:] = self.tracked.marked

    def wrap(self, middle: Array | float = 0.5) -> None:
        """Bring `fractional` within half a cell of `middle`, before a pair search."""
        whole = np.floor(self.fractional + (0.5 - middle))
        self.fractional -= whole
        self.image_flags += whole


def check_extent(positions: Array, cell: Cell) -> None:
    """Refuse atoms that are so far away that their place in the cell is lost to rounding."""
    if (
        not len(positions)
        or max(positions.max(), -positions.min()) * abs(cell.inverse).sum() < _MOST_CELLS
    ):
        return
    if (cells := abs(transform(positions, cell.inverse)).sum(axis=1)).max() > _MOST_CELLS / 2:
        raise ValueError(
            f"atom {cells.argmax()} is more than {_MOST_CELLS / 2:.0e} cells from the origin. If a "
            "simulation has blown up, check its time step."
        )


@task
def follow_atoms(chunk: Chunk, state: State, tracked: Tracked, found: Array) -> None:
    """Read the host's positions and charges, taking each atom's image nearest to its last place.

    An atom whose position is not finite, or absurdly far, is flagged as LOST and stays where it
    was, so later stages are safe. Each chunk fills its row of `found` (chunks, FOUND).
    """
    fractional, charges, kept, marked, matrix, _ = tracked
    positions = array_at(state.positions, (len(marked), 3), marked)
    given_charges = array_at(state.charges, (len(marked),), marked)
    first, last = chunk.of(len(marked) * (state.reasons == 0))
    jump = largest = cubes = net = squares = 0.0
    lost = False
    for atom in range(np.uint64(first), np.uint64(last)):
        given, before = times(row(positions, atom), state.inverse), row(fractional, atom)
        if not abs(given[0]) + abs(given[1]) + abs(given[2]) <= _MOST_CELLS:
            given, lost = before, True
        after = plus(given, nearest_integers(minus(before, given)))
        move = minus(after, before)
        jump = larger(jump, larger(abs(move[0]), larger(abs(move[1]), abs(move[2]))))
        square = norm2(times(minus(after, row(marked, atom)), matrix))
        largest, cubes = larger(largest, square), cubes + square * square * square
        fractional[atom, 0], fractional[atom, 1], fractional[atom, 2] = after
        charges[atom] = charge = given_charges[atom]
        net, squares = net + charge, squares + charge * charge
    for n in range(3 * first, 3 * min(last, len(kept))):
        kept[0, n] = positions[0, n]
    if jump:
        state.changes += 1  # threads may lose each other's counts, but never all of them
    own = found[chunk.number]
    own[LARGEST], own[CUBES], own[LOST], own[HAS_JUMPED] = largest, cubes, lost, jump > JUMP
    own[CHARGES], own[CHARGES + 1] = net, squares


@inline
def drift_of(found: Array, atoms: int) -> tuple[float, float]:
    """The largest and the typical displacement, from the chunks' rows of `found`.

    Neither counts what the cell's strain explains. The typical one is the sixth root of the mean
    sixth power, which a soft list's error follows.
    """
    largest = cubes = 0.0
    for each in found:
        largest, cubes = larger(largest, each[LARGEST]), cubes + each[CUBES]
    return math.sqrt(largest), (cubes / max(1, atoms)) ** (1 / 6)
