"""What interacts, from the calculator's keywords and the arrays that ASE's readers leave."""

import copy
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import find_mic

from rbsog import LennardJones
from rbsog.hosting import Array, Molecules, checks
from rbsog_ase.per_atom import named_array, per_atom
from rbsog_ase.potentials import PotentialCache
from rbsog_ase.values import same

_LENNARD_JONES_OPTIONS = ("mixing", "switch", "shift", "tail", "dispersion")
_NO_PAIRS = np.empty((0, 2), np.int64)
_COULOMB_ALONE: dict[str, Any] = {}  # which serves any atoms, so it is handed over once
_LONGEST_BOND = 4.0  # angstrom


def check_topology(parameters: Mapping[str, Any]) -> None:
    """Check the keywords of exclusions and pair terms, as far as that needs no atoms."""
    exclusions = parameters["exclusions"]
    if isinstance(exclusions, str):
        checks.check_choice("exclusions, if not index pairs,", exclusions, ("molecules", "bonds"))
    elif exclusions is not None:
        checks.index_pairs("exclusions", exclusions)
    if (parameters["sigma"] is None) != (parameters["epsilon"] is None):
        raise ValueError("Lennard-Jones needs both sigma and epsilon")
    LennardJones(0, [], **_options(parameters))
    has_pairs = parameters["sigma"] is not None or parameters["pair_potentials"] is not None
    if not has_pairs and any(parameters[name] for name in _LENNARD_JONES_OPTIONS[1:]):
        raise ValueError(
            "switch, shift, tail and dispersion concern Lennard-Jones and pair_potentials: give "
            "those, or sigma and epsilon, too"
        )
    has_14_pairs = parameters["pairs14"] is not None or _is(exclusions, "bonds")
    scales = checks.finite_array("scale14 (Coulomb, Lennard-Jones)", parameters["scale14"], (2,))
    if scales.any() and not has_14_pairs:
        raise ValueError('scale14 has no pairs to scale: add exclusions="bonds" or pairs14')


def arrays_in_use(parameters: Mapping[str, Any]) -> list[str]:
    """The entries of ``atoms.arrays`` that a `Topology` may read."""
    names = [parameters[key] for key in ("sigma", "epsilon", "widths", "molecules")]
    bonds = ["bonds"] if _is(parameters["exclusions"], "bonds") else []
    return ["numbers", "type", "mol-id", *bonds, *(n for n in names if isinstance(n, str))]


class Topology:
    """The exclusions and pair terms of one set of keywords. It reads changed atoms again."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters, self._in_use = dict(parameters), arrays_in_use(parameters)
        self._library = (
            None if parameters["pair_potentials"] is None else PotentialCache(self._parameters)
        )
        self._arrays: dict[str, Array | None] | None = None

    def forget_atoms(self) -> None:
        self._arrays = None

    def interactions(self, atoms: Atoms, cell: Array) -> dict[str, Any]:
        """The arguments of `Engine.set_interactions`: the same object for as long as they hold."""
        arrays = {name: atoms.arrays.get(name) for name in self._in_use}
        if not same(arrays, self._arrays):
            self._molecules = _molecules(self._parameters, atoms)
            self._interactions = self._terms(atoms) or _COULOMB_ALONE
            self._arrays = {name: copy.copy(values) for name, values in arrays.items()}
        special = self._molecules and self._molecules.special_pairs(atoms.positions, cell)
        if special is not self._interactions.get("special_pairs"):
            self._interactions = self._interactions | {"special_pairs": special}
        return self._interactions

    def _terms(self, atoms: Atoms) -> dict[str, Any]:
        sigma, epsilon, widths = (
            None
            if self._parameters[name] is None
            else per_atom(name, self._parameters[name], atoms)
            for name in ("sigma", "epsilon", "widths")
        )
        mixed = None
        if sigma is not None and epsilon is not None:
            mixed = LennardJones(sigma, epsilon, **_options(self._parameters))
        terms: dict[str, Any] = {} if widths is None else {"widths": widths}
        if self._library and len(atoms):
            return terms | {"pair_potentials": self._library.for_atoms(atoms, mixed)}
        return terms | {"lennard_jones": mixed} if mixed else terms


def _molecules(parameters: Mapping[str, Any], atoms: Atoms) -> Molecules | None:
    exclusions, ids, pairs14 = (parameters[name] for name in ("exclusions", "molecules", "pairs14"))
    if exclusions is None and ids is None and pairs14 is None:
        return None
    if ids is not None:
        ids = named_array(ids, atoms) if isinstance(ids, str) else np.asarray(ids)
        if ids.shape != (len(atoms),):
            raise ValueError(
                f"molecules must have shape ({len(atoms)},), an id per atom, not {ids.shape}"
            )
    elif _is(exclusions, "molecules"):
        ids = _molecule_ids(atoms)
    return Molecules(
        radii=covalent_radii[atoms.numbers.clip(max=len(covalent_radii) - 1)],
        bonds=_lammps_bonds(atoms) if _is(exclusions, "bonds") else _NO_PAIRS,
        ids=ids,
        excluded=_listed("exclusions", exclusions, len(atoms)),
        scaled=_listed("pairs14", pairs14, len(atoms)),
        scales=parameters["scale14"],
    )


def _listed(name: str, given: Any, count: int) -> Array:
    pairs = (
        _NO_PAIRS if given is None or isinstance(given, str) else checks.index_pairs(name, given)
    )
    checks.check_atom_count(count, int(pairs.max(initial=-1)))
    return pairs


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _options(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: parameters[name] for name in _LENNARD_JONES_OPTIONS}


def _lammps_array(name: str, atoms: Atoms, alternative: str) -> Array:
    if name not in atoms.arrays:
        raise ValueError(
            f"the atoms have no array {name!r}. ASE reads it from LAMMPS data files of atom style "
            f"full, and does not keep it in trajectories. Read such a file, or pass {alternative}."
        )
    return atoms.arrays[name]


def _molecule_ids(atoms: Atoms) -> Array:
    """The array "mol-id", unless it cannot mean what it says."""
    molecules = _lammps_array("mol-id", atoms, "molecules=ids")
    if (ids := atoms.arrays.get("id")) is None:
        return molecules
    if len(np.unique(ids[ids > 0])) < np.count_nonzero(ids):
        raise ValueError(
            "the atoms were repeated after they were read, and ASE does not renumber molecules, so "
            "the copies would exclude each other. Pass molecules=ids, with an id for each molecule."
        )
    if np.count_nonzero(molecules == 0) > 1:
        raise ValueError(
            'several atoms have the molecule id 0, which in LAMMPS often means "none". If so, pass '
            "molecules=np.where(ids == 0, -np.arange(len(ids)), ids), with ids = "
            'atoms.arrays["mol-id"]. If they are one molecule, pass molecules="mol-id".'
        )
    return molecules


def _lammps_bonds(atoms: Atoms) -> Array:
    """ASE's reader of data files writes each atom's bonds as "partner(type),partner(type)"."""
    texts = _lammps_array("bonds", atoms, "index pairs as exclusions")
    found = [(i, int(j)) for i, text in enumerate(texts) for j in re.findall(r"(\d+)\(", text)]
    bonds = np.array(found, np.int64).reshape(-1, 2)
    if not _bonds_fit(bonds, atoms):
        raise ValueError(
            "the bonds do not fit the atoms: ASE does not renumber them when atoms are repeated, "
            "reordered or removed. Edit the data file instead, or pass index pairs as exclusions."
        )
    return bonds


def _bonds_fit(bonds: Array, atoms: Atoms) -> bool:
    if bonds.max(initial=-1) >= len(atoms) or (bonds[:, 0] == bonds[:, 1]).any():
        return False
    as_read = np.arange(1, len(atoms) + 1)
    ids = atoms.arrays.get("id", as_read)
    if np.array_equal(ids, as_read) or not len(bonds):
        return True
    # A file may have such ids too, so let the bond lengths decide.
    vectors = atoms.positions[bonds[:, 1]] - atoms.positions[bonds[:, 0]]
    longest = find_mic(vectors, atoms.cell, atoms.pbc)[1].max()
    return len(np.unique(ids)) == len(ids) and longest < _LONGEST_BOND
