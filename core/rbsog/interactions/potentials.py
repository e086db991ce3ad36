"""Short-range potentials by pair of types: NBFIX, Buckingham, or any other curve."""

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rbsog.interactions.modifiers import SWITCH_FORMS, Curve, TruncatedCurve
from rbsog.interactions.tail import tail_integrand, twelve_six_tails
from rbsog.interactions.term import PairTerm, check_modifier
from rbsog.runtime.checks import boolean, check_choice, finite_array
from rbsog.runtime.communicator import Communicator
from rbsog.runtime.memory import Array
from rbsog.settings import Settings

CLOSEST = 0.01  # angstrom: atoms that are closer than this overlap
MOST_TYPES = 10_000  # each matrix then takes 800 MB

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made")


def once_for_all_atoms(
    make: Callable[Concatenate["PairPotentials", Arguments], Made],
) -> Callable[Concatenate["PairPotentials", Arguments], Made]:
    """Cache a function of potentials' parameters, for as long as any `for_atoms` copy shares them."""
    made: dict[int, dict[Any, Made]] = {}

    @functools.wraps(make)
    def remembered(
        potentials: "PairPotentials", /, *arguments: Arguments.args, **keywords: Arguments.kwargs
    ) -> Made:
        if (owner := id(potentials.c6)) not in made:
            made[owner] = {}
            weakref.finalize(potentials.c6, made.pop, owner, None)
        if (key := (*arguments, *keywords.items())) not in made[owner]:
            made[owner][key] = make(potentials, *arguments, **keywords)
        return made[owner][key]

    return remembered


@dataclass(frozen=True, eq=False, init=False)
class PairPotentials(PairTerm):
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
        """Whether the pairs of types differ in their cutoff or their shift."""
        return self.cutoffs is not None or isinstance(self.shift, np.ndarray)

    def cutoff_of(self, a: int, b: int, longest: float) -> float:
        """The cutoff of two types in angstrom, in an engine whose own is `longest`."""
        own = longest if self.cutoffs is None else float(self.cutoffs[a, b])
        return own if own < longest * (1 - 1e-9) else longest

    def truncated(self, a: int, b: int, longest: float) -> TruncatedCurve:
        """The curve of two types with its cutoff modifier, in an engine whose cutoff is `longest`."""
        shift = bool(self.shift[a, b] if isinstance(self.shift, np.ndarray) else self.shift)
        ending = self.cutoff_of(a, b, longest), self.switch, self.switch_form, shift
        powers, breaks = (self.c12[a, b], self.c6[a, b]), self.breaks.get((a, b), ())
        return TruncatedCurve(functools.partial(self.energy, a, b), *ending, powers, breaks)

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
        """The energy of two types at these distances, before any cutoff, switch or shift."""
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

    def active_atoms(self) -> Array:
        return self._active_types()[self.types]

    @once_for_all_atoms
    def _active_types(self) -> Array:
        active = np.abs((self.c12, self.c6, self.dispersion_matrix())).sum(axis=(0, 1)) > 0
        active[np.array(list(self.curves), int).ravel()] = True
        return active

    def dispersion_matrix(self) -> Array:
        """C of the lattice sum of -C / r^6, (types, types), in eV angstrom^6."""
        if isinstance(self.dispersion, np.ndarray):
            return self.dispersion
        roots = np.sqrt(self.dispersion * self.c6.diagonal())
        return np.outer(roots, roots)

    def dispersion_strengths(self) -> list[tuple[float, Array]]:
        if not isinstance(self.dispersion, np.ndarray):
            return [(1.0, np.sqrt(self.c6.diagonal())[self.types])] if self.dispersion else []
        values, axes = np.linalg.eigh(self.dispersion)
        kept = np.flatnonzero(abs(values) > 1e-12 * abs(values).max())
        return [(np.sign(values[n]), np.sqrt(abs(values[n])) * axes[self.types, n]) for n in kept]

    def tail_shares(self, cutoff: float, comm: Communicator) -> Array:
        counts = comm.sum(np.bincount(self.types, minlength=len(self.c6)).astype(float))
        return (self.tails_by_type(cutoff) @ counts)[self.types]

    @once_for_all_atoms
    def tails_by_type(self, cutoff: float) -> Array:
        """An ordered pair's share of (tail energy x volume), (types, types), in eV angstrom^3."""
        if len(self.c6) > 2 and not (self.curves or self.ends_by_pair):
            units = twelve_six_tails(cutoff, self.switch, self.switch_form, bool(self.shift))
            return units[0] * self.c12 + units[1] * self.c6
        tails = np.empty(self.c6.shape)
        for a, b in itertools.combinations_with_replacement(range(len(tails)), 2):
            r, parts = tail_integrand(self.truncated(a, b, cutoff))
            if not abs(parts[r.argmax()]) <= 1e-3 * abs(parts).sum():
                raise ValueError(
                    f"the curve of {self.pair_name(a, b)} is not finite beyond the cutoff, or falls "
                    "too slowly for a tail correction: drop tail"
                )
            tails[a, b] = tails[b, a] = 2 * math.pi * parts.sum()
        return tails

    def columns(self) -> list[Array]:
        return [self.types]

    def with_columns(self, columns: Iterator[Array], tail: bool | Array) -> "PairPotentials":
        return self.for_atoms(next(columns), tail)

    def shared_parameters(self) -> list[Any]:
        samples = [self.energy(*pair, np.array([2.5, 4.0])) for pair in sorted(self.curves)]
        arrays = [each for each in (self.c12, self.c6, self.cutoffs, *samples) if each is not None]
        return [sorted(self.breaks.items()), *(each.tobytes() for each in arrays)]

    def features(self) -> list[str]:
        form = f"{'tables' if self.curves else 'C12 and C6'} for {len(self.c6)} types"
        return [form] if self.cutoffs is None else [form, "cutoffs by pair"]

    def check_count(self, atoms: int) -> None:
        if len(self.types) != atoms:
            raise ValueError(
                f"there are {len(self.types)} types and positions for {atoms} atoms: "
                "give one type per atom"
            )

    def check(self, settings: Settings) -> None:
        if (ends := self.cutoffs) is not None:
            for a, b in np.argwhere(np.isfinite(ends) & (ends > settings.cutoff * (1 + 1e-9))):
                raise ValueError(
                    f"{self.pair_name(a, b)} end at {ends[a, b]:g} A, beyond the cutoff of "
                    f"{settings.cutoff:g} A: raise cutoff to the longest of the pairs'"
                )
        super().check(settings)


def _check_types(types: ArrayLike) -> Array:
    whole = isinstance(types, np.ndarray) and types.dtype.kind == "i" and types.ndim == 1
    numbers = np.asarray(types) if whole else finite_array("types", types, (None,))
    kinds = numbers.astype(np.int64)
    if not (whole or (kinds == numbers).all()) or kinds.min(initial=0) < 0:
        raise ValueError("types must be integers from 0")
    return kinds


def _by_pair(name: str, given: Any, what: str) -> Iterator[tuple[tuple[int, int], Any]]:
    """The items of a mapping from pairs of types, each with its lower type first."""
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
    """The cutoffs as a (types, types) matrix, in which infinity stands for the engine's."""
    endless = np.equal(cutoffs, np.inf)
    matrix = _matrix("cutoffs", np.where(endless, 1e300, cutoffs), count)
    if matrix.min() <= switch:
        least = f"the switch, {switch:g} A" if switch else "zero"
        raise ValueError(f"cutoffs must exceed {least}, but one is {matrix.min():g} A")
    return np.where(endless, np.inf, matrix)


def _check_shift(shift: Any, count: int) -> bool | Array:
    """The shift as one flag, or as a (types, types) matrix of flags if the pairs differ."""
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
