"""Telling dynamics from static work, which subtracts energies and so needs double precision.

ASE does not say which it is doing. Momenta do not settle it either, since atoms keep them after a
run. But only dynamics changes the momenta and moves the atoms together, call after call.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from ase import Atoms

from rbsog.hosting import Array, transform

_ROUNDING = 1e-10  # angstrom
_PATIENCE = 50  # steps of dynamics that pay for a new engine, if static work has interrupted it


class _State(NamedTuple):
    positions: Array
    cell: Array
    momenta: Array


@dataclass(frozen=True)
class Motion:
    """What the configurations so far suggest. Work counts as static until it proves otherwise."""

    double: bool = True
    static_run: int = 0  # configurations in a row that were not steps of dynamics
    dynamic_run: int = 0
    patience: int = 1
    last: _State | None = None

    def after(self, atoms: Atoms, wants_forces: bool) -> "Motion":
        momenta, last = atoms.arrays.get("momenta"), self.last
        if momenta is None or not momenta.any():
            return self._static(None)
        now = _State(atoms.positions.copy(), atoms.cell.array.copy(), momenta.copy())
        if last is None or len(last.positions) != len(atoms):
            return self._static(now)
        moved = _count_moved(last, now, rows=8)  # in dynamics, a handful of atoms is enough to tell
        if moved < 2:
            moved = _count_moved(last, now, rows=None)
        strained = not np.array_equal(last.cell, now.cell)
        if not moved and not strained:  # new charges, or atoms wrapped: the same work goes on
            return self._static(last) if self.static_run else self
        if np.array_equal(last.momenta, momenta):
            return self._static(now)
        # The first finite difference after a run sees new momenta too. It moves one atom of many,
        # or it strains the cell as a barostat does but asks for no forces.
        together = moved > 1 or (moved == 1 and np.count_nonzero(momenta.any(axis=1)) == 1)
        return self._dynamic(now) if together or (strained and wants_forces) else self._static(now)

    def _static(self, state: _State | None) -> "Motion":
        return replace(self, double=True, static_run=self.static_run + 1, dynamic_run=0, last=state)

    def _dynamic(self, state: _State) -> "Motion":
        run = self.dynamic_run + 1
        double = self.double and run < self.patience
        return Motion(double, 0, run, self.patience if double else _PATIENCE, state)


def _count_moved(before: _State, after: _State, rows: int | None) -> int:
    """How many of the first atoms moved other than by a strain, a wrap or a shift of them all."""
    inverse = np.linalg.pinv(before.cell)
    with np.errstate(invalid="ignore", over="ignore"):  # the engine refuses such input
        start = before.positions[:rows]
        moves = (
            after.positions[:rows] - start - transform(start, inverse @ (after.cell - before.cell))
        )
        moves -= transform(np.rint(transform(moves, inverse)), after.cell)
        if len(moves) >= 3:
            moves -= np.sort(moves[:3], axis=0)[1]
        return int(np.count_nonzero((abs(moves) > _ROUNDING).any(axis=1)))
