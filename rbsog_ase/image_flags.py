"""Undoing the user's wrapping of atoms, for an engine that has not seen every configuration."""

import numpy as np

from rbsog.hosting import Array

JUMP = 0.25  # of the cell. As in the engine, a longer move starts a new configuration.
_STEP = 1.0  # angstrom: no cell is so small that a shorter move could be a wrap


class ImageFlags:
    """How many lattice vectors each atom has been moved back by, since the last jump."""

    def __init__(self) -> None:
        self._positions = np.empty((0, 3))
        self._turns: Array | None = None

    def follow(self, positions: Array, cell: Array) -> None:
        """Take the next (atoms, 3) positions, in a (3, 3) cell."""
        before, self._positions = self._positions, positions.copy()
        if len(before) != len(positions):
            self._turns = None
        elif abs(moves := positions - before).max(initial=0) > _STEP:
            fractional = _times(moves, np.linalg.inv(cell))
            turns = np.rint(fractional)
            jumped = abs(fractional - turns).max() > JUMP
            self._turns = None if jumped else -turns if self._turns is None else self._turns - turns

    def unwrapped(self, positions: Array, cell: Array) -> Array:
        """The next configuration, as it would be if the user had never wrapped an atom."""
        ahead = ImageFlags()
        ahead._positions, ahead._turns = self._positions, self._turns
        ahead.follow(positions, cell)
        return positions if ahead._turns is None else positions + _times(ahead._turns, cell)


def _times(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,jk->ik", rows, matrix)  # `@` would wake the threads of the BLAS
