"""The force, for Systems that are built by hand."""

from collections.abc import Iterable, Sized
from typing import Any, Unpack

import numpy as np
import openmm
from numpy.typing import ArrayLike
from openmm import app, unit

from rbsog.hosting import Array, Keywords, checks, shared_keywords
from rbsog_openmm.evaluation.callback import Callback
from rbsog_openmm.parallel import serve
from rbsog_openmm.translation.model import DEFAULT_NOISE, ForceModel, engine_settings, pair_keys
from rbsog_openmm.translation.units import Measure, strip
from rbsog_openmm.workarounds.finding import NAME


class RBSOGForce(openmm.PythonForce):
    """Periodic Coulomb interactions, and optionally Lennard-Jones.

    >>> system.addForce(RBSOGForce(charges, P=500, exclusions=bonds))

    Values are Quantities, or numbers in OpenMM's units. `sigma` and `epsilon` are per particle;
    `mixing` may be "geometric". `exclusions` are index pairs; `exceptions` are rows of (particle,
    particle, charge product, sigma, epsilon). docs/reference.md has the other keywords.
    """

    @shared_keywords(noise=DEFAULT_NOISE, cutoff=1.0)
    def __init__(
        self,
        charges: ArrayLike | unit.Quantity,
        *,
        sigma: ArrayLike | unit.Quantity | None = None,
        epsilon: ArrayLike | unit.Quantity | None = None,
        exclusions: Iterable[Any] | None = None,
        exceptions: Iterable[Any] | None = None,
        periodic_exceptions: bool = True,
        mixing: str = "lorentz-berthelot",
        switch: Measure | None = None,
        dispersion_correction: bool = False,
        comm: Any = None,
        **keywords: Unpack[Keywords[Measure]],
    ) -> None:
        if comm is not None:
            serve(comm)
        own = ("sigma", "epsilon", "exclusions", "exceptions", "periodic_exceptions", "switch")
        settings = engine_settings(keywords, (*own, "mixing", "dispersion_correction", "comm"))
        charges = checks.finite_array(
            "charges", strip("charges", charges, unit.elementary_charge), (None,)
        )
        if (sigma is None) != (epsilon is None):
            raise ValueError("Lennard-Jones needs both sigma and epsilon")
        if sigma is None and (switch is not None or dispersion_correction):
            raise ValueError("switch and dispersion_correction need sigma and epsilon")
        particles = np.zeros((len(charges), 3))
        particles[:, 0] = charges
        if sigma is not None:
            particles[:, 1] = checks.one_or_each(
                "sigma", strip("sigma", sigma, unit.nanometer), len(charges)
            )
            epsilon = strip("epsilon", epsilon, unit.kilojoule_per_mole)
            particles[:, 2] = checks.one_or_each("epsilon", epsilon, len(charges))

        rows, excluded = _exception_rows(exceptions), _excluded_pairs(exclusions)
        special = checks.index_pairs("exceptions", rows[:, :2])
        pairs = np.vstack([special, excluded[~np.isin(pair_keys(excluded), pair_keys(special))]])
        checks.check_atom_count(len(charges), int(pairs.max(initial=-1)))
        model = ForceModel(
            settings=settings,
            particles=particles,
            exception_pairs=pairs,
            exceptions=np.pad(rows[:, 2:], ((0, len(pairs) - len(rows)), (0, 0))),
            periodic_exceptions=checks.boolean("periodic_exceptions", periodic_exceptions),
            mixing=mixing,
            switch=None
            if switch is None
            else checks.positive("switch", strip("switch", switch, unit.nanometer)),
            dispersion_correction=checks.boolean("dispersion_correction", dispersion_correction),
            parallel=comm is not None,
        )
        super().__init__(Callback(model).prepared())
        _label(self)


def force_of(
    model: ForceModel, group: int, defaults: dict[str, float] | None = None
) -> openmm.PythonForce:
    """A PythonForce that evaluates the model in a force group.

    Other forces declare its global parameters, where tools can edit them, unless `defaults` are
    given.
    """
    force = _label(openmm.PythonForce(Callback(model).prepared(), defaults or {}))
    force.setForceGroup(group)
    return force


def _exception_rows(rows: Any) -> Array:
    units = {
        "charge product": unit.elementary_charge**2,
        "sigma": unit.nanometer,
        "epsilon": unit.kilojoule_per_mole,
    }
    rows = [] if rows is None else list(rows)
    if not all(isinstance(row, Sized) and len(row) == 5 for row in rows):
        raise ValueError(f"exceptions must be rows of (particle, particle, {', '.join(units)})")
    plain = [[*row[:2], *map(strip, units, row[2:], units.values())] for row in rows]
    return checks.finite_array("exceptions", plain, (None, 5))


def _excluded_pairs(pairs: Any) -> Array:
    """Pairs of indices or of a Topology's atoms, each once."""
    if isinstance(pairs, Iterable) and not isinstance(pairs, np.ndarray):
        pairs = [
            [atom.index for atom in p] if isinstance(p, app.topology.Bond) else p for p in pairs
        ]
    return np.unique(checks.index_pairs("exclusions", () if pairs is None else pairs), axis=0)


def _label(force: openmm.PythonForce) -> openmm.PythonForce:
    force.setUsesPeriodicBoundaryConditions(True)
    force.setName(NAME)
    return force
