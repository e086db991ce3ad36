"""Charge equilibration, by conjugate gradients among the charges that have the right total.

Each iteration is one sum of potentials, for all structures of a group at once. They start from random
charges. Symmetric ones would never leave their subspace, and could settle on a saddle point. From a
random start, the iterations can converge only if the energy curves upwards in every direction.
"""

import numpy as np

from rbsog.runtime.memory import Array
from rbsog.structures.groups import Group

MAX_ITERATIONS = 1000
_SOFTEST = 1.0  # eV / e^2: for the preconditioner, below which Coulomb's law sets the curvature


def minimise(
    group: Group, electronegativity: Array, hardness: Array, totals: Array, tolerance: float
) -> tuple[Array, Array]:
    """The atoms' charges, and each structure's chemical potential."""
    owners, softness = group.owners, 1 / np.maximum(hardness, _SOFTEST)
    total_softness = group.total(softness)

    def mean(values: Array) -> Array:
        return group.total(softness * values) / total_softness

    def uneven(values: Array) -> Array:
        """The part of the atoms' potentials that moves charge."""
        return values - mean(values)[owners]

    def response(charges: Array) -> Array:
        return hardness * charges + group.fields(group.positions, group.cells, charges).potentials

    # The problem is linear, so each structure's is scaled to charges of about one.
    drive, spread = uneven(electronegativity), softness * (totals / total_softness)[owners]
    scales = group.largest(abs(softness * drive) + abs(spread))
    divisor = np.where(scales > 0, scales, 1)[owners]
    noise = np.random.default_rng(0).standard_normal(len(owners))
    charges = spread / divisor + softness * uneven(noise)
    potentials = drive / divisor + response(charges)

    direction, last, goal = np.zeros_like(charges), np.ones_like(totals), None
    unsettled = group.sizes > 1
    for _ in range(MAX_ITERATIONS):
        residual = uneven(potentials)
        square = group.total(softness * residual**2)
        goal = square * min(1e-8, tolerance / 100) ** 2 if goal is None else goal
        unsettled &= square > goal
        if not unsettled.any():
            return charges * scales[owners], mean(potentials) * scales + mean(electronegativity)
        direction = _ratio(square, last, unsettled)[owners] * direction - softness * residual
        direction -= softness * (group.total(direction) / total_softness)[owners]  # its rounding
        change, last = response(direction), square
        curvature = group.total(direction * change)
        if (falling := unsettled & (curvature <= 0)).any():
            raise ValueError(
                f"in structure {group.members[falling][0]}, the charges have no minimum: moving "
                "charge between atoms gains more Coulomb energy than their hardness costs. Raise the "
                "hardness, which must include each charge's self-energy, or give wider `widths`."
            )
        step = _ratio(square, curvature, unsettled)[owners]
        charges, potentials = charges + step * direction, potentials + step * change
    raise RuntimeError(
        f"in structure {group.members[unsettled][0]}, the charges did not converge in "
        f"{MAX_ITERATIONS} iterations. The hardness may be barely enough for a minimum: raise it."
    )


def _ratio(a: Array, b: Array, wanted: Array) -> Array:
    return np.divide(a, b, out=np.zeros_like(a), where=wanted)
