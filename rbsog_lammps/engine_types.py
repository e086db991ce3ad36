"""The engine's types, which tell excluded groups apart, and how many atoms each has."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from rbsog.hosting import Array, host
from rbsog_lammps.description import Group, Setup

MOST_GROUPS = 6  # in exclusions: each one doubles the patterns of membership
_ALL = 1  # the bit of the group `all`


def excluded_groups(setup: Setup) -> list[Group]:
    """The groups that the script's exclusions name, each once and in order."""
    return sorted(set(itertools.chain(*setup.excluded_groups)))


class EngineTypes:
    """LAMMPS's types, repeated for each class of atoms that the excluded groups treat differently.

    So whether a pair is excluded depends on its engine types alone. Those of atoms in no such group
    are LAMMPS's own. Arrays by type have a row for the type 0, which feels nothing.
    """

    def __init__(self, setup: Setup) -> None:
        groups = excluded_groups(setup)
        self.group_bits = np.array([group.bit for group in groups], np.int64)
        patterns = (np.arange(2 ** len(groups))[:, None] >> np.arange(len(groups))) & 1
        masks = patterns @ self.group_bits
        # Monte Carlo puts an atom that it tries to delete, without its charge, in one group alone.
        trial_bits = sum(group.bit for group in groups if "exclusion_group" in group.name)
        ordinary = int(self.group_bits.sum()) & _ALL
        occurs = np.where(
            masks & trial_bits, np.isin(masks, self.group_bits), masks & _ALL == ordinary
        )
        masks = np.where(occurs, masks, ordinary)

        classes: dict[bytes, int] = {}  # a mask of each, by its exclusions
        rows = _excluded(setup, masks)
        for n in np.argsort(masks != ordinary, kind="stable"):
            classes.setdefault(rows[n].tobytes(), masks[n])
        self.offsets = setup.types * np.array([list(classes).index(row.tobytes()) for row in rows])
        own_masks = np.append(ordinary, np.repeat(list(classes.values()), setup.types))

        self.lammps_types = np.append(0, np.tile(np.arange(1, setup.types + 1), len(classes)))
        self.on_trial = own_masks & trial_bits != 0
        by_type = np.zeros((setup.types + 1,) * 2, bool)
        for a, b in setup.excluded_types:
            if max(a, b) <= setup.types:  # or else LAMMPS will refuse it
                by_type[a, b] = by_type[b, a] = True
        self.excluded = _excluded(setup, own_masks) | by_type[np.ix_(*[self.lammps_types] * 2)]

    def __len__(self) -> int:
        return len(self.lammps_types)

    def of(self, types: Array, masks: Array) -> Array:
        """The engine types of atoms with these LAMMPS types and group masks."""
        members = masks[:, None] & self.group_bits != 0
        return types + self.offsets[members @ (1 << np.arange(len(self.group_bits)))]

    def spread(self, matrix: Array) -> Array:
        """A matrix by LAMMPS's types as one by the engine's, with zeros for the excluded pairs."""
        return matrix[np.ix_(self.lammps_types, self.lammps_types)] * ~self.excluded


def _excluded(setup: Setup, masks: Array) -> Array:
    """Which pairs of these group masks are excluded."""
    matrix = np.zeros((len(masks),) * 2, bool)
    for first, second in setup.excluded_groups:
        matrix |= np.outer(masks & first.bit != 0, masks & second.bit != 0)
    return matrix | matrix.T


class TypeCounts(NamedTuple):
    """The numbers of atoms of each engine type, and their charges, over all ranks."""

    atoms: Array
    charged: Array
    moving: Array  # that an integrator moves, and no `fix setforce` holds
    mean_square_charge: float
    largest_charge: float

    @classmethod
    def of(
        cls, comm: Any, setup: Setup, atoms: host.HostAtoms, types: Array, masks: Array, count: int
    ) -> "TypeCounts":
        """`types` and `masks` are of this rank's own atoms, and there are `count` engine types."""
        moved = held = 0
        for tool in setup.tools:
            moved |= tool.group_bit * tool.integrates
            held |= tool.group_bit * (tool.style == "setforce")
        moving = ((masks & moved != 0) | setup.minimising) & (masks & held == 0)
        charges = atoms.charges[: atoms.owned]
        weights = None, charges != 0, moving | setup.box_changes, charges**2
        counts = np.array([np.bincount(types, each, count) for each in weights], float)
        total, charged, moving, squares = comm.allreduce(counts)
        largest = max(comm.allgather(float(abs(charges).max(initial=0))))
        return cls(total, charged, moving, squares.sum() / max(1, total.sum()), largest)
