"""Charge equilibration, by conjugate gradients among the charges that have the right total.

Each iteration is one sum of potentials, for all structures of a group at once. They start from random
charges. Symmetric ones would never leave their subspace, and could settle on a saddle point. From a
random start, the iterations can converge only if the energy curves upwards in every direction.
"""

import numpy as np

from rbsog.charges.equilibration import Equilibration, NoMinimumError, NotConvergedError
from rbsog.runtime.memory import Array
from rbsog.structures.groups import StructureGroup

_SOFTEST = 1.0  # eV / e^2: for the preconditioner, below which Coulomb's law sets the curvature


def minimise(
    group: StructureGroup,
    electronegativity: Array,
    hardness: Array,
    totals: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """The charges of least energy, (atoms,) in e, and the members' chemical potentials in V."""
    owners, softness = group.owners, 1 / np.maximum(hardness, _SOFTEST)

    def response(charges: Array) -> Array:
        fields = group.fields(group.variables(charges[None, :, None]), np.ones((len(totals), 1)))
        return hardness * charges + fields.potentials[0, :, 0]

    problem = Equilibration(group.sizes, response, softness.__mul__, conserving=True)
    # The problem is linear, so each structure's is scaled to charges of about one.
    drive, spread = problem.residual(electronegativity), problem.spread(totals)
    scales = group.largest(abs(softness * drive) + abs(spread))
    divisor = np.where(scales > 0, scales, 1)[owners]
    noise = np.random.default_rng(0).standard_normal(len(owners))
    start = spread / divisor - problem.descent(noise)
    try:
        found = problem.relax(drive / divisor + response(start), factor=min(1e-8, tolerance / 100))
    except NoMinimumError as error:
        raise ValueError(
            f"in structure {group.members[error.args[0]]}, the charges have no minimum: moving "
            "charge between atoms gains more Coulomb energy than their hardness costs. Raise the "
            "hardness, which must include each charge's self-energy, or give wider `widths`."
        ) from None
    except NotConvergedError as error:
        raise RuntimeError(
            f"in structure {group.members[error.args[0]]}, the charges did not converge in "
            f"{error.args[1]} iterations. The hardness may be barely enough for a minimum: raise it."
        ) from None
    gradient = (
        found.gradient * scales[owners] + problem.chemical_potentials(electronegativity)[owners]
    )
    return (start + found.change) * scales[owners], problem.chemical_potentials(gradient)
