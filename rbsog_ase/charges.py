"""Finding the charges, wherever ASE's readers have put them."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from rbsog.hosting import Array
from rbsog_ase.cif import BY_ELEMENT, cif_charges, named_column
from rbsog_ase.per_atom import per_atom

CHARGE_ARRAYS = ("initial_charges", "charge", "charges", "q", "Q")
_AS_READ = "mmcharges"  # ASE's second copy of the charges in a LAMMPS data file

_ADOPT = "call atoms.set_initial_charges(atoms.get_charges()) before setting atoms.calc"


def find_charges(given: Any, atoms: Atoms, stored: Any) -> Array:
    """The `charges` keyword if it was given; otherwise the one set of charges that the atoms carry."""
    if given is None:
        _check_stored(atoms, stored)
        charges = _carried(atoms)
    elif isinstance(given, str) and given.startswith("_") and given not in atoms.arrays:
        charges = named_column(given, atoms)
    else:
        charges = per_atom("charges", given, atoms)
    _check_unit(charges, atoms)
    return charges


def _check_stored(atoms: Atoms, stored: Any) -> None:
    """ASE gives a file's column `charge` to a calculator of its own. It must not be a rival."""
    initial = atoms.arrays.get("initial_charges")
    if not isinstance(stored, SinglePointCalculator) or "charges" not in stored.results:
        return
    as_read = np.array_equal(initial, stored.atoms.get_initial_charges())  # else the user chose
    if as_read and not _agree(atoms.get_initial_charges(), stored.results["charges"]):
        raise ValueError(
            "the file has different charges in its columns 'initial_charges' and 'charges'. For "
            f"the first use RBSOGCalculator(charges='initial_charges'). For the second, "
            f"read the file again and {_ADOPT}."
        )


def _carried(atoms: Atoms) -> Array:
    columns = {name: per_atom(name, name, atoms) for name in CHARGE_ARRAYS if name in atoms.arrays}
    if found := {name: values for name, values in columns.items() if values.any()}:
        (first, charges), *others = found.items()
        for name, values in others:
            if not _agree(charges, values):
                raise ValueError(
                    f"the atoms carry different charges in {first!r} and {name!r}. Choose with "
                    f"RBSOGCalculator(charges={first!r}) or RBSOGCalculator(charges={name!r})."
                )
        return charges
    unread = [name for name in atoms.arrays if name not in (*CHARGE_ARRAYS, _AS_READ)]
    if likely := [name for name in unread if "charge" in name.lower()]:
        raise ValueError(
            f"the atoms have no charges by a usual name, but have {', '.join(map(repr, likely))}. "
            f"Name the array to use, as in RBSOGCalculator(charges={likely[0]!r})."
        )
    if columns or not len(atoms):
        return np.zeros(len(atoms))
    if "spacegroup_kinds" in atoms.arrays:
        return cif_charges(atoms)
    raise ValueError(
        f"the atoms have no charges, only the arrays {', '.join(map(repr, atoms.arrays))}. Use "
        f"atoms.set_initial_charges(...) or {BY_ELEMENT}, or name an array; charges=0 gives "
        "Lennard-Jones alone. If they came from an extxyz column named charge or charges, ASE "
        f"gave them to the file's own calculator: read the file again and {_ADOPT}."
    )


def _agree(first: Array, second: Array) -> bool:
    return bool(np.allclose(first, second, rtol=0, atol=1e-6))


def _check_unit(charges: Array, atoms: Atoms) -> None:
    """e is 1.6e-19 in LAMMPS's units si, 4.8e-10 in cgs and 1.6e-7 in micro."""
    largest = abs(charges).max(initial=0)
    limit = 1e-5 if np.array_equal(charges, atoms.arrays.get(_AS_READ, ())) else 1e-17
    if 1e-21 < largest < limit:
        raise ValueError(
            f"the largest charge is {largest:.3g}, so they seem to be in coulombs or a similar "
            "unit, which ASE's readers do not convert. Give them in e: for coulombs, "
            "atoms.set_initial_charges(atoms.get_initial_charges() * ase.units.C)."
        )
