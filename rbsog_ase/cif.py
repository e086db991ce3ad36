"""Oxidation states, from the tags that ASE keeps of a CIF."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from rbsog.hosting import Array

BY_ELEMENT = 'RBSOGCalculator(charges={"Na": 1, "Cl": -1})'


def oxidation_states(atoms: Atoms) -> Array:
    """Each site's own charge, or that of its type, or that of the only type of its element."""

    def column(tag: str) -> list[Any]:
        return np.atleast_1d(np.array(atoms.info.get(tag, []), object)).tolist()

    typed = column("_atom_site_type_symbol")
    sites = typed or column("_atom_site_label")
    if not sites:
        raise ValueError(
            f"the atoms have no charges: use {BY_ELEMENT}. A CIF's oxidation states are kept only "
            "if it is read with ase.io.read(filename, store_tags=True), and make_supercell drops "
            "them again, where atoms.repeat does not."
        )
    if any(isinstance(x, int | float) and x < 0.999 for x in column("_atom_site_occupancy")):
        raise ValueError(
            "the CIF has partly occupied sites, so their charges are ambiguous. Build an ordered "
            f"structure, and use {BY_ELEMENT}."
        )
    types, numbers = column("_atom_type_symbol"), column("_atom_type_oxidation_number")
    listed = {name.lower(): _state(name, *numbers[n : n + 1]) for n, name in enumerate(types)}
    own, states = column("_atom_site_charge"), []
    for n, site in enumerate(sites):
        alike = {state for name, state in listed.items() if _element(name) == _element(site)}
        found = (
            _state("", *own[n : n + 1]),
            listed.get(site.lower()),
            _state(site) if typed else None,  # in a label, "Cl-2" is just the second chlorine
            alike.pop() if len(alike) == 1 else None,
        )
        states.append(next((state for state in found if state is not None), None))
        if states[-1] is None:
            raise ValueError(f"the CIF gives no oxidation state for {site!r}: use {BY_ELEMENT}")

    kinds = atoms.arrays["spacegroup_kinds"]
    elements = np.array([atomic_numbers.get(_element(site), -1) for site in sites])
    if kinds.max() >= len(sites) or (elements[kinds] != atoms.numbers).any():
        raise ValueError(
            f"the atoms no longer match the CIF's sites and their charges: use {BY_ELEMENT}"
        )
    if not any(states):
        raise ValueError(
            f"the CIF's oxidation states are all zero, so there are no charges: use {BY_ELEMENT}"
        )
    return np.array(states, float)[kinds]


def _element(name: str) -> str:
    letters = "".join(re.findall(r"^[A-Za-z]{1,2}", name)).capitalize()
    element = letters if letters in atomic_numbers else letters[:1]
    return "H" if element == "D" else element


def _state(name: str, number: Any = None) -> float | None:
    """The `number`, which may be written 2+, or else the charge in a name such as Fe3+ or Fe+3."""
    if isinstance(number, int | float):
        return float(number)
    for text in (str(number), name):
        if match := re.fullmatch(r"[A-Za-z]*([\d.]*)([+-])([\d.]*)", text):
            return float(match[2] + (match[1] or match[3] or "1"))
    return None
