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
from rbsog.structures import plan
from rbsog.structures.cells import checked_lattices, close_cells, slab_settings
from rbsog.structures.compiled import OpenGroup, PeriodicGroup, Workload
from rbsog.structures.equilibrium import minimise
from rbsog.structures.groups import EngineGroup, Group
from rbsog.structures.splits import NO_SPLIT, UnitSplit, limit_split, series_split
from rbsog.structures.values import Structures, Variables

_NUDGE = 2**-15  # angstrom: a central difference over it errs by about 1e-9, half of it in rounding


class StructureSolver:
    """Coulomb's energy of `Structures` with (channels, atoms, 1 or 4) moments, in eV, angstrom and e.

    Energies are (channels, structures). Derivatives are those of their sum, with `weights` of that
    shape. A `step` selects the random batch, if P is an integer, and is the same for all structures.
    """

    def __init__(self, settings: Settings) -> None:
        self.check(settings)
        self._settings = settings
        self._engines: dict[str, Engine] = {}
        self._workspace, self._lock = Workspace(), threading.Lock()

    @staticmethod
    def check(settings: Settings) -> None:
        """Refuse settings under which the derivatives do not exist."""
        if settings.boundary == "spherical":
            raise ValueError(
                'boundary="spherical" holds only for a neutral cell, so its energy has no derivative '
                'by one charge. Use boundary="tinfoil".'
            )

    def gradient(
        self,
        structures: Structures,
        moments: Array,
        weights: Array | None = None,
        step: int | None = None,
    ) -> tuple[Array, Variables]:
        """The energies, and the gradient."""
        moments, energies = _checked(moments), np.zeros((len(moments), len(structures.cells)))
        weights, gradient = (
            energies + 1 if weights is None else weights,
            _zeros(structures, moments),
        )
        with self._lock:
            for group in self._groups(structures, moments.shape, self._settings, step):
                at, own = group.variables(moments[:, group.atoms]), weights[:, group.members]
                found = group.gradient(at, own.T.copy())
                energies[:, group.members] = _dot(group, at.moments, found.moments) / 2
                _put(gradient, group, found, own)
        return energies, gradient

    def curvature(
        self,
        structures: Structures,
        moments: Array,
        weights: Array,
        along: Variables,
        step: int | None = None,
    ) -> tuple[Array, Variables]:
        """How the energies and the gradient change `along` a direction.

        It is one central difference, in double precision and with smooth kernels.
        """
        if not all(np.isfinite(each).all() for each in along):
            raise ValueError(
                "the gradient that reaches the forces or the stress is not finite. Check the loss "
                "and the reference data."
            )
        moments, slopes = _checked(moments), np.zeros(weights.shape)
        product = _zeros(structures, moments)
        with self._lock:
            for group in self._groups(structures, moments.shape, _precise(self._settings), step):
                at, own = group.variables(moments[:, group.atoms]), weights[:, group.members]
                direction = Variables(
                    along.positions[group.atoms],
                    along.cells[group.members] * group.periodic[..., None],
                    along.widths[group.atoms] * structures.by_widths,
                    along.moments[:, group.atoms],
                )
                slopes[:, group.members], found = _differentiate(group, at, own.T.copy(), direction)
                _put(product, group, found, own)
        return slopes, product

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
            for group in self._groups(structures, (1, 0, 1), settings, None):
                for channel in range(len(chi)):
                    atoms, members = (channel, group.atoms), (channel, group.members)
                    problem = chi[atoms], hardness[atoms], totals[members]
                    charges[atoms], levels[members] = minimise(group, *problem, settings.tolerance)
        return charges, levels

    def _groups(
        self, structures: Structures, shape: tuple[int, ...], settings: Settings, step: int | None
    ) -> Iterator[Group]:
        """Divide the structures by the way in which moments of this `shape` are best summed.

        Each group must be done with before the next, since they share memory and engines.
        """
        structures, periodic = close_cells(structures, settings), structures.periodic
        sizes = _measure(structures, shape)
        left, points = sizes.atoms > 0, structures.widths is None and not sizes.dipoles
        beyond_engines = sizes.dipoles or structures.by_widths
        call = Workload(structures, sizes, settings, self._workspace)
        if not sizes.channels:
            return
        if beyond_engines and settings.part != "both":
            raise ValueError(
                f"dipoles, fields and learned widths have no part={settings.part!r}: leave it out"
            )

        if len(molecules := np.flatnonzero(left & ~periodic.any(axis=1))):
            if settings.part != "both":
                raise ValueError(f"a structure with no cell has no part={settings.part!r}")
            split = NO_SPLIT
            if structures.widths is not None:
                split = limit_split(settings.tolerance, sizes.dipoles)
            yield OpenGroup(call, molecules, split)
            left[molecules] = False

        for split, cutoff in _splits(settings, sizes, points, beyond_engines):
            if not left.any():
                return
            choices = plan.choose(sizes, split, settings, cutoff)
            if beyond_engines:
                _refuse_absurd(structures, left & (choices.costs > plan.MOST_COST))
            taken = left & (beyond_engines | (choices.costs < plan.engine_costs(sizes)))
            direct, meshed = (
                np.flatnonzero(taken & (choices.on_mesh == on)) for on in (False, True)
            )
            for members in filter(len, [direct, *meshed[:, None]]):
                yield PeriodicGroup(call, members, split, choices.select(members))
            left &= ~taken

        for n in np.flatnonzero(left).tolist():
            engine = self._engine(slab_settings(settings, periodic[n]), structures.widths is None)
            yield EngineGroup(structures, n, engine, step if isinstance(settings.P, int) else None)

    def _engine(self, settings: Settings, points: bool) -> Engine:
        """One for `points` is never given widths, so it need not be told that there are none."""
        if (key := f"{settings} {points}") not in self._engines:
            self._engines[key] = Engine(**dataclasses.asdict(settings))
        return self._engines[key]


def _measure(structures: Structures, shape: tuple[int, ...]) -> plan.Sizes:
    count, owners = len(structures.cells), structures.owners
    widest, alike = np.zeros(count), np.zeros(count, bool)
    if structures.widths is not None:
        np.maximum.at(widest, owners, structures.widths)
        alike = np.bincount(owners, structures.widths != widest[owners], count) == 0
    atoms, lattices = np.bincount(owners, minlength=count), checked_lattices(structures.cells)
    return plan.Sizes(atoms, lattices, widest, alike, shape[0], shape[2] > 1)


def _splits(
    settings: Settings, sizes: plan.Sizes, points: bool, beyond_engines: bool
) -> Iterator[tuple[UnitSplit, float | None]]:
    """The splits to try before an `Engine`, each with its cutoff, or None if that is free."""
    usual = settings.part == "both" and settings.near_kernel == "polynomial"
    free = usual and settings.far_sum in ("auto", "direct") and not isinstance(settings.P, int)
    if free and points:
        layout = choose_layout(settings, Makeup(atoms=1, pairs=0, active=0))
        yield series_split(layout.base, settings.tolerance), layout.coulomb_cutoff
    if beyond_engines or (free and (not points or sizes.channels > 1)):
        yield limit_split(settings.tolerance, sizes.dipoles), settings.coulomb_cutoff


def _refuse_absurd(structures: Structures, absurd: Array) -> None:
    for n in np.flatnonzero(absurd)[:1]:
        lengths = " x ".join(f"{each:.3g}" for each in np.linalg.norm(structures.cells[n], axis=1))
        raise ValueError(
            f"in structure {n}, a cell of {lengths} A takes too many images or modes to sum. Check the "
            "units of the cell, the widths and coulomb_cutoff, and that no atom has left a slab."
        )


def _precise(settings: Settings) -> Settings:
    return dataclasses.replace(settings, precision="double", near_kernel="polynomial", table=None)


def _differentiate(
    group: Group, at: Variables, weights: Array, direction: Variables
) -> tuple[Array, Variables]:
    """How the group's energies and gradient change in this `direction`.

    Each structure takes a step of its own, which changes its moments by no more than a like fraction.
    """
    typical = group.largest(abs(at.moments).max(axis=(0, 2)))
    lengths = (
        group.largest(np.maximum(abs(direction.positions).max(axis=1), abs(direction.widths))),
        abs(direction.cells).max(axis=(1, 2)),
        group.largest(abs(direction.moments).max(axis=(0, 2))) / np.where(typical > 0, typical, 1),
    )
    length = np.max(lengths, axis=0)
    steps = _NUDGE / np.where(length > 0, length, 1)
    each = steps[group.owners]
    scales = each[:, None], steps[:, None, None], each, each[:, None]
    moves = [np.ascontiguousarray(a * b) for a, b in zip(direction, scales, strict=True)]
    ends = [Variables(*map(go, at, moves)) for go in (np.add, np.subtract)]
    ahead, behind = (group.gradient(end, weights) for end in ends)
    rise = _dot(group, at.moments, ahead.moments - behind.moments)
    rise += _dot(group, moves[3], ahead.moments + behind.moments)
    changes = ((a - b) / (2 * scale) for a, b, scale in zip(ahead, behind, scales, strict=True))
    return rise / (4 * steps), Variables(*changes)


def _dot(group: Group, moments: Array, potentials: Array) -> Array:
    """Their product, summed over each member's atoms: (channels, members)."""
    return group.total(np.einsum("cik,cik->ci", moments, potentials))


def _checked(moments: Array) -> Array:
    if not abs(moments).max(initial=0) < 1e10:
        _by_channel("charges", moments[..., 0])
        finite_array("dipoles", moments[..., 1:].transpose(1, 0, 2), (None, None, None))
        raise ValueError(
            "the charges or dipoles are so large that the sums would overflow: give them in e and e A"
        )
    return moments


def _by_channel(name: str, values: Any) -> Array:
    """Check (channels, n) values, so that an error names their place among the n."""
    return np.ascontiguousarray(finite_array(name, values.T, (None, None)).T)


def _zeros(structures: Structures, moments: Array) -> Variables:
    arrays = structures.positions, structures.cells, structures.owners, moments
    return Variables(*(np.zeros(each.shape) for each in arrays))


def _put(whole: Variables, group: Group, part: Variables, weights: Array) -> None:
    """Write a group's derivatives, and give those by its moments their (channels, members) weights."""
    whole.positions[group.atoms], whole.widths[group.atoms] = part.positions, part.widths
    whole.cells[group.members] = part.cells
    whole.moments[:, group.atoms] = part.moments * weights.repeat(group.sizes, axis=1)[..., None]
