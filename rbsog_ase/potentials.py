"""The keyword `pair_potentials`: named forms, functions and tables, by pair of elements or types."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from rbsog import PairPotentials
from rbsog.hosting import Array, check_choice, check_keywords, finite_array, mix, positive

Term = dict[str, Any]  # a "form" and its parameters
Terms = dict[str, list[Term] | None]  # by "A-B"

_OTHERS = "*-*"
# The parameters that each form needs, and those that it may have.
_FORMS = {
    "lennard-jones": (("sigma", "epsilon"), ()),
    "buckingham": (("A", "rho"), ("C",)),
    "born-mayer-huggins": (("A", "rho", "sigma"), ("C", "D")),
    "morse": (("D", "alpha", "r0"), ()),
    "function": (("function",), ("inner", "C")),
    "table": (("r", "energy"), ("C",)),
}


def checked_potentials(given: Any) -> Terms | None:
    """In one spelling, which a trajectory can store but for any functions."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise TypeError(f'pair_potentials must be a dict with keys like "Si-O", not {given!r:.60}')
    checked: Terms = {}
    for pair, value in given.items():
        if (key := _key(pair)) in checked:
            raise ValueError(f"pair_potentials has {key} twice: give it once, with a list of terms")
        terms = (
            value
            if isinstance(value, list | tuple | np.ndarray)
            else []
            if value is None
            else [value]
        )
        checked[key] = [_term(key, term) for term in terms] or None
    if len({key[0].isdigit() for key in checked.keys() - {_OTHERS}}) > 1:
        raise ValueError("pair_potentials must use only element symbols, or only LAMMPS types")
    return checked


def storable(potentials: Terms | None, parameters: Mapping[str, Any]) -> Terms | None:
    """With each function as a table that is finer than the tolerance needs."""
    # The tail's integral samples a curve out to thousands of cutoffs.
    end = parameters["cutoff"] * (4000 if parameters["tail"] else 1.01)
    step = (parameters["tolerance"] / 200) ** (1 / 3)

    def stored(term: Term) -> Term:
        if term["form"] != "function":
            return term
        start = term.get("inner", 0.01)
        r = np.geomspace(start, end, math.ceil(math.log(end / start) / step))
        with np.errstate(all="ignore"):
            energy = term["function"](r.copy()) + 0 * r
        kept = np.cumprod(abs(energy[::-1]) < 1e20)[::-1] == 1
        table = {"form": "table", "r": r[kept].tolist(), "energy": energy[kept].tolist()}
        return table | {name: term[name] for name in term.keys() & {"C"}}

    return potentials and {
        key: terms and [*map(stored, terms)] for key, terms in potentials.items()
    }


def pair_potentials(
    parameters: Mapping[str, Any], atoms: Atoms, mixed: tuple[Array, Array] | None
) -> PairPotentials:
    """Pairs that are not listed get Lennard-Jones from the atoms' `mixed` sigma and epsilon."""
    listed, (labels, which) = (
        parameters["pair_potentials"],
        _labels(parameters["pair_potentials"], atoms),
    )
    kinds, types = np.unique(np.column_stack([which, *(mixed or ())]), axis=0, return_inverse=True)
    names = [labels[int(kind[0])] for kind in kinds]
    c12, c6, far, inner = np.zeros((4, len(names), len(names)))
    curves = {}
    for a, b in itertools.combinations_with_replacement(range(len(names)), 2):
        key, both = _key((names[a], names[b])), ([a, b], [b, a])
        if key in listed or _OTHERS in listed:
            terms = listed.get(key, listed.get(_OTHERS)) or []
        elif mixed:
            sigma, epsilon = mix(parameters["mixing"], tuple(kinds[a, 1:]), tuple(kinds[b, 1:]))
            terms = [{"form": "lennard-jones", "sigma": sigma, "epsilon": epsilon}]
        else:
            raise ValueError(
                f'pair_potentials leaves {key} undefined. Add it, as "{key}": None if it has no '
                f'short-range term, or "{_OTHERS}": None for all that are not listed.'
            )
        parts = []
        for term in terms:
            repulsion, attraction, curve = _translate(key, term, parameters)
            c12[both] += repulsion
            c6[both] += attraction
            far[both] += attraction or term.get("C", 0)
            inner[both] = max(inner[a, b], term["r"][0] if "r" in term else term.get("inner", 0))
            parts += [curve] if curve else []
        if parts:
            curves[a, b] = functools.partial(_summed, parts)
    ending = {name: parameters[name] for name in ("switch", "shift", "tail")}
    dispersion = far if parameters["dispersion"] else False
    return PairPotentials(
        types.ravel(),
        c12=c12,
        c6=c6,
        curves=curves,
        inner=inner,
        dispersion=dispersion,
        names=names,
        **ending,
    )


def _summed(curves: list[Callable[[Array], Array]], r: Array) -> Array:
    return functools.reduce(np.add, (curve(r) for curve in curves))


def _translate(
    key: str, term: Term, parameters: Mapping[str, Any]
) -> tuple[float, float, Callable[[Array], Array] | None]:
    """C12, C6 and the rest of the curve."""
    form, c6 = term["form"], term.get("C", 0.0)
    if form == "lennard-jones":
        return (
            4 * term["epsilon"] * term["sigma"] ** 12,
            4 * term["epsilon"] * term["sigma"] ** 6,
            None,
        )
    if form in ("buckingham", "born-mayer-huggins"):
        size, c8 = term.get("sigma", 0.0), term.get("D", 0.0)
        return 0.0, c6, lambda r: term["A"] * np.exp((size - r) / term["rho"]) + c8 / r**8
    if form == "morse":
        return 0.0, 0.0, lambda r: term["D"] * (np.expm1(term["alpha"] * (term["r0"] - r)) ** 2 - 1)
    if parameters["dispersion"] and "C" not in term:
        raise ValueError(
            f'the dispersion sum must know how the {form} of {key} ends: give its "C" of -C / r^6, '
            "even if that is zero"
        )
    return (
        0.0,
        0.0,
        term["function"] if form == "function" else _interpolated(key, term, parameters["cutoff"]),
    )


def _interpolated(key: str, table: Term, cutoff: float) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline  # slow to import

    spline, end, ends_at_zero = (
        CubicSpline(table["r"], table["energy"]),
        table["r"][-1],
        not table["energy"][-1],
    )
    if end < cutoff and not ends_at_zero:
        raise ValueError(
            f"the table of {key} stops at {end:g} A, short of the cutoff of {cutoff:g} A. Extend "
            "it, end it at an energy of zero, or shorten the cutoff."
        )
    return lambda r: np.where(r <= end * (1 + 1e-12), spline(r), 0 if ends_at_zero else np.nan)


def _labels(listed: Terms, atoms: Atoms) -> tuple[list[str], Array]:
    """The distinct symbols or types, and each atom's place among them."""
    by_type = any(key[0].isdigit() for key in listed)
    if by_type and "type" not in atoms.arrays:
        raise ValueError(
            "the keys of pair_potentials are LAMMPS types, which these atoms lack: use symbols"
        )
    labels, which = np.unique(
        atoms.arrays["type"] if by_type else atoms.get_chemical_symbols(), return_inverse=True
    )
    return [str(label) for label in labels], which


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


def _term(key: str, given: Any) -> Term:
    term = {"form": "function", "function": given} if callable(given) else given
    if not isinstance(term, Mapping):
        raise TypeError(
            f'the potential of {key} must be a dict with a "form", a function, a list of those, or None'
        )
    check_choice(f'the "form" of {key}', term.get("form"), tuple(_FORMS))
    needed, optional = _FORMS[term["form"]]
    check_keywords(term, ("form", *needed, *optional), f"{term['form']} parameter of {key},")
    if missing := [name for name in needed if name not in term]:
        raise ValueError(f"the {term['form']} potential of {key} needs {', '.join(missing)}")
    checked = dict(term)
    for name in term.keys() - {"form", "function"}:
        shape = (np.size(term["r"]),) if name in ("r", "energy") else ()
        checked[name] = (
            finite_array(f"{name} of {key}", np.atleast_1d(term[name]), shape or (1,))
            .reshape(shape)
            .tolist()
        )
    for name in term.keys() & {"rho", "inner"}:
        positive(f"{name} of {key}", checked[name])
    if "r" in term and (len(checked["r"]) < 4 or np.diff(checked["r"]).min() <= 0):
        raise ValueError(f"the table of {key} needs four or more distances r, in rising order")
    if not callable(term.get("function", len)):
        raise TypeError(
            f"the function of {key} must take an array of distances and return the energies"
        )
    return checked
