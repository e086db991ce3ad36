"""What a host that divides the atoms among the ranks itself gives a `HostedEngine`, and gets."""

import math
from typing import NamedTuple

import numpy as np

from rbsog.interactions.potentials import PairPotentials
from rbsog.runtime.memory import Array

# One step as the compiled engine reads it: `HostAtoms` by their addresses, a `StepRequest`, `Totals`.
# A host may fill in the first two and call the job at `entry` itself, if that is not zero. If the job
# raises, the host sets `stopped`, and passes the same request to `HostedEngine.compute`.
HOST_STEP = np.dtype(
    [
        *((name, "i8") for name in ("entry", "stopped", "owned", "rows", "width", "rebuilt")),
        *((name, "i8") for name in ("ids", "types", "charges", "positions", "forces")),
        *((name, "i8") for name in ("counts", "partners")),
        *((name, "i8") for name in ("number", "totals", "exact_forces", "per_atom", "adds_forces")),
        ("cell", "f8", (3, 3)),
        *((name, "f8") for name in ("scale", "screening", "coulomb_energy", "short_range_energy")),
        ("virial", "f8", (6,)),
    ]
)


class HostAtoms(NamedTuple):
    """Views of a host's arrays, in its units. The rows of ghosts follow the `owned` ones."""

    owned: int
    ids: Array
    types: Array  # from 1
    charges: Array
    positions: Array
    forces: Array
    counts: Array  # (owned, 3): where an atom's 1-2, 1-3 and 1-4 partners end in its row
    partners: Array  # (owned, any): their ids. Both are empty if there are no bonds.
    rebuilt: bool  # whether the partners may have changed


class Water(NamedTuple):
    """TIP4P: an oxygen's charge sits on the bisector of its hydrogens, which have the next ids."""

    oxygen: int  # the types
    hydrogen: int
    offset: float
    bond: float
    angle: float

    @property
    def weight(self) -> float:
        """The weight of each hydrogen in the position of the charge."""
        return self.offset / (2 * self.bond * math.cos(self.angle / 2))


class HostForceField(NamedTuple):
    """The interactions that a host wants summed, in its own units but for the `potentials`."""

    length: float  # its units, in angstrom and eV
    energy: float
    coulomb_constant: float
    screening: float  # its Ewald parameter g
    near: bool  # without it, the host sums all pairs and we supply erf(g r) / r
    potentials: PairPotentials | None  # the type 0 must feel none
    special_coulomb: tuple[float, ...]  # what the 1-2, 1-3 and 1-4 pairs keep
    special_scale: tuple[float, ...]
    water: Water | None
    slab_factor: float  # by which its own solver would lengthen a slab's cell, or 0
    ghost_forces: bool  # whether it sends forces on its ghosts home


class StepRequest(NamedTuple):
    """One evaluation. Each atom's share is added to `energies` (n, 1) and `virials` (n, 6)."""

    atoms: HostAtoms
    cell: Array
    step: int
    scale: float  # of all results
    exact_forces: bool
    exact_energy: bool
    energies: Array | None
    virials: Array | None
    totals: bool = True  # whether the energy or the virial is wanted

    @property
    def per_atom(self) -> bool:
        return self.energies is not None or self.virials is not None


class Totals(NamedTuple):
    """The whole system's energies and virial after one step, in the host's units."""

    coulomb_energy: float
    short_range_energy: float
    virial: Array  # (6,)
