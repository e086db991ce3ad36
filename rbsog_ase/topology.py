"""Exclusions, 1-4 pairs and Lennard-Jones parameters, from the calculator's keywords."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy import sparse

from rbsog import LennardJones, SpecialPairs
from rbsog.hosting import (
    Array,
    check_atom_count,
    check_choice,
    finite_array,
    index_pairs,
    pair_keys,
)
from rbsog_ase.graphs import Crystal
from rbsog_ase.images import Images, images_along_bonds, images_in_molecules, images_of_listed
from rbsog_ase.per_atom import named_array, per_atom
from rbsog_ase.potentials import pair_potentials
from rbsog_ase.shapes import Shapes, separations_of

_LENNARD_JONES_OPTIONS = ("mixing", "switch", "shift", "tail", "dispersion")
_NO_PAIRS = np.empty((0, 2), np.int64)
_MOST_EXCLUSIONS = 10**8
_LONGEST_BOND = 4.0  # angstrom


def check_topology(parameters: Mapping[str, Any]) -> None:
    """What can be checked without atoms."""
    exclusions = parameters["exclusions"]
    if isinstance(exclusions, str):
        check_choice("exclusions, if not index pairs,", exclusions, ("molecules", "bonds"))
    elif exclusions is not None:
        index_pairs("exclusions", exclusions)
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
    scales = finite_array("scale14 (Coulomb, Lennard-Jones)", parameters["scale14"], (2,))
    if scales.any() and not has_14_pairs:
        raise ValueError('scale14 has no pairs to scale: add exclusions="bonds" or pairs14')


def arrays_in_use(parameters: Mapping[str, Any]) -> list[str]:
    """The entries of ``atoms.arrays`` that a `Topology` may read."""
    names = [parameters[key] for key in ("sigma", "epsilon", "molecules")]
    bonds = ["bonds"] if _is(parameters["exclusions"], "bonds") else []
    return ["numbers", "type", "mol-id", *bonds, *(n for n in names if isinstance(n, str))]


class Topology:
    """What interacts, among atoms that may move but stay the same atoms."""

    def __init__(self, parameters: Mapping[str, Any], atoms: Atoms) -> None:
        exclusions, molecules = parameters["exclusions"], parameters["molecules"]
        if _is(exclusions, "molecules") and molecules is None:
            molecules = _molecule_ids(atoms)
        self._bonds = _lammps_bonds(atoms) if _is(exclusions, "bonds") else _NO_PAIRS
        self._within = _NO_PAIRS if molecules is None else _pairs_within(molecules, atoms)
        self._excluded = _listed("exclusions", exclusions, len(atoms))
        self._scaled = _listed("pairs14", parameters["pairs14"], len(atoms))
        self._scales = parameters["scale14"]
        self._interactions = _short_range(parameters, atoms)
        self._shapes: Shapes | None = None
        self._separated = False

    def interactions(self, atoms: Atoms, cell: Array) -> dict[str, Any]:
        """The arguments of `Engine.set_interactions`: the same object for as long as they hold."""
        if not any(map(len, (self._bonds, self._within, self._excluded, self._scaled))):
            return self._interactions
        if self._shapes is None or not self._shapes.hold(atoms.positions, cell):
            crystal = Crystal(atoms, cell)
            images, scaled = self._find_images(crystal)
            separations = separations_of(images, crystal)
            if self._shapes is None or self._separated or separations is not None:
                coulomb, lennard_jones = np.outer(self._scales, scaled)
                special = SpecialPairs(
                    images.pairs,
                    coulomb=coulomb,
                    lennard_jones=lennard_jones,
                    separations=separations,
                )
                self._interactions = self._interactions | {"special_pairs": special}
            self._shapes, self._separated = Shapes(images, crystal), separations is not None
        return self._interactions

    def _find_images(self, crystal: Crystal) -> tuple[Images, Array]:
        """Every pair once, and whether it is a 1-4 pair. Bonds say most about an image."""
        bonded, hops = images_along_bonds(self._bonds, crystal)
        images = bonded.joined(images_in_molecules(self._within, crystal))
        if len(listed := np.vstack([self._excluded, self._scaled])):
            images = images.joined(images_of_listed(listed, images.pairs, crystal))
        scaled = np.vstack([bonded.pairs[hops == 3], self._scaled])
        return images, np.isin(pair_keys(images.pairs), pair_keys(scaled))


def _listed(name: str, given: Any, count: int) -> Array:
    pairs = _NO_PAIRS if given is None or isinstance(given, str) else index_pairs(name, given)
    check_atom_count(count, int(pairs.max(initial=-1)))
    return pairs


def _short_range(parameters: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    mixed = None
    if parameters["sigma"] is not None:
        sigma, epsilon = (per_atom(name, parameters[name], atoms) for name in ("sigma", "epsilon"))
        mixed = LennardJones(sigma, epsilon, **_options(parameters))
    if parameters["pair_potentials"] is None or not len(atoms):
        return {"lennard_jones": mixed}
    return {
        "pair_potentials": pair_potentials(
            parameters, atoms, (mixed.sigma, mixed.epsilon) if mixed else None
        )
    }


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _options(parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {name: parameters[name] for name in _LENNARD_JONES_OPTIONS}


def _upper_pairs(matrix: Any) -> Array:
    return np.column_stack(sparse.triu(matrix, 1).nonzero()).astype(np.int64)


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


def _pairs_within(molecules: Any, atoms: Atoms) -> Array:
    ids = named_array(molecules, atoms) if isinstance(molecules, str) else np.asarray(molecules)
    if ids.shape != (len(atoms),):
        raise ValueError(
            f"molecules must have shape ({len(atoms)},), an id per atom, not {ids.shape}"
        )
    labels, which, sizes = np.unique(ids, return_inverse=True, return_counts=True)
    if (count := (sizes * (sizes - 1) // 2).sum()) > _MOST_EXCLUSIONS:
        raise ValueError(
            f"the molecules hold {count:.1e} pairs, and the limit is {_MOST_EXCLUSIONS:.0e}. "
            'Use exclusions="bonds" for large molecules.'
        )
    members = sparse.csr_array(
        (np.ones(len(ids), bool), (np.arange(len(ids)), which)), (len(ids), len(labels))
    )
    return _upper_pairs(members @ members.T)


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
