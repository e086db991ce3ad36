"""Partial charges or else oxidation states, from the tags that ASE keeps of a CIF."""

import re
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from rbsog.hosting import Array

BY_ELEMENT = 'RBSOGCalculator(charges={"Na": 1, "Cl": -1})'

_USUAL = re.compile(r"_atom_(site|type)_(partial_?)?charges?|_atom_(site|type)_charge_partial")
_STORE_TAGS = (
    "A CIF's columns are kept only if it is read with ase.io.read(filename, store_tags=True), and "
    "make_supercell drops them again, where atoms.repeat does not."
)

Charges = list[float | None]  # of each site


def cif_charges(atoms: Atoms) -> Array:
    """The one set of charges in the file. Oxidation states serve only where there is no other."""
    sites = _sites(atoms)
    columns = {
        tag: _by_site(tag, sites, atoms) for tag in _charge_tags(atoms) if "formal" not in tag
    }
    columns = {tag: values for tag, values in columns.items() if set(values) != {None}}
    tag = next(iter(columns), "")
    charges: Charges = columns.get(tag, [None] * len(sites))
    rivals = any(values != charges for values in columns.values())
    if rivals or (columns and not any(map(_USUAL.fullmatch, columns))):
        raise ValueError(
            f"the CIF has {'different' if rivals else 'what may be'} charges in {', '.join(columns)}. "
            f"Name the column to use, as in RBSOGCalculator(charges={tag!r})."
        )
    if all(charge is None or charge.is_integer() for charge in charges):  # formal, so they mix
        states = _oxidation_states(sites, atoms)
        charges = [
            state if own is None else own for own, state in zip(charges, states, strict=True)
        ]
    if set(charges) == {0}:
        raise ValueError(
            f"the CIF's values of {tag or 'oxidation state'} are all zero, so there are no charges: "
            f"use {BY_ELEMENT}"
        )
    return _by_atom(charges, tag or "oxidation state", sites, atoms)


def named_column(name: str, atoms: Atoms) -> Array:
    """A charge for each atom, from the column of this name in the CIF that the atoms came from."""
    sites, tag = _sites(atoms), name.lower()
    if tag not in atoms.info:
        raise ValueError(f"the CIF has no column {name!r}. {_listing(atoms)}")
    return _by_atom(_by_site(tag, sites, atoms), tag, sites, atoms)


def _column(tag: str, atoms: Atoms) -> list[Any]:
    return np.atleast_1d(np.array(atoms.info.get(tag, []), object)).tolist()


def _atom_tags(atoms: Atoms) -> list[str]:
    return [tag for tag in atoms.info if str(tag).startswith(("_atom_site_", "_atom_type_"))]


def _charge_tags(atoms: Atoms) -> list[str]:
    return [tag for tag in _atom_tags(atoms) if "charge" in tag]


def _listing(atoms: Atoms) -> str:
    return f"Its columns are {', '.join(_atom_tags(atoms))}."


def _sites(atoms: Atoms) -> list[str]:
    """The name of each site, once it is clear that each atom is still that of its site."""
    sites = _column("_atom_site_type_symbol", atoms) or _column("_atom_site_label", atoms)
    if not sites or "spacegroup_kinds" not in atoms.arrays:
        raise ValueError(f"the atoms have no charges: use {BY_ELEMENT}. {_STORE_TAGS}")
    occupancies = map(_number, _column("_atom_site_occupancy", atoms))
    if any(share is not None and share < 0.999 for share in occupancies):
        raise ValueError(
            "the CIF has partly occupied sites, so their charges are ambiguous. Build an ordered "
            f"structure, and use {BY_ELEMENT}."
        )
    for kind, number in set(zip(atoms.arrays["spacegroup_kinds"], atoms.numbers, strict=True)):
        if kind >= len(sites) or number not in _elements(sites[kind]):
            raise ValueError(
                f"the atoms no longer match the CIF's sites and their charges: use {BY_ELEMENT}"
            )
    return sites


def _by_atom(charges: Charges, source: str, sites: list[str], atoms: Atoms) -> Array:
    if None in charges:
        raise ValueError(
            f"the CIF gives no {source} for {sites[charges.index(None)]!r}. {_listing(atoms)} "
            f'Name one that has every charge, as in charges="_atom_site_charge", or use {BY_ELEMENT}.'
        )
    return np.array(charges, float)[atoms.arrays["spacegroup_kinds"]]


def _by_site(tag: str, sites: list[str], atoms: Atoms) -> Charges:
    """Programs write _atom_type_partial_charge in the loop of the types or in that of the sites."""
    values, types = list(map(_number, _column(tag, atoms))), _column("_atom_type_symbol", atoms)
    readings = {"_atom_site": values} if len(values) == len(sites) else {}
    if len(values) == len(types) and not tag.startswith("_atom_site_"):
        readings["_atom_type"] = _of_types(dict(zip(types, values, strict=True)), sites)
    if len(set(map(tuple, readings.values()))) > 1:  # ASE keeps no loops, but keeps their order
        tags = [other for other in _atom_tags(atoms) if other == tag or "charge" not in other]
        place = tags.index(tag) if tag in tags else len(tags)
        beside = tags[:place][-1:] + tags[place + 1 :][:1]
        readings = {loop: readings[loop] for loop in readings if any(loop in t for t in beside)}
    if len(set(map(tuple, readings.values()))) != 1:
        raise ValueError(
            f"it is unclear whether the CIF's {tag} has a value for each site or for each type. "
            f"Make it a column _atom_site_charge of the sites, or use {BY_ELEMENT}."
        )
    return next(iter(readings.values()))


def _oxidation_states(sites: list[str], atoms: Atoms) -> Charges:
    types = _column("_atom_type_symbol", atoms)
    numbers = map(_number, _column("_atom_type_oxidation_number", atoms))
    listed = {name: _first(next(numbers, None), _in_name(name)) for name in types}
    exact = {name.lower(): state for name, state in listed.items()}
    typed = "_atom_site_type_symbol" in atoms.info  # in a label, "Cl-2" is the second chlorine
    return [
        _first(exact.get(site.lower()), _in_name(site) if typed else None, alike)
        for site, alike in zip(sites, _of_types(listed, sites), strict=True)
    ]


def _of_types(listed: dict[str, float | None], sites: list[str]) -> Charges:
    """The value of each site's type, or that of the only type of its element."""
    exact, found = {name.lower(): value for name, value in listed.items()}, []
    for site in sites:
        alike = {value for name, value in listed.items() if _elements(name)[0] in _elements(site)}
        found.append(_first(exact.get(site.lower()), alike.pop() if len(alike) == 1 else None))
    return found


def _first(*values: float | None) -> float | None:
    return next((value for value in values if value is not None), None)


def _elements(name: str) -> list[int]:
    """The atomic numbers that a name may mean. HO1 is holmium, or hydrogen as ASE reads it."""
    symbols = [name[:2].capitalize(), *re.findall(r"[A-Z][a-z]?", name)[:1]]
    numbers = [atomic_numbers.get("H" if symbol == "D" else symbol) for symbol in symbols]
    return [number for number in numbers if number is not None] or [-1]


def _number(value: Any) -> float | None:
    """ASE leaves as text what is quoted, or written as 2+. None for the CIF's ? and full stop."""
    text = re.sub(r"\(\d+\)$", "", str(value).strip()).replace("\N{MINUS SIGN}", "-")
    if re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        return float(text)
    if text in ("?", ".", ""):
        return None
    if (charge := _in_name(text)) is None:
        raise ValueError(f"the CIF has {value!r} where a number belongs: write it as in -1.5")
    return charge


def _in_name(name: str) -> float | None:
    """The charge in a name such as Fe3+, Fe+3 or Fe+++."""
    name = name.replace("\N{EN DASH}", "--")  # as ASE typesets it
    match = re.fullmatch(r"[A-Za-z]*(\d+\.?\d*)?(\++|-+)(\d+\.?\d*)?", name)
    return float(match[2][0] + (match[1] or match[3] or str(len(match[2])))) if match else None
