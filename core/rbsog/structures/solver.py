"""The gradient and the curvature of the energies of many structures, and their equilibrium."""

import dataclasses
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from rbsog.engine import Engine
from rbsog.near.layout import Makeup, choose_layout
from rbsog.runtime.checks import finite_array
from rbsog.runtime.memory import Array, Workspace
from rbsog.settings import Settings
from rbsog.split import solve_split
from rbsog.structures.cells import checked_lattices, close_cells, slab_settings
from rbsog.structures.equilibrium import minimise
from rbsog.structures.groups import Group, Large
from rbsog.structures.small import Molecules, Small, small_costs
from rbsog.structures.values import Derivatives, Structures

_NUDGE = 2**-15  # angstrom: a central difference over it errs by about 1e-9, half of it in rounding
_ENGINE_COST = 2e6, 800.0  # nanoseconds for a new configuration, and for each of its atoms


class StructureSolver:
    """Charges are (channels, atoms), and channels do not interact. Units are eV, angstrom and e.

    A `step` selects the random batch, if P is an integer. It is the same for all structures.
    """

    def __init__(self, settings: Settings) -> None:
        self.check(settings)
        self._settings = settings
        self._engines: dict[str, Engine] = {}
        self._workspace, self._lock = Workspace(), threading.Lock()

    @staticmethod
    def check(settings: Settings) -> None:
        if settings.boundary == "spherical":
            raise ValueError(
                'boundary="spherical" holds only for a neutral cell, so its energy has no derivative '
                'by one charge. Use boundary="tinfoil".'
            )

    def gradient(
        self, structures: Structures, charges: Array, step: int | None = None
    ) -> tuple[Array, Derivatives]:
        """The energies, (channels, structures), and their derivatives."""
        charges = _by_channel("charges", charges)
        if not abs(charges).max(initial=0) < 1e10:
            raise ValueError(
                "the charges are so large that the sums would overflow: give them in e"
            )
        energies = np.zeros((len(charges), len(structures.cells)))
        gradient = _zeros(len(charges), structures)
        with self._lock:
            for group in self._groups(structures, self._settings, step):
                for channel in range(len(charges)):
                    q = charges[channel, group.atoms]
                    found = group.gradient(group.positions, group.cells, q)
                    energies[channel, group.members] = group.total(q * found.charges) / 2
                    _put(gradient, channel, group, found)
        return energies, gradient

    def curvature(
        self, structures: Structures, charges: Array, along: Derivatives, step: int | None = None
    ) -> Derivatives:
        """The product of the Hessian with a direction for each channel.

        It is one central difference of the gradient, in double precision and with smooth kernels.
        """
        if not all(np.isfinite(each).all() for each in along):
            raise ValueError(
                "the gradient that reaches the forces or the stress is not finite. Check the loss "
                "and the reference data."
            )
        charges, product = _by_channel("charges", charges), _zeros(len(charges), structures)
        with self._lock:
            for group in self._groups(structures, _precise(self._settings), step):
                for channel in range(len(charges)):
                    q = charges[channel, group.atoms]
                    direction = Derivatives(
                        along.positions[channel, group.atoms],
                        along.cells[channel, group.members] * group.periodic[..., None],
                        along.charges[channel, group.atoms],
                    )
                    _put(product, channel, group, _differentiate(group, q, direction))
        return product

    def equilibrate(
        self, structures: Structures, electronegativity: Array, hardness: Array, totals: Array
    ) -> tuple[Array, Array]:
        """The charges that minimise chi . q + hardness . q^2 / 2 + E, and the chemical potentials.

        Those and the `totals` of the charges are (channels, structures). The sum is always exact.
        """
        chi = _by_channel("electronegativity", electronegativity)
        hardness, totals = _by_channel("hardness", hardness), _by_channel("total_charge", totals)
        empty = np.bincount(structures.owners, minlength=len(structures.cells)) == 0
        if len(charged := np.flatnonzero(empty & totals.any(axis=0))):
            raise ValueError(f"structure {charged[0]} has no atoms, so its total_charge must be 0")
        charges, levels = np.zeros_like(chi), np.zeros_like(totals)
        settings = dataclasses.replace(_precise(self._settings), P="all")
        with self._lock:
            for group in self._groups(structures, settings, None):
                for channel in range(len(chi)):
                    atoms, members = (channel, group.atoms), (channel, group.members)
                    problem = chi[atoms], hardness[atoms], totals[members]
                    charges[atoms], levels[members] = minimise(group, *problem, settings.tolerance)
        return charges, levels

    def _groups(
        self, structures: Structures, settings: Settings, step: int | None
    ) -> Iterator[Group]:
        """Each must be done with before the next, since the large ones share an engine."""
        structures, periodic = close_cells(structures, settings), structures.periodic
        atoms = np.bincount(structures.owners, minlength=len(periodic))
        lattices, left = checked_lattices(structures.cells), atoms > 0
        if len(molecules := np.flatnonzero(left & ~periodic.any(axis=1))):
            if settings.part != "both":
                raise ValueError(f"a structure with no cell has no part={settings.part!r}")
            yield Molecules(structures, molecules, settings, self._workspace)
            left[molecules] = False

        if left.any() and _allows_small(settings):
            layout = choose_layout(settings, Makeup(atoms=1, pairs=0, active=0))
            split = solve_split(layout.coulomb_cutoff, layout.base)
            costs = small_costs(structures, atoms, lattices, split, settings.tolerance)
            quicker = costs < _ENGINE_COST[0] + _ENGINE_COST[1] * atoms
            if settings.boundary == "slab":  # an engine finds the vacuum in a cell that is given
                quicker &= ~periodic.all(axis=1)
            if len(small := np.flatnonzero(left & quicker)):
                yield Small(structures, small, settings, self._workspace, split)
                left[small] = False

        for n in np.flatnonzero(left).tolist():
            engine = self._engine(slab_settings(settings, periodic[n]), structures.widths is None)
            yield Large(structures, n, engine, step if isinstance(settings.P, int) else None)

    def _engine(self, settings: Settings, points: bool) -> Engine:
        """One for `points` is never given widths, so it need not be told that there are none."""
        if (key := f"{settings} {points}") not in self._engines:
            self._engines[key] = Engine(**dataclasses.asdict(settings))
        return self._engines[key]


def _allows_small(settings: Settings) -> bool:
    """Whether the user has left the choice of method to us."""
    usual = settings.part == "both" and settings.near_kernel == "polynomial"
    return usual and settings.far_sum in ("auto", "direct") and not isinstance(settings.P, int)


def _precise(settings: Settings) -> Settings:
    return dataclasses.replace(settings, precision="double", near_kernel="polynomial", table=None)


def _differentiate(group: Group, charges: Array, direction: Derivatives) -> Derivatives:
    """Each structure takes a step of its own, which changes no charge by more than a like share."""
    typical = group.largest(abs(charges))
    by_charges = group.largest(abs(direction.charges)) / np.where(typical > 0, typical, 1)
    by_positions = group.largest(abs(direction.positions).max(axis=1))
    sizes = np.max([by_positions, abs(direction.cells).max(axis=(1, 2)), by_charges], axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    scales = sizes[group.owners, None], sizes[:, None, None], sizes[group.owners]
    moves = [each / scale * _NUDGE for each, scale in zip(direction, scales, strict=True)]
    centre = group.positions, group.cells, charges
    ahead, behind = (group.gradient(*map(go, centre, moves)) for go in (np.add, np.subtract))
    changes = zip(ahead, behind, scales, strict=True)
    return Derivatives(*((a - b) / (2 * _NUDGE) * scale for a, b, scale in changes))


def _by_channel(name: str, values: Any) -> Array:
    return np.ascontiguousarray(finite_array(name, values.T, (None, None)).T)


def _zeros(channels: int, structures: Structures) -> Derivatives:
    shapes = structures.positions.shape, structures.cells.shape, structures.owners.shape
    return Derivatives(*(np.zeros((channels, *shape)) for shape in shapes))


def _put(whole: Derivatives, channel: int, group: Group, part: Derivatives) -> None:
    whole.positions[channel, group.atoms] = part.positions
    whole.cells[channel, group.members] = part.cells
    whole.charges[channel, group.atoms] = part.charges
