"""OpenMM's units (nm, kJ/mol) and the engine's (angstrom, eV)."""

from typing import Any, TypeAlias

import numpy as np
from openmm import unit

from rbsog.hosting import COULOMB

Measure: TypeAlias = unit.Quantity | float  # a plain number is in OpenMM's units

ANGSTROMS_PER_NM = 10.0
KJ_MOL_PER_EV = 138.93545764438198 * ANGSTROMS_PER_NM / COULOMB  # so that OpenMM's constant holds
FORCE_FACTOR = KJ_MOL_PER_EV * ANGSTROMS_PER_NM  # kJ/mol/nm per eV/angstrom
FORCE_UNIT = unit.kilojoule_per_mole / unit.nanometer


def strip(name: str, value: Any, expected: Any) -> Any:
    """A Quantity, or a sequence of them, in the `expected` unit. Plain numbers are taken to be."""
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return [strip(name, item, expected) for item in value]
    if not unit.is_quantity(value):
        return value
    if not value.unit.is_compatible(expected):
        raise TypeError(f"{name} must be in {expected} or a compatible unit, not in {value.unit}")
    return value.value_in_unit(expected)


def in_angstroms(length: unit.Quantity) -> float:
    """A length as a plain number of angstroms."""
    return length.value_in_unit(unit.nanometer) * ANGSTROMS_PER_NM
