"""Short-range potentials by pair of types: NBFIX, Buckingham, or any other curve."""

import functools
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rbsog.interactions.lennard_jones import check_modifier
from rbsog.runtime.checks import boolean, check_choice, finite_array
from rbsog.runtime.memory import Array

SWITCH_FORMS = ("potential", "charmm", "force")
CLOSEST = 0.01  # angstrom: atoms that are closer than this overlap
MOST_TYPES = 10_000  # each matrix then takes 800 MB

Curve = Callable[[Array], Array]
Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")


@dataclass(frozen=True, eq=False, init=False)
class PairPotentials:
    """c12 / r^12 - c6 / r^6 + curve(r) between atoms within the cutoff, in eV and angstrom.

    types
        An integer from 0 for each atom.
    c12, c6
        Symmetric matrices, with a row for each type.
    curves
        For pairs of types (a, b), in either order, a function from an array of distances to the
        energies. It becomes a table whose error follows the tolerance, and may be piecewise.
    breaks
        For pairs of types, the distances at which the pieces meet. Up to 32 more are found for each.
    inner
        Where the table starts: one distance, or a matrix. Closer atoms are an error. A curve that
        plunges behind a barrier, as Buckingham's does, starts at the top of curve plus Coulomb term.
    cutoffs
        Where pairs end, if that is short of the engine's cutoff: one distance, or a matrix. The switch,
        shift and tail act there.
    switch, switch_form
        From this distance on, take the energy to zero at the cutoff: by a quintic ("potential"), by
        CHARMM's cubic in r^2 ("charmm"), or by Steinbach and Brooks's switch of the "force".
    shift, tail
        As for `LennardJones`. A matrix says which pairs are shifted.
    dispersion
        Sum -C / r^6 over the lattice beyond the cutoff. With True, C is the geometric mean of the
        types' own c6, as in LJPME. A matrix gives C for each pair, and takes up to a mesh per type.
    names
        Of the types, for messages.

    Tables are built from it once, so its arrays and mappings are read-only. To change a parameter, make
    a new one and pass that to `Engine.set_interactions`.
    """

    types: Array
    c12: Array
    c6: Array
    curves: Mapping[tuple[int, int], Curve]
    inner: Array
    switch: float | None
    switch_form: str
    shift: bool | Array
    tail: bool | Array
    dispersion: bool | Array
    names: tuple[str, ...]
    cutoffs: Array | None
    breaks: Mapping[tuple[int, int], tuple[float, ...]]

    def __init__(
        self,
        types: ArrayLike,
        *,
        c12: ArrayLike | None = None,
        c6: ArrayLike | None = None,
        curves: Mapping[tuple[int, int], Curve] | None = None,
        breaks: Mapping[tuple[int, int], ArrayLike] | None = None,
        inner: ArrayLike = CLOSEST,
        cutoffs: ArrayLike | None = None,
        switch: float | None = None,
        switch_form: str = "potential",
        shift: bool | ArrayLike = False,
        tail: bool | ArrayLike = False,
        dispersion: bool | ArrayLike = False,
        names: tuple[str, ...] | list[str] | None = None,
    ) -> None:
        kinds, by_pair = _check_types(types), _check_curves({} if curves is None else curves)
        by_type: tuple[Any, ...] = c12, c6, inner, cutoffs, shift, dispersion, names
        matrices = [each for each in by_type if np.ndim(each)]
        used = 1 + max(int(kinds.max(initial=0)), max((b for _, b in by_pair), default=0))
        count = len(matrices[0]) if matrices else used
        if used > count:
            raise ValueError(
                f"there is a type {used - 1}, but parameters only for 0 to {count - 1}"
            )
        if count > MOST_TYPES:
            raise ValueError(
                f"there are {count} types, and the limit is {MOST_TYPES}. Number the types from 0 "
                "without gaps, or use LennardJones, which takes parameters for each atom."
            )
        check_choice("switch_form", switch_form, SWITCH_FORMS)
        if switch_form != "potential" and switch is None:
            raise ValueError(f"switch_form={switch_form!r} needs the distance `switch`")
        if switch_form == "force" and by_pair:
            raise ValueError(
                "the force switch is defined for c12 and c6 only: build it into the curves"
            )
        lattice = (
            _matrix("dispersion", dispersion, count)
            if np.ndim(dispersion)
            else boolean("dispersion", dispersion)
        )
        shifts = _check_shift(shift, count)
        modifier = check_modifier(switch, np.any(shifts), tail, lattice is not False, len(kinds))
        self._freeze(
            modifier,
            shift=shifts,
            cutoffs=None if cutoffs is None else _check_cutoffs(cutoffs, count, switch or 0),
            breaks=_check_breaks({} if breaks is None else breaks, by_pair),
            types=kinds,
            c12=_matrix("c12", 0 if c12 is None else c12, count),
            c6=_matrix("c6", 0 if c6 is None else c6, count),
            curves=by_pair,
            inner=np.maximum(CLOSEST, _matrix("inner", inner, count)),
            switch_form=switch_form,
            dispersion=lattice,
            names=tuple(map(str, range(count) if names is None else names)),
        )
        if len(self.names) != count:
            raise ValueError(f"there are {count} types and {len(self.names)} names: give one each")
        if lattice is True and not (self.c6.diagonal().min() >= 0 and self.c6.diagonal().any()):
            raise ValueError(
                "dispersion=True takes the roots of the types' own c6, which must be positive: "
                "give a matrix of C instead"
            )
        if lattice is True and self.ends_by_pair:
            raise ValueError(
                "dispersion=True needs one cutoff and shift for all pairs: give a matrix of C instead"
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"curves": dict(self.curves), "breaks": dict(self.breaks)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Keywords that are newer than a pickle take their defaults."""
        self._freeze({"cutoffs": None, "breaks": {}} | state)

    def _freeze(self, fields: dict[str, Any], **more: Any) -> None:
        """Set the fields, read-only. The arrays must be our own copies."""
        for name, value in (fields | more).items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            vars(self)[name] = MappingProxyType(value) if isinstance(value, dict) else value

    @property
    def ends_by_pair(self) -> bool:
        return self.cutoffs is not None or isinstance(self.shift, np.ndarray)

    def cutoff_of(self, a: int, b: int, longest: float) -> float:
        """Of two types, in an engine with the cutoff `longest`."""
        own = longest if self.cutoffs is None else float(self.cutoffs[a, b])
        return own if own < longest * (1 - 1e-9) else longest

    def shifts(self, a: int, b: int) -> bool:
        return bool(self.shift[a, b] if isinstance(self.shift, np.ndarray) else self.shift)

    def for_atoms(self, types: ArrayLike, tail: bool | ArrayLike | None = None) -> "PairPotentials":
        """The same potentials for other atoms. Their tables are not built again."""
        other, kinds = object.__new__(type(self)), _check_types(types)
        if kinds.max(initial=0) >= len(self.c6):
            raise ValueError(
                f"there is a type {kinds.max()}, but parameters only for 0 to {len(self.c6) - 1}"
            )
        tail = self.tail if tail is None else tail
        modifier = check_modifier(
            self.switch, False, tail, self.dispersion is not False, len(kinds)
        )
        other._freeze(vars(self), types=kinds, tail=modifier["tail"])
        return other

    def energy(self, a: int, b: int, r: Array) -> Array:
        """Of two types at these distances, before any cutoff, switch or shift."""
        energies = (self.c12[a, b] / r**6 - self.c6[a, b]) / r**6
        if curve := self.curves.get((min(a, b), max(a, b))):
            with np.errstate(all="ignore"):
                values = np.asarray(curve(r.copy()))
            if values.dtype.kind not in "fiu" or values.shape not in (r.shape, ()):
                raise ValueError(
                    f"the curve of {self.pair_name(a, b)} must return a real energy for each distance"
                )
            energies = energies + values
        return energies

    def pair_name(self, a: int, b: int) -> str:
        return f"the types {self.names[a]} and {self.names[b]}"


def once_for_all_atoms(
    make: Callable[Concatenate[PairPotentials, Arguments], Made],
) -> Callable[Concatenate[PairPotentials, Arguments], Made]:
    """Keep what a function makes of the parameters, for as long as any `for_atoms` shares them."""
    made: dict[int, dict[Any, Made]] = {}

    @functools.wraps(make)
    def remembered(
        potentials: PairPotentials, /, *arguments: Arguments.args, **keywords: Arguments.kwargs
    ) -> Made:
        if (owner := id(potentials.c6)) not in made:
            made[owner] = {}
            weakref.finalize(potentials.c6, made.pop, owner, None)
        if (key := (*arguments, *keywords.items())) not in made[owner]:
            made[owner][key] = make(potentials, *arguments, **keywords)
        return made[owner][key]

    return remembered


def _check_types(types: ArrayLike) -> Array:
    whole = isinstance(types, np.ndarray) and types.dtype.kind == "i" and types.ndim == 1
    numbers = np.asarray(types) if whole else finite_array("types", types, (None,))
    kinds = numbers.astype(np.int64)
    if not (whole or (kinds == numbers).all()) or kinds.min(initial=0) < 0:
        raise ValueError("types must be integers from 0")
    return kinds


def _by_pair(name: str, given: Any, what: str) -> Iterator[tuple[tuple[int, int], Any]]:
    """The items of a mapping, with the lower type first."""
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must map pairs of types to {what}, not {given!r:.60}")
    for pair, value in given.items():
        if np.shape(pair) != (2,) or np.array(pair).dtype.kind not in "iu" or min(pair) < 0:
            raise TypeError(
                f"{name} must map pairs of types to {what}, and {pair!r} is no such pair"
            )
        yield (int(min(pair)), int(max(pair))), value


def _check_curves(curves: Mapping[tuple[int, int], Curve]) -> dict[tuple[int, int], Curve]:
    checked: dict[tuple[int, int], Curve] = {}
    for pair, curve in _by_pair("curves", curves, "functions"):
        if not callable(curve):
            raise TypeError(
                f"curves must map pairs of types to functions, not {pair!r} to {curve!r:.60}"
            )
        if checked.setdefault(pair, curve) is not curve:
            raise ValueError(f"the types {pair} have two curves: give one, in either order")
    return checked


def _check_breaks(
    breaks: Mapping[tuple[int, int], ArrayLike], curves: Mapping[tuple[int, int], Curve]
) -> dict[tuple[int, int], tuple[float, ...]]:
    checked: dict[tuple[int, int], tuple[float, ...]] = {}
    for pair, given in _by_pair("breaks", breaks, "distances"):
        distances = finite_array(f"breaks of {pair}", np.atleast_1d(given), (None,)).tolist()
        if distances and pair not in curves:
            raise ValueError(f"the types {pair} have breaks but no curve: add it, or drop them")
        checked[pair] = tuple(sorted({*checked.get(pair, ()), *distances}))
    return checked


def _check_cutoffs(cutoffs: ArrayLike, count: int, switch: float) -> Array:
    """Infinity stands for the engine's."""
    endless = np.equal(cutoffs, np.inf)
    matrix = _matrix("cutoffs", np.where(endless, 1e300, cutoffs), count)
    if matrix.min() <= switch:
        least = f"the switch, {switch:g} A" if switch else "zero"
        raise ValueError(f"cutoffs must exceed {least}, but one is {matrix.min():g} A")
    return np.where(endless, np.inf, matrix)


def _check_shift(shift: Any, count: int) -> bool | Array:
    """A matrix, only if the pairs differ."""
    if not np.ndim(shift):
        return boolean("shift", shift)
    if not np.isin(matrix := _matrix("shift", shift, count), (0, 1)).all():
        raise TypeError("shift must be True or False, or a matrix of those")
    return matrix == 1 if np.ptp(matrix) else bool(matrix.any())


def _matrix(name: str, values: Any, count: int) -> Array:
    shape = count, count
    matrix = finite_array(name, values if np.ndim(values) else np.full(shape, values), shape)
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise ValueError(f"{name} must be symmetric: give each pair of types one value")
    return (matrix + matrix.T) / 2
