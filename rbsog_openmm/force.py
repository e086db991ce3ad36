"""The force, for Systems that are built by hand."""

from typing import Any

import numpy as np
import openmm
from openmm import unit

from rbsog.inputs import finite_array, index_pairs, one_or_each
from rbsog.pairs import check_atom_count, pair_keys
from rbsog.settings import positive
from rbsog_openmm.callback import Callback
from rbsog_openmm.model import Model, engine_settings
from rbsog_openmm.parallel import serve
from rbsog_openmm.units import strip

NAME = "RBSOGForce"


class RBSOGForce(openmm.PythonForce):
    """Periodic Coulomb interactions, and optionally Lennard-Jones.

    >>> system.addForce(RBSOGForce(charges, P=500, exclusions=bonds))

    Values are Quantities, or numbers in OpenMM's units. `sigma` and `epsilon` are per particle;
    `mixing` may be "geometric". `exclusions` are index pairs; `exceptions` are rows of (particle,
    particle, charge product, sigma, epsilon). docs/reference.md has the other keywords.
    """

    def __init__(
        self,
        charges: Any,
        *,
        sigma: Any = None,
        epsilon: Any = None,
        exclusions: Any = None,
        exceptions: Any = (),
        periodic_exceptions: bool = True,
        mixing: str = "lorentz-berthelot",
        switch: Any = None,
        dispersion_correction: bool = False,
        comm: Any = None,
        **keywords: Any,
    ) -> None:
        if comm is not None:
            serve(comm)
        own = ("sigma", "epsilon", "exclusions", "exceptions", "periodic_exceptions", "switch")
        settings = engine_settings(keywords, (*own, "mixing", "dispersion_correction", "comm"))
        charges = finite_array(
            "charges", strip("charges", charges, unit.elementary_charge), (None,)
        )
        if (sigma is None) != (epsilon is None):
            raise ValueError("Lennard-Jones needs both sigma and epsilon")
        particles = np.zeros((len(charges), 3))
        particles[:, 0] = charges
        if sigma is not None:
            particles[:, 1] = one_or_each(
                "sigma", strip("sigma", sigma, unit.nanometer), len(charges)
            )
            epsilon = strip("epsilon", epsilon, unit.kilojoule_per_mole)
            particles[:, 2] = one_or_each("epsilon", epsilon, len(charges))

        rows = finite_array("exceptions", plain_rows(exceptions), (None, 5))
        special = index_pairs("exceptions", rows[:, :2])
        excluded = np.unique(
            index_pairs("exclusions", () if exclusions is None else exclusions), axis=0
        )
        pairs = np.vstack([special, excluded[~np.isin(pair_keys(excluded), pair_keys(special))]])
        check_atom_count(len(charges), int(pairs.max(initial=-1)), None)
        model = Model(
            settings=settings,
            particles=particles,
            exception_pairs=pairs,
            exceptions=np.pad(rows[:, 2:], ((0, len(pairs) - len(rows)), (0, 0))),
            periodic_exceptions=bool(periodic_exceptions),
            mixing=mixing,
            switch=None
            if switch is None
            else positive("switch", strip("switch", switch, unit.nanometer)),
            dispersion_correction=bool(dispersion_correction),
            parallel=comm is not None,
        )
        super().__init__(Callback(model), model.defaults)
        _label(self)


def force_of(model: Model) -> openmm.PythonForce:
    return _label(openmm.PythonForce(Callback(model), model.defaults))


def plain_rows(rows: Any) -> list[list[float]]:
    """Rows of numbers and Quantities, in OpenMM's units."""
    system = unit.md_unit_system
    return [
        [x.value_in_unit_system(system) if unit.is_quantity(x) else x for x in row] for row in rows
    ]


def _label(force: openmm.PythonForce) -> openmm.PythonForce:
    force.setUsesPeriodicBoundaryConditions(True)
    force.setName(NAME)
    return force
