"""Conductors at fixed potentials: Gaussian charges that minimise the energy in each configuration.

The model is that of Dufils et al. (Phys. Rev. Lett. 123, 195501), with the Thomas-Fermi term of Scalfi
et al. (J. Chem. Phys. 153, 174704). To the engine's energy it adds

    sum over electrode atoms of (h q^2 / 2 - V q)  -  sum over all atoms of q E . r

where the hardness h holds the Gaussian's self-energy and the Thomas-Fermi term. As in OpenMM, the
background that neutralises a cell sees point charges, so the widths do not shift the zero of V.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from rbsog.charges.equilibration import Equilibration, NoMinimumError, NotConvergedError
from rbsog.engine import Engine
from rbsog.geometry.cell import Cell
from rbsog.interactions.smearing import background_potentials
from rbsog.result import Result
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.units import COULOMB

_LARGEST_MATRIX = 4096  # electrode atoms, unless a matrix is asked for: it then takes up to 128 MB
_FEW_ITERATIONS = 4  # what moving electrodes take even with a recent matrix
_NO_MINIMUM = (
    "the electrodes' charges have no minimum of the energy. Check that no two of their atoms "
    "coincide, narrow their Gaussians or, for a slab, constrain the total charge."
)


class Electrodes(NamedTuple):
    """The first four fields have an entry for each electrode atom."""

    atoms: Array  # indices
    potentials: Array  # V
    widths: Array  # standard deviations, in angstrom
    thomas_fermi: Array  # the screening length squared over the atom's volume, in 1 / angstrom
    field: Array  # (3,): external and uniform, in V / angstrom
    total_charge: float | None  # of all atoms, if it is constrained
    tolerance: float | None  # of the RMS potential when iterating, in V. None asks for a matrix.

    @property
    def hardness(self) -> Array:
        """What each atom's own charge adds to its dE/dq, in V / e."""
        return COULOMB * (1 / (math.sqrt(math.pi) * self.widths) + 4 * math.pi * self.thomas_fermi)

    def widths_among(self, count: int) -> Array:
        """For an engine of so many atoms, in which the others are points."""
        widths = np.zeros(count)
        widths[self.atoms] = self.widths
        return widths


class ElectrodeSolver:
    """Evaluates an engine with its electrodes' charges solved for, starting from the last ones.

    A step is the potential at the electrodes, a correction of their charges, and the forces.
    """

    def __init__(self, settings: Settings) -> None:
        if settings.boundary == "spherical":
            raise ValueError('electrodes need boundary="tinfoil" or "slab", not "spherical"')
        self._settings = settings
        self._capacitance: _Capacitance | None = None
        self.charges: Array | None = None  # of all atoms, in the last evaluation

    def compute(
        self,
        engine: Any,
        electrodes: Electrodes,
        positions: Array,
        cell: Array,
        charges: Array,
        **request: Any,
    ) -> Result:
        """As `engine.compute`, which must have the `widths_among` its atoms, and gets the `request`.

        The `charges` of electrode atoms are ignored. The external field acts on positions as given.
        """
        atoms, charges, field = electrodes.atoms, charges.copy(), electrodes.field
        given, hardness = {"positions": positions, "cell": cell}, electrodes.hardness
        background = _Background.of(self._settings, cell, electrodes.widths)
        if len(atoms):
            charges[atoms] = 0 if self.charges is None else self.charges[atoms]
            if electrodes.total_charge is not None:
                charges[atoms] += (electrodes.total_charge - charges.sum()) / len(atoms)
            # Noise in the potentials would bias the forces, so these never come from a batch.
            exactly = request | {"exact": True, "potentials": True}
            found = engine.compute(**given, charges=charges, **exactly).potentials[atoms]
            own, places = charges[atoms], positions.take(atoms, 0)
            found -= background.potentials(own, charges.sum()) + np.einsum("ij,j->i", places, field)
            if not (self._capacitance and self._capacitance.serves(electrodes)):
                self._capacitance = _Capacitance(self._settings, electrodes)
            gradient = found + hardness * own - electrodes.potentials
            charges[atoms] += self._capacitance.correction(places, cell, gradient)
        result = engine.compute(**given, charges=charges, **request)
        self.charges, own = charges, charges[atoms]

        surplus = background.energy(own, charges.sum())
        moment = np.outer(np.einsum("i,ij->j", charges, positions), field)
        added = (own * (hardness * own / 2 - electrodes.potentials)).sum() - moment.trace()
        for axis in np.flatnonzero(field):
            result.forces[:, axis] += field[axis] * charges
        return dataclasses.replace(
            result,
            energy=result.energy + float(added - surplus),
            virial=result.virial + (moment + moment.T) / 2 - surplus * np.eye(3),
        )


class _Background(NamedTuple):
    """What an engine adds because its background sees the electrodes' `widths`.

    The methods take the electrode atoms' charges, and the `net` charge of all atoms.
    """

    widths: Array
    volume: float

    @classmethod
    def of(cls, settings: Settings, cell: Array, widths: Array) -> "_Background":
        """A slab has none, as if its volume were endless."""
        return cls(widths, math.inf if settings.boundary == "slab" else Cell.of(cell).volume)

    def potentials(self, charges: Array, net: float) -> Array:
        """Its part of dE/dq at the electrode atoms."""
        return background_potentials(self.widths, net, self._moment(charges), self.volume)

    def energy(self, charges: Array, net: float) -> float:
        """It is the net charge's energy in the potential that a point feels."""
        felt = background_potentials(np.zeros(1), net, self._moment(charges), self.volume)
        return net * float(felt[0])

    def _moment(self, charges: Array) -> float:
        return float((charges * self.widths**2).sum())


class _Capacitance:
    """How the electrodes' charges answer a potential. It has an engine of their atoms alone.

    The inverse of the energy's Hessian costs one sum for each atom. It is built if it is asked for, or
    once iterations have cost as much. While the electrodes and the cell stand still, it gives the
    answer at once. When they move, it is the iterations' preconditioner.
    """

    def __init__(self, settings: Settings, electrodes: Electrodes) -> None:
        self._settings = dataclasses.replace(settings, P="all", batch_cutoff=None)
        self._electrodes, self._hardness = electrodes, electrodes.hardness
        self._engine = Engine(widths=electrodes.widths, **dataclasses.asdict(self._settings))
        self._inverse: Array | None = None
        self._inverted_at = self._last_at = b""  # positions and cell
        self._iterations = 0  # that a new inverse would have saved

    def serves(self, electrodes: Electrodes) -> bool:
        """Whether these differ from its own only in what drives the charges."""
        old, new = (
            (e.atoms, e.widths, e.thomas_fermi, e.total_charge is None, e.tolerance or 0)
            for e in (self._electrodes, electrodes)
        )
        return electrodes is self._electrodes or all(map(np.array_equal, old, new))

    def correction(self, positions: Array, cell: Array, gradient: Array) -> Array:
        """What to add to charges with this dE/dq, to reach the minimum."""
        count, tolerance = len(gradient), self._electrodes.tolerance
        self._positions, self._cell, at = positions, cell, positions.tobytes() + cell.tobytes()
        worthwhile = count <= min(self._iterations, _LARGEST_MATRIX)
        if at != self._inverted_at and (tolerance is None or worthwhile):
            self._inverse, self._inverted_at, self._iterations = self._inverted(), at, 0
            self._problem = self._equilibration()
        if at == self._inverted_at:
            return self._problem.descent(gradient)
        try:
            change, _, iterations = self._equilibration().relax(gradient, volts=tolerance or 0.0)
        except NoMinimumError:
            raise ValueError(_NO_MINIMUM) from None
        except NotConvergedError as error:
            raise RuntimeError(
                f"the electrodes' charges did not converge in {error.args[1]} iterations: loosen "
                "their tolerance, or narrow their Gaussians"
            ) from None
        self._iterations += max(0, iterations - _FEW_ITERATIONS * (at != self._last_at))
        self._last_at = at
        return change

    def _equilibration(self) -> Equilibration:
        sizes = np.array([len(self._hardness)])
        conserving = self._electrodes.total_charge is not None
        return Equilibration(sizes, self._hessian, self._precondition, conserving)

    def _hessian(self, charges: Array) -> Array:
        result = self._engine.compute(self._positions, self._cell, charges, potentials=True)
        background = _Background.of(self._settings, self._cell, self._electrodes.widths)
        surplus = background.potentials(charges, charges.sum())
        return result.potentials - surplus + self._hardness * charges

    def _precondition(self, gradient: Array) -> Array:
        if self._inverse is None:
            return gradient / self._hardness
        rounded = gradient.astype(self._inverse.dtype)
        return np.einsum("ij,j->i", self._inverse, rounded).astype(float)  # `@` would wake the BLAS

    def _inverted(self) -> Array:
        hessian = np.array([self._hessian(unit) for unit in np.eye(len(self._hardness))])
        hessian = (hessian + hessian.T) / 2
        if self._electrodes.total_charge is not None:
            # A price on the total leaves the constrained minimum alone, and keeps any other in bounds.
            hessian += abs(hessian).mean()
        try:
            np.linalg.cholesky(hessian)
        except np.linalg.LinAlgError:
            raise ValueError(_NO_MINIMUM) from None
        # Reading it is a step's whole cost here, so it is no more precise than the sums that made it.
        single = self._engine.summary().precision == "single"
        return np.linalg.inv(hessian).astype(np.float32 if single else float)
