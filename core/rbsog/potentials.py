"""Short-range potentials by pair of types: NBFIX, Buckingham, or any other curve."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbsog.lennard_jones import check_ending
from rbsog.runtime.checks import boolean, check_choice, finite_array
from rbsog.runtime.memory import Array

SWITCH_FORMS = ("potential", "charmm", "force")
CLOSEST = 0.01  # angstrom: atoms that are closer than this overlap

Curve = Callable[[Array], Array]


@dataclass(frozen=True, eq=False, init=False)
class PairPotentials:
    """c12 / r^12 - c6 / r^6 + curve(r) between atoms within the cutoff, in eV and angstrom.

    types
        An integer from 0 for each atom.
    c12, c6
        Symmetric matrices, with a row for each type.
    curves
        For pairs of types (a, b), in either order, a function from an array of distances to the
        energies. It becomes a table whose error follows the tolerance, so it must be smooth.
    inner
        Where the table starts: one distance, or a matrix. Closer atoms are an error. A curve that
        plunges behind a barrier, as Buckingham's does, starts at the top of that.
    switch, switch_form
        From this distance on, take the energy to zero at the cutoff: by a quintic ("potential"), by
        CHARMM's cubic in r^2 ("charmm"), or by Steinbach and Brooks's switch of the "force".
    shift, tail
        As for `LennardJones`.
    dispersion
        Sum -C / r^6 over the lattice beyond the cutoff. With True, C is the geometric mean of the
        types' own c6, as in LJPME. A matrix gives C for each pair, and takes up to a mesh per type.
    names
        Of the types, for messages.
    """

    types: Array
    c12: Array
    c6: Array
    curves: dict[tuple[int, int], Curve]
    inner: Array
    switch: float | None
    switch_form: str
    shift: bool
    tail: bool | Array
    dispersion: bool | Array
    names: tuple[str, ...]

    def __init__(
        self,
        types: ArrayLike,
        *,
        c12: ArrayLike | None = None,
        c6: ArrayLike | None = None,
        curves: Mapping[tuple[int, int], Curve] | None = None,
        inner: ArrayLike = CLOSEST,
        switch: float | None = None,
        switch_form: str = "potential",
        shift: bool = False,
        tail: bool | ArrayLike = False,
        dispersion: bool | ArrayLike = False,
        names: tuple[str, ...] | list[str] | None = None,
    ) -> None:
        kinds, by_pair = _check_types(types), _check_curves({} if curves is None else curves)
        by_type: tuple[Any, ...] = c12, c6, inner, dispersion, names
        matrices = [each for each in by_type if np.ndim(each)]
        used = 1 + max(int(kinds.max(initial=0)), max((b for _, b in by_pair), default=0))
        count = len(matrices[0]) if matrices else used
        if used > count:
            raise ValueError(
                f"there is a type {used - 1}, but parameters only for 0 to {count - 1}"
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
        vars(self).update(
            types=kinds,
            c12=_matrix("c12", 0 if c12 is None else c12, count),
            c6=_matrix("c6", 0 if c6 is None else c6, count),
            curves=by_pair,
            inner=np.maximum(CLOSEST, _matrix("inner", inner, count)),
            switch_form=switch_form,
            dispersion=lattice,
            names=tuple(map(str, range(count) if names is None else names)),
            **check_ending(switch, shift, tail, lattice is not False, len(kinds)),
        )
        if len(self.names) != count:
            raise ValueError(f"there are {count} types and {len(self.names)} names: give one each")
        if lattice is True and not (self.c6.diagonal().min() >= 0 and self.c6.diagonal().any()):
            raise ValueError(
                "dispersion=True takes the roots of the types' own c6, which must be positive: "
                "give a matrix of C instead"
            )

    def for_atoms(self, types: ArrayLike, tail: bool | ArrayLike | None = None) -> "PairPotentials":
        """The same potentials for other atoms. Their tables are not built again."""
        other, kinds = copy.copy(self), _check_types(types)
        if kinds.max(initial=0) >= len(self.c6):
            raise ValueError(
                f"there is a type {kinds.max()}, but parameters only for 0 to {len(self.c6) - 1}"
            )
        tail = self.tail if tail is None else tail
        ending = check_ending(
            self.switch, self.shift, tail, self.dispersion is not False, len(kinds)
        )
        vars(other).update(ending, types=kinds)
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


def _check_types(types: ArrayLike) -> Array:
    numbers = finite_array("types", types, (None,))
    kinds = numbers.astype(np.int64)
    if (kinds != numbers).any() or kinds.min(initial=0) < 0:
        raise ValueError("types must be integers from 0")
    return kinds


def _check_curves(curves: Mapping[tuple[int, int], Curve]) -> dict[tuple[int, int], Curve]:
    if not isinstance(curves, Mapping):
        raise TypeError(f"curves must map pairs of types to functions, not {curves!r:.60}")
    checked: dict[tuple[int, int], Curve] = {}
    for pair, curve in curves.items():
        if (
            np.shape(pair) != (2,)
            or np.array(pair).dtype.kind not in "iu"
            or min(pair) < 0
            or not callable(curve)
        ):
            raise TypeError(
                f"curves must map pairs of types to functions, not {pair!r} to {curve!r:.60}"
            )
        if checked.setdefault((int(min(pair)), int(max(pair))), curve) is not curve:
            raise ValueError(f"the types {pair} have two curves: give one, in either order")
    return checked


def _matrix(name: str, values: Any, count: int) -> Array:
    shape = count, count
    matrix = finite_array(name, values if np.ndim(values) else np.full(shape, values), shape)
    if not np.allclose(matrix, matrix.T, rtol=1e-9, atol=0):
        raise ValueError(f"{name} must be symmetric: give each pair of types one value")
    return (matrix + matrix.T) / 2
