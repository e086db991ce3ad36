"""The keyword `pair_potentials`: terms by pair of elements or of LAMMPS types."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from rbsog import LennardJones, PairPotentials
from rbsog.hosting import printed

Terms = dict[str, list[dict[str, Any]] | None]  # by "A-B"
Kind = tuple[float, ...]  # an atom's element or LAMMPS type, and then any sigma and epsilon

_OTHERS = "*-*"
_MODIFIER = ("cutoff", "switch", "shift", "tail", "dispersion")
_COMPOSITIONS = 256  # whose tables are kept


def checked_potentials(given: Any) -> Terms | None:
    """The keyword `pair_potentials`, checked and in one spelling."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise TypeError(f'pair_potentials must be a dict with keys like "Si-O", not {given!r:.60}')
    checked: Terms = {}
    for pair, value in given.items():
        if (key := _key(pair)) in checked:
            raise ValueError(f"pair_potentials has {key} twice: give it once, with a list of terms")
        terms = (
            value if isinstance(value, list | tuple | np.ndarray) else [value] * (value is not None)
        )
        checked[key] = [printed.checked_term(key, term) for term in terms] or None
    if len({key[0].isdigit() for key in checked.keys() - {_OTHERS}}) > 1:
        raise ValueError("pair_potentials must use only element symbols, or only LAMMPS types")
    return checked


def storable(parameters: Mapping[str, Any]) -> Terms | None:
    """The calculator's pair potentials with each function as a table, so that a file can hold them."""
    listed = parameters["pair_potentials"]
    needs = [parameters[n] for n in ("cutoff", "tolerance", "tail")]
    return listed and {
        key: terms and [printed.as_table(term, *needs) for term in terms]
        for key, terms in listed.items()
    }


class PotentialCache:
    """The potentials of a calculator. Structures with the same kinds of atoms share their tables."""

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        self._parameters, self._listed = parameters, parameters["pair_potentials"]
        self._by_type = any(key[0].isdigit() for key in self._listed)
        self._made: dict[tuple[Kind, ...], PairPotentials] = {}

    def for_atoms(self, atoms: Atoms, mixed: LennardJones | None) -> PairPotentials:
        """The potentials of these atoms. Pairs that are not listed get the `mixed` Lennard-Jones."""
        if self._by_type and "type" not in atoms.arrays:
            raise ValueError(
                "the keys of pair_potentials are LAMMPS types, which these atoms lack: use symbols"
            )
        labels = atoms.arrays["type" if self._by_type else "numbers"]
        columns = [labels, mixed.sigma, mixed.epsilon] if mixed else [labels]
        own = list(zip(*(column.tolist() for column in columns), strict=True))
        kinds = tuple(sorted(set(own)))
        potentials = self._made.pop(kinds, None) or self._make(kinds)
        self._made[kinds] = potentials  # which is now the last to be dropped
        if len(self._made) > _COMPOSITIONS:
            del self._made[next(iter(self._made))]
        places = {kind: place for place, kind in enumerate(kinds)}
        return potentials.for_atoms(np.array([places[kind] for kind in own]))

    def _make(self, kinds: tuple[Kind, ...]) -> PairPotentials:
        names = [str(k[0]) if self._by_type else chemical_symbols[int(k[0])] for k in kinds]
        mixed, (_, *columns) = None, zip(*kinds, strict=True)
        if columns:
            mixed = LennardJones(columns[0], columns[1], mixing=self._parameters["mixing"])
        terms = {
            (a, b): self._terms(_key((names[a], names[b])), mixed and mixed.mixed(a, b))
            for a, b in itertools.combinations_with_replacement(range(len(kinds)), 2)
        }
        return printed.potentials_from(
            names, terms, **{name: self._parameters[name] for name in _MODIFIER}
        )

    def _terms(self, key: str, mixed: Any) -> list[dict[str, Any]]:
        if key in self._listed or _OTHERS in self._listed:
            return self._listed.get(key, self._listed.get(_OTHERS)) or []
        if not mixed:
            raise ValueError(
                f'pair_potentials leaves {key} undefined. Add it, as "{key}": None if it has no '
                f'short-range term, or "{_OTHERS}": None for all that are not listed.'
            )
        return [{"form": "lennard-jones", "sigma": mixed[0], "epsilon": mixed[1]}]


def _key(pair: Any) -> str:
    parts = pair.split("-") if isinstance(pair, str) else pair if isinstance(pair, tuple) else ()
    names = sorted(str(part).strip() for part in parts)
    known = all(name in atomic_numbers for name in names) or all(name.isdigit() for name in names)
    if len(names) != 2 or not (known or names == ["*", "*"]):
        raise ValueError(
            f"pair_potentials has the key {pair!r}: name two elements or two LAMMPS types, "
            'as in "Si-O" or "1-2"'
        )
    return "-".join(names)
