"""Exclusions, 1-4 pairs and Lennard-Jones parameters, from the calculator's keywords."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import find_mic
from scipy import sparse

from rbsog import LennardJones, SpecialPairs
from rbsog.hosting import Array, check_choice, finite_array, index_pairs
from rbsog_ase.per_atom import named_array, per_atom

_LENNARD_JONES_OPTIONS = ("mixing", "switch", "shift", "tail")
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
    if parameters["sigma"] is None and any(
        parameters[name] for name in ("switch", "shift", "tail")
    ):
        raise ValueError("switch, shift and tail concern Lennard-Jones: give sigma and epsilon too")
    has_14_pairs = parameters["pairs14"] is not None or _is(exclusions, "bonds")
    scales = finite_array("scale14 (Coulomb, Lennard-Jones)", parameters["scale14"], (2,))
    if scales.any() and not has_14_pairs:
        raise ValueError('scale14 has no pairs to scale: add exclusions="bonds" or pairs14')


def arrays_in_use(parameters: Mapping[str, Any]) -> list[str]:
    """The entries of ``atoms.arrays`` that `interactions` may read."""
    names = [parameters[key] for key in ("sigma", "epsilon", "molecules")]
    bonds = ["bonds"] if _is(parameters["exclusions"], "bonds") else []
    return ["numbers", "type", "mol-id", *bonds, *(n for n in names if isinstance(n, str))]


def interactions(parameters: Mapping[str, Any], atoms: Atoms) -> dict[str, Any]:
    """The arguments of `Engine.set_interactions`."""
    exclusions, molecules = parameters["exclusions"], parameters["molecules"]
    excluded, scaled = [], []
    if _is(exclusions, "bonds"):
        close, third = _bonded_neighbours(_lammps_bonds(atoms), len(atoms))
        excluded, scaled = [close], [third]
    elif _is(exclusions, "molecules"):
        molecules = _molecule_ids(atoms) if molecules is None else molecules
    elif exclusions is not None:
        excluded = [index_pairs("exclusions", exclusions)]
    if molecules is not None:
        excluded.append(_pairs_within(molecules, atoms))
    if parameters["pairs14"] is not None:
        scaled.append(index_pairs("pairs14", parameters["pairs14"]))

    found: dict[str, Any] = {"exclusions": np.vstack(excluded) if excluded else None}
    if scaled:
        coulomb, lennard_jones = parameters["scale14"]
        pairs = np.unique(np.vstack(scaled), axis=0)
        found["special_pairs"] = SpecialPairs(pairs, coulomb=coulomb, lennard_jones=lennard_jones)
    if parameters["sigma"] is not None:
        sigma, epsilon = (per_atom(name, parameters[name], atoms) for name in ("sigma", "epsilon"))
        found["lennard_jones"] = LennardJones(sigma, epsilon, **_options(parameters))
    return found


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


def _bonded_neighbours(bonds: Array, count: int) -> tuple[Array, Array]:
    """The pairs one or two bonds apart, and those exactly three apart."""
    graph = sparse.csr_array((np.ones(len(bonds), bool), bonds.T), shape=(count, count))
    one = graph + graph.T + sparse.eye_array(count, dtype=bool)
    two = one @ one
    return _upper_pairs(two), _upper_pairs((two @ one) != two)
