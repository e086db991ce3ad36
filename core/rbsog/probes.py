"""The potential and the field at points where there is no atom.

The far field is an engine's own, with the points as atoms whose charges are too small to be felt. The
near field is a loop over the charges around each point, so the points cost each other nothing.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbsog.geometry.cell import Cell, transform
from rbsog.geometry.vacuum import gather_slab, pad_slab, slab_normal
from rbsog.interactions.smearing import background_potentials
from rbsog.near.kernels.polynomial import fit_far_kernel
from rbsog.near.layout import LATTICE_BASE
from rbsog.runtime.checks import finite_array
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.compiler import inline, kernel
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import minus, norm2, row
from rbsog.settings import Settings
from rbsog.split import base_for
from rbsog.units import COULOMB

_TEST_CHARGE = 2.0**-100  # e
_LEAST_CUTOFF = 8  # angstrom
_SPACINGS = 3  # of the atoms and points, within the cutoff where they are dilute
_COINCIDENT = 1e-6  # angstrom


class Charges(NamedTuple):
    """The charges whose potential is probed, with their positions and their cell."""

    positions: Array  # (atoms, 3)
    cell: Array  # (3, 3)
    charges: Array  # (atoms,)
    widths: Array  # (atoms,): standard deviations, and zero for a point charge

    @classmethod
    def of(
        cls, positions: Array, cell: Array, charges: Array, widths: Array | None, exclude: ArrayLike
    ) -> "Charges":
        """The charges of a configuration, less those of the atoms that `exclude` lists or masks."""
        chosen, charges = np.asarray(exclude), charges.copy()
        try:
            charges[chosen if chosen.size else []] = 0
        except IndexError as error:
            raise ValueError(
                f"exclude must hold indices of the {len(charges)} atoms, or be a mask of them: {error}"
            ) from None
        each = np.zeros(len(charges)) + (0 if widths is None else widths)
        return cls(positions.reshape(-1, 3), cell, charges, each)


class Prober:
    """It keeps its engine of the far field, so that repeated calls need no new plan."""

    def __init__(
        self, settings: Settings, make_engine: Callable[..., Any], shares_cpus: bool
    ) -> None:
        """A process that `shares_cpus` with other ranks takes one thread by default."""
        self._settings = Settings(
            P="all",
            part="far",
            precision="double",
            tolerance=settings.tolerance,
            base=min(LATTICE_BASE, base_for(settings.tolerance)),  # maps are often of crystals
            boundary="slab" if settings.boundary == "slab" else "tinfoil",
            slab_axis=settings.slab_axis,
            threads=settings.threads or (1 if shares_cpus else None),
        )
        self._make_engine = make_engine
        self._engine: Any = None
        self._padded: Array | None = None

    def probe(
        self, points: ArrayLike, source: Charges, dipole: Array | None
    ) -> tuple[Array, Array]:
        """As `Engine.probe`. With the cell's `dipole`, the lattice is a sphere in vacuum."""
        if (shape := np.shape(points))[-1:] != (3,):
            raise ValueError(f"points must have shape (..., 3), not {shape}")
        rows = finite_array("points", np.reshape(points, (-1, 3)), (None, 3))
        potentials, fields = self._at(rows, source, dipole)
        return potentials.reshape(shape[:-1]), fields.reshape(shape)

    def _at(self, points: Array, source: Charges, dipole: Array | None) -> tuple[Array, Array]:
        volume = Cell.of(source.cell).volume
        spacing = (volume / max(1, len(points) + len(source.charges))) ** (1 / 3)
        if (
            cutoff := max(_LEAST_CUTOFF, round(_SPACINGS * spacing))
        ) != self._settings.coulomb_cutoff:
            self._settings = dataclasses.replace(
                self._settings, cutoff=cutoff, coulomb_cutoff=cutoff
            )
            self._engine = self._make_engine(**dataclasses.asdict(self._settings))
        if not (len(points) and source.charges.any()):
            return np.zeros(len(points)), np.zeros((len(points), 3))
        if self._settings.boundary == "slab":
            return self._beside_a_slab(points, source)
        potentials, fields = self._sum(points, source)
        moment = (source.charges * source.widths**2).sum()
        potentials += background_potentials(np.zeros(1), 0.0, moment, volume)
        if dipole is not None:
            surface = -COULOMB * 4 * math.pi / (3 * volume) * dipole
            potentials, fields = potentials - (points * surface).sum(axis=1), fields + surface
        return potentials, fields

    def _beside_a_slab(self, points: Array, source: Charges) -> tuple[Array, Array]:
        """In a cell whose vacuum lies beyond the points too. Far from the slab the field is uniform."""
        settings, axis = self._settings, self._settings.slab_axis
        normal, height = slab_normal(source.cell, axis)
        atoms = gather_slab(source.positions, Cell.of(source.cell), settings, Communicator())
        if was_split := np.ptp((atoms - source.positions) @ normal) > abs(height) / 2:
            middle = ((atoms @ normal).min() + (atoms @ normal).max()) / 2
            points = points - np.outer(
                np.rint((points @ normal - middle) / height), source.cell[axis]
            )
        atoms = atoms if was_split else source.positions
        longest = np.delete(np.linalg.norm(source.cell, axis=1), axis).max()
        margin = max(
            settings.cutoff, 10 * source.widths.max(), -longest * math.log(settings.tolerance) / 6
        )
        z, layers = points @ normal, atoms @ normal
        beyond = z - z.clip(layers.min() - margin, layers.max() + margin)
        points = points - np.outer(beyond, normal)
        self._padded = pad_slab(np.vstack([atoms, points]), source.cell, settings, self._padded)
        potentials, fields = self._sum(points, source._replace(positions=atoms, cell=self._padded))
        # The field's error would grow with the distance, so take that of Gauss's law.
        area = np.linalg.norm(np.cross(source.cell[axis - 2], source.cell[axis - 1]))
        return potentials - 2 * math.pi * COULOMB * source.charges.sum() / area * abs(
            beyond
        ), fields

    def _sum(self, points: Array, source: Charges) -> tuple[Array, Array]:
        potentials, fields = _near_field(points, source, self._settings)
        atoms = np.vstack([points, source.positions])
        charges = np.concatenate([np.full(len(points), _TEST_CHARGE), source.charges])
        far = self._engine.compute(atoms, source.cell, charges, potentials=True)
        potentials += far.potentials[: len(points)]
        return potentials, fields + far.forces[: len(points)] / _TEST_CHARGE


def _near_field(points: Array, source: Charges, settings: Settings) -> tuple[Array, Array]:
    """From the charges and their images, sorted into cubic bins of half the reach."""
    cell, spreads = Cell.of(source.cell), math.sqrt(2) * source.widths
    reach = max(settings.cutoff, spreads.max() * math.sqrt(-math.log(settings.tolerance / 30)))
    atoms, images = _images_near(cell, source, reach)
    points = transform(transform(points, cell.inverse) % 1, cell.matrix)
    corner = np.minimum(images.min(axis=0), points.min(axis=0))
    own, bins = (((each - corner) // (reach / 2)).astype(np.int64) + 2 for each in (points, images))
    shape = np.maximum(own.max(axis=0), bins.max(axis=0)) + 3
    numbers = np.ravel_multi_index(tuple(bins.T), tuple(shape))
    order = np.argsort(numbers, kind="stable")
    starts = np.searchsorted(numbers[order], np.arange(shape.prod() + 1))
    sites = np.column_stack([images, source.charges[atoms], spreads[atoms]])[order]

    far = np.array(fit_far_kernel(settings.base, settings.tolerance / 30))
    found, lengths = np.empty((len(points), 4)), (float(settings.cutoff), float(reach))
    point, site = _sum_near(points, own, shape, starts, sites, far, *lengths, found)
    if point >= 0:
        raise ValueError(
            f"point {point} lies on atom {atoms[order[site]]}, a point charge, where the potential is "
            "infinite. Move the point, or leave the atom out with `exclude`."
        )
    return COULOMB * found[:, 0], COULOMB * found[:, 1:]


def _images_near(cell: Cell, source: Charges, reach: float) -> tuple[Array, Array]:
    """The atom and the position of each charged image that is within reach of the cell."""
    atoms = np.flatnonzero(source.charges)
    fractional = transform(source.positions[atoms], cell.inverse) % 1
    for axis, margin in enumerate(reach / cell.heights):
        shifts = np.arange(-math.ceil(margin), math.ceil(margin) + 1)
        rows, moves = np.nonzero(abs(fractional[:, axis, None] + shifts - 0.5) <= 0.5 + margin)
        atoms, fractional = atoms[rows], fractional[rows]
        fractional[:, axis] += shifts[moves]
    return atoms, transform(fractional, cell.matrix)


@kernel
def _sum_near(
    points: Array,
    bins: Array,
    shape: Array,
    starts: Array,
    sites: Array,
    far: Array,
    cutoff: float,
    reach: float,
    found: Array,
) -> tuple[int, int]:
    """Write each point's potential and field to `found`. A site is (x, y, z, charge, spread).

    Return a point and the point charge that it lies on, or -1.
    """
    for n in range(len(points)):
        potential = x = y = z = 0.0
        for column in range(25):  # of five bins, which are next to each other in `sites`
            a, b = bins[n, 0] + column // 5 - 2, bins[n, 1] + column % 5 - 2
            middle = (a * shape[1] + b) * shape[2] + bins[n, 2]
            for site in range(starts[middle - 2], starts[middle + 3]):
                apart = minus(row(points, n), row(sites, site))
                r2, charge, spread = norm2(apart), sites[site, 3], sites[site, 4]
                if r2 < reach * reach:
                    if r2 < _COINCIDENT**2 and not spread:
                        return n, site
                    whole, smooth = _coulomb(r2, spread), _far_kernel(r2, far, cutoff)
                    push = charge * (whole[1] - smooth[1])
                    potential += charge * (whole[0] - smooth[0])
                    x, y, z = x + push * apart[0], y + push * apart[1], z + push * apart[2]
        found[n, 0], found[n, 1], found[n, 2], found[n, 3] = potential, x, y, z
    return -1, -1


@inline
def _coulomb(r2: float, spread: float) -> tuple[float, float]:
    """u = erf(r / spread) / r, and -u'(r) / r."""
    r = math.sqrt(r2)
    if r > 6 * spread:
        return 1 / r, 1 / (r * r2)
    peak, x2 = 2 / (math.sqrt(math.pi) * spread), r2 / spread**2
    if x2 < 1e-4:
        return peak * (1 - x2 / 3 + x2**2 / 10), peak / spread**2 * (2 / 3 - 0.4 * x2 + x2**2 / 7)
    u = math.erf(r / spread) / r
    return u, (u - peak * math.exp(-x2)) / r2


@inline
def _far_kernel(r2: float, far: Array, cutoff: float) -> tuple[float, float]:
    """F and -F'(r) / r, from the coefficients of `fit_far_kernel`."""
    t, value, slope = r2 / cutoff**2 - 1, 0.0, 0.0
    if t >= 0:
        return _coulomb(r2, 0.0)
    for power in range(len(far) - 1, -1, -1):
        value, slope = value * t + far[power], slope * t + value
    return value / cutoff, -2 * slope / cutoff**3
