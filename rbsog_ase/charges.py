"""Finding the charges, wherever ASE's readers have put them."""

import re
from typing import Any

import numpy as np
from ase import Atoms

from rbsog.inputs import finite_array
from rbsog.runtime.memory import Array
from rbsog_ase.per_atom import per_atom

CHARGE_ARRAYS = ("initial_charges", "charge", "charges", "q", "Q")

_BY_ELEMENT = 'RBSOGCalculator(charges={"Na": 1, "Cl": -1})'
_LOST_IN_CIF = (
    "the atoms have no charges: ASE drops a CIF's oxidation states unless it is read with "
    f"ase.io.read(filename, store_tags=True). If the file has none, use {_BY_ELEMENT}."
)
_NONE = (
    f"the atoms have no charges, or all are zero. Use atoms.set_initial_charges(...) or {_BY_ELEMENT}"
    " (charges=0 for Lennard-Jones alone). If they came from an extxyz column named charge or "
    "charges, ASE gave them to the file's own calculator, which this one has replaced: read the "
    "file again and call atoms.set_initial_charges(atoms.get_charges()) before setting atoms.calc."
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
        return _oxidation_states(atoms)
    raise ValueError(_NONE)


def _oxidation_states(atoms: Atoms) -> Array:
    """From the tags of a CIF: each site's type has a listed state, or one in its name (Fe3+)."""

    def column(tag: str) -> list[Any]:
        return np.atleast_1d(atoms.info.get(tag, [])).tolist()

    sites = column("_atom_site_type_symbol") or column("_atom_site_label")
    if not sites:
        raise ValueError(_LOST_IN_CIF)
    if any(isinstance(share, float) and share < 0.999 for share in column("_atom_site_occupancy")):
        raise ValueError(
            "the CIF has partly occupied sites, so their charges are ambiguous. Build an ordered "
            f"structure, and use {_BY_ELEMENT}."
        )
    listed = dict(
        zip(column("_atom_type_symbol"), column("_atom_type_oxidation_number"), strict=False)
    )
    states = []
    for site in sites:
        state = listed.get(site, listed.get(site.rstrip("0123456789")))
        if not isinstance(state, int | float):
            match = re.fullmatch(r"[A-Za-z]+([\d.]*)([+-])([\d.]*)", site)
            if match is None:
                raise ValueError(
                    f"the CIF gives no oxidation state for {site!r}: use {_BY_ELEMENT}"
                )
            state = float(match[2] + (match[1] or match[3] or "1"))
        states.append(state)
    charges = finite_array("oxidation states", states, (None,))[atoms.arrays["spacegroup_kinds"]]
    if not charges.any():
        raise ValueError(
            f"the CIF's oxidation states are all zero, so there are no charges: use {_BY_ELEMENT}"
        )
    return charges
