"""Finding the charges, wherever ASE's readers have put them."""

from typing import Any

import numpy as np
from ase import Atoms

from rbsog.hosting import Array
from rbsog_ase.cif import BY_ELEMENT, oxidation_states
from rbsog_ase.per_atom import per_atom

CHARGE_ARRAYS = ("initial_charges", "charge", "charges", "q", "Q")

_NONE = (
    "the atoms have no charges, or all are zero. Use atoms.set_initial_charges(...) or "
    f"{BY_ELEMENT}; charges=0 gives Lennard-Jones alone. If they came from an extxyz column named "
    "charge or charges, ASE gave them to the file's own calculator, which this one has replaced: "
    "read the file again and call atoms.set_initial_charges(atoms.get_charges()) before setting "
    "atoms.calc."
)


def find_charges(given: Any, atoms: Atoms) -> Array:
    """The `charges` keyword if it was given; otherwise the one set of charges that the atoms carry."""
    if given is not None:
        return per_atom("charges", given, atoms)
    names = [name for name in CHARGE_ARRAYS if name in atoms.arrays]
    found = {name: values for name in names if (values := per_atom(name, name, atoms)).any()}
    if found:
        (first, charges), *others = found.items()
        for name, values in others:
            if not np.allclose(charges, values, rtol=0, atol=1e-6):
                raise ValueError(
                    f"the atoms carry different charges in {first!r} and {name!r}. Choose with "
                    f"RBSOGCalculator(charges={first!r}) or RBSOGCalculator(charges={name!r})."
                )
        return charges
    if not len(atoms):
        return np.empty(0)
    if "spacegroup_kinds" in atoms.arrays:
        return oxidation_states(atoms)
    raise ValueError(_NONE)
