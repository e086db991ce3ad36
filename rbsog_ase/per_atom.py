"""Per-atom values, in the forms that ASE users hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from rbsog.hosting import Array, checks


def per_atom(name: str, given: Any, atoms: Atoms) -> Array:
    """A value for each atom, (atoms,).

    It is `given` as one number, one per atom, the name of an array, or a mapping by element or
    LAMMPS type.
    """
    if isinstance(given, str):
        return checks.finite_array(name, named_array(given, atoms), (len(atoms),))
    if not isinstance(given, Mapping):
        return checks.one_or_each(name, given, len(atoms))

    by_type = all(str(key).isdigit() for key in given) and len(given) > 0
    if by_type and "type" not in atoms.arrays:
        raise ValueError(
            f"the keys of {name} are LAMMPS types, which these atoms lack: use symbols"
        )
    if by_type and len(atoms) and not atoms.arrays["type"].any():
        raise ValueError(
            f"the keys of {name} are LAMMPS types, but every atom has the type 0: ASE drops the "
            "types of a data file that uses type labels. Use symbols or one value per atom."
        )
    if by_type:
        kinds, table = atoms.arrays["type"], {int(key): given[key] for key in given}
    elif unknown := [key for key in given if key not in atomic_numbers]:
        raise ValueError(
            f"{name} has the key {unknown[0]!r}: use only element symbols or only LAMMPS types"
        )
    else:
        kinds, table = atoms.numbers, {atomic_numbers[key]: given[key] for key in given}
    present, first, which = np.unique(kinds, return_index=True, return_inverse=True)
    for kind, atom in zip(present, first, strict=True):
        if kind not in table:
            key = int(kind) if by_type else atoms.symbols[int(atom)]
            raise ValueError(f"{name} has no entry for {key!r}: add one, even if it is zero")
    return checks.finite_array(name, [table[kind] for kind in present], (None,))[which]


def named_array(name: str, atoms: Atoms) -> Array:
    """The atoms' array of this name, or an error that lists those they have."""
    if name not in atoms.arrays:
        raise ValueError(
            f"the atoms have no array {name!r}, only {', '.join(map(repr, atoms.arrays))}. "
            f"Add it with atoms.set_array({name!r}, values), or pass the values themselves."
        )
    return atoms.arrays[name]
