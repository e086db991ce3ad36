"""The gradient and the curvature of the energies of many structures, and their equilibrium."""

import copy
import dataclasses
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from rbsog.engine import Engine
from rbsog.near.layout import Composition, choose_layout
from rbsog.runtime.checks import finite_array
from rbsog.runtime.memory import Array, Workspace
from rbsog.settings import Settings
from rbsog.structures import plan
from rbsog.structures.cells import checked_lattices, close_cells, slab_settings
from rbsog.structures.compiled import OpenGroup, PeriodicGroup, Workload
from rbsog.structures.differences import central, one_sided
from rbsog.structures.equilibrium import minimise
from rbsog.structures.groups import EngineGroup, StructureGroup
from rbsog.structures.splits import NO_SPLIT, UnitSplit, limit_split, series_split
from rbsog.structures.values import Structures, Variables


class StructureSolver:
    """Coulomb's energy of `Structures` with (channels, atoms, 1 or 4) moments, in eV, angstrom and e.

    Energies are (channels, structures). Derivatives are those of their sum, with `weights` of that
    shape. A `step` selects the random batch, if P is an integer, and is the same for all structures.
    A gradient or a direction has the four parts of `Variables`.
    """

    def __init__(self, settings: Settings) -> None:
        self.check(settings)
        self._settings = settings
        self._precise = dataclasses.replace(
            settings, precision="double", near_kernel="polynomial", table=None
        )
        self._engines: dict[str, Engine] = {}
        self._last: tuple[Any, PeriodicGroup] | None = None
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
        """The (channels, structures) energies in eV, and the gradient of their weighted sum."""
        moments, energies = _checked(moments), np.zeros((len(moments), len(structures.cells)))
        weights = energies + 1 if weights is None else weights
        gradient = _zeros(structures, moments)
        with self._lock:
            for group in self._groups(structures, moments.shape, self._settings, step):
                at, own = group.variables(moments[:, group.atoms]), group.weights(weights)
                found = group.gradient(at, own)
                energies[:, group.members] = group.dot(at.moments, found.moments) / 2
                group.put(group.weighted(found, own), gradient)
        return energies, gradient

    def curvature(
        self,
        structures: Structures,
        moments: Array,
        weights: Array,
        along: Sequence[Array],
        step: int | None = None,
    ) -> tuple[Array, Variables]:
        """How the energies and the gradient change `along` a direction.

        It is one central difference, in double precision and with smooth kernels.
        """
        return self._differentiate(structures, moments, weights, Variables(*along), step, None)

    def rough_curvature(
        self,
        structures: Structures,
        moments: Array,
        weights: Array,
        along: Sequence[Array],
        step: int | None,
        gradient: Sequence[Array],
    ) -> Variables:
        """How the `gradient`, which this solver gave for the same input, changes `along` a direction.

        A one-sided difference from it takes half the sums, and is as good as single precision.
        """
        usable = self._settings.near_kernel == "polynomial"  # or the gradient has other terms
        known = Variables(*gradient) if usable else None
        return self._differentiate(structures, moments, weights, Variables(*along), step, known)[1]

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
        settings = dataclasses.replace(self._precise, P="all")
        with self._lock:
            for group in self._groups(structures, (1, 0, 1), settings, None):
                for channel in range(len(chi)):
                    atoms, members = (channel, group.atoms), (channel, group.members)
                    problem = chi[atoms], hardness[atoms], totals[members]
                    charges[atoms], levels[members] = minimise(group, *problem, settings.tolerance)
        return charges, levels

    def _differentiate(
        self,
        structures: Structures,
        moments: Array,
        weights: Array,
        along: Variables,
        step: int | None,
        known: Variables | None,
    ) -> tuple[Array, Variables]:
        """`curvature`, but that a difference from a `known` gradient leaves out the energies."""
        if not all(np.isfinite(each).all() for each in along):
            raise ValueError(
                "the gradient that reaches the forces or the stress is not finite. Check the loss "
                "and the reference data."
            )
        moments, slopes = _checked(moments), np.zeros(weights.shape)
        product = _zeros(structures, moments)
        with self._lock:
            for group in self._groups(structures, moments.shape, self._precise, step):
                at, own = group.variables(moments[:, group.atoms]), group.weights(weights)
                direction = group.take(along)
                direction = direction._replace(
                    cells=direction.cells * group.periodic[..., None],
                    widths=direction.widths * structures.by_widths,
                )
                if known is None or isinstance(group, EngineGroup):  # whose gradient may be single
                    slopes[:, group.members], found = central(group, at, own, direction)
                else:
                    found = one_sided(group, at, own, direction, group.take(known))
                group.put(found, product)
        return slopes, product

    def _groups(
        self, structures: Structures, shape: tuple[int, ...], settings: Settings, step: int | None
    ) -> Iterator[StructureGroup]:
        """The groups of `_divide`. A lone compiled one is kept, since a backward pass wants it too."""
        given = [each.tobytes() if isinstance(each, np.ndarray) else each for each in structures]
        key, last, self._last = (given, shape, settings.near_kernel, settings.P), self._last, None
        if last and last[0] == key:
            yield last[1]
            self._last = last
            return
        count, group = 0, None
        for group in self._divide(copy.deepcopy(structures), shape, settings, step):
            count += 1
            yield group
        if count == 1 and isinstance(group, PeriodicGroup):
            self._last = key, group

    def _divide(
        self, structures: Structures, shape: tuple[int, ...], settings: Settings, step: int | None
    ) -> Iterator[StructureGroup]:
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
                _refuse_absurd(structures, left & plan.are_absurd(sizes, choices))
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
        """The kept engine for these settings. That for `points` is another than that for widths."""
        if (key := f"{settings} {points}") not in self._engines:
            self._engines[key] = Engine(**dataclasses.asdict(settings))
        return self._engines[key]


def _measure(structures: Structures, shape: tuple[int, ...]) -> plan.Sizes:
    """What the plan needs to know of structures whose moments have this `shape`."""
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
        layout = choose_layout(settings, Composition(atoms=1, pairs=0, active=0))
        yield series_split(layout.base, settings.tolerance), layout.coulomb_cutoff
    if beyond_engines or (free and (not points or sizes.channels > 1)):
        yield limit_split(settings.tolerance, sizes.dipoles), settings.coulomb_cutoff


def _refuse_absurd(structures: Structures, absurd: Array) -> None:
    """Raise for the first structure that the mask `absurd` marks as too costly to sum."""
    for n in np.flatnonzero(absurd)[:1]:
        lengths = " x ".join(f"{each:.3g}" for each in np.linalg.norm(structures.cells[n], axis=1))
        raise ValueError(
            f"in structure {n}, a cell of {lengths} A takes too many images or modes to sum. Check the "
            "units of the cell, the widths and coulomb_cutoff."
        )


def _checked(moments: Array) -> Array:
    """Refuse moments that are not finite, or whose squares would not be."""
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
