"""Pair potentials as papers print them: sums of named forms, each over its own range.

A term is a dict of plain values, so that a host can store it: its "form", that form's parameters,
and optionally its own "start", "cutoff" and "shift".
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rbsog.interactions.breaks import ASIDE, find_breaks
from rbsog.interactions.modifiers import Curve
from rbsog.interactions.potentials import CLOSEST, PairPotentials
from rbsog.runtime.checks import boolean, check_choice, check_keywords, finite_array, positive
from rbsog.runtime.memory import Array

PrintedTerm = dict[str, Any]

# The parameters that each form needs, and those that it may have.
_FORMS = {
    "lennard-jones": (("sigma", "epsilon"), ()),
    "buckingham": (("A", "rho"), ("C",)),
    "born-mayer-huggins": (("A", "rho", "sigma"), ("C", "D")),
    "morse": (("D", "alpha", "r0"), ()),
    "power": (("A", "n"), ()),
    "polynomial": (("coefficients",), ()),
    "function": (("function",), ("inner", "C", "breaks")),
    "table": (("r", "energy"), ("C",)),
}
_RANGE = ("start", "cutoff", "shift")
_LISTS = ("coefficients", "breaks", "r", "energy")
_HUGE = 1e20  # eV


def checked_term(pair: str, given: Any) -> PrintedTerm:
    """A user's term, which is a dict or a function, as a checked dict of plain values.

    `pair` names it in messages.
    """
    term = {"form": "function", "function": given} if callable(given) else given
    if not isinstance(term, Mapping):
        raise TypeError(
            f'the potential of {pair} must be a dict with a "form", a function, a list of those, '
            "or None"
        )
    check_choice(f'the "form" of {pair}', term.get("form"), tuple(_FORMS))
    needed, optional = _FORMS[term["form"]]
    known = "form", *needed, *optional, *_RANGE
    check_keywords(term, known, f"{term['form']} parameter of {pair},")
    if missing := [name for name in needed if name not in term]:
        raise ValueError(f"the {term['form']} potential of {pair} needs {', '.join(missing)}")
    checked = {name: _checked_value(name, value, pair) for name, value in term.items()}
    if checked.get("start", 0) >= checked.get("cutoff", math.inf):
        raise ValueError(f'a term of {pair} has no range: its "start" must be under its "cutoff"')
    if "r" in term:
        gaps = np.diff(finite_array(f"r of {pair}", checked["r"], (len(checked["energy"]),)))
        if len(gaps) < 3 or gaps.min() < 0 or not np.convolve(gaps, [1, 1]).all():
            raise ValueError(
                f"the table of {pair} needs four or more distances r, in rising order. One that is "
                "given twice marks a break."
            )
    return checked


def _checked_value(name: str, value: Any, pair: str) -> Any:
    label = f"{name} of {pair}"
    if name == "function" and not callable(value):
        raise TypeError(f"the {label} must take an array of distances and return the energies")
    if name in ("form", "function"):
        return value
    if name == "shift":
        return boolean(label, value)
    if name in _LISTS:
        return finite_array(label, np.atleast_1d(value), (None,)).tolist()
    number = finite_array(label, np.atleast_1d(value), (1,)).item()
    return positive(label, number) if name in ("rho", "inner", "cutoff") else number


def potentials_from(
    names: Sequence[str],
    terms: Mapping[tuple[int, int], Sequence[PrintedTerm]],
    *,
    cutoff: float,
    switch: float | None,
    shift: bool,
    tail: bool,
    dispersion: bool,
) -> PairPotentials:
    """The `PairPotentials` of printed terms, for one atom of each of the types with these `names`.

    The keywords apply where a pair's terms do not say otherwise.
    """
    c12, c6, far, inner, cutoffs, shifts = matrices = np.zeros((6, len(names), len(names)))
    curves, breaks = {}, {}
    for (a, b), listed in terms.items():
        pair = _Pair(f"{names[a]}-{names[b]}", listed, cutoff, switch or 0, shift, dispersion)
        matrices[:, a, b] = matrices[:, b, a] = pair.numbers
        if pair.curves:
            curves[a, b], breaks[a, b] = functools.partial(_summed, pair.curves), pair.breaks
    return PairPotentials(
        range(len(names)),
        c12=c12,
        c6=c6,
        curves=curves,
        breaks=breaks,
        inner=inner,
        cutoffs=cutoffs if cutoffs.min() < cutoff else None,
        switch=switch,
        shift=shifts,
        tail=tail,
        dispersion=far if dispersion else False,
        names=list(names),
    )


class _Pair:
    """The terms of one pair of types, added up into C12, C6 and curves.

    Those that reach farthest end the pair, where the engine shifts it and adds its tail. Any other
    term is cut off within its own curve.
    """

    def __init__(
        self,
        name: str,
        terms: Sequence[PrintedTerm],
        cutoff: float,
        switch: float,
        shift: bool,
        dispersion: bool,
    ) -> None:
        if (asked := max((t.get("cutoff", 0) for t in terms), default=0)) > cutoff * (1 + 1e-9):
            raise ValueError(
                f"a term of {name} ends at {asked:g} A, beyond the cutoff of {cutoff:g} A: pass "
                f"cutoff={asked:g}"
            )
        stops = [min(cutoff, _stop(term, term.get("shift", shift))) for term in terms]
        last = max(stops, default=cutoff)
        end = last if last > switch else cutoff
        shifts = {
            t["shift"] for t, stop in zip(terms, stops, strict=True) if stop == end and "shift" in t
        }
        if len(shifts) > 1:
            raise ValueError(f'the terms of {name} that end together must agree in their "shift"')

        self.curves: list[Curve] = []
        self.breaks: list[float] = []
        powers, inner = np.zeros(3), 0.0
        for term, stop in zip(terms, stops, strict=True):
            form, start = _form_of(term, cutoff), term.get("start", 0.0)
            if stop == end and dispersion and form.far is None:
                raise ValueError(
                    f'the dispersion sum must know how the {term["form"]} of {name} ends: give its "C" '
                    "of -C / r^6, even if that is zero"
                )
            if start or stop < end:
                shifted = stop < end and term.get("shift", shift and stop == last)
                form = form.within(start, stop if stop < end else math.inf, shifted)
            powers += form.c12, form.c6, form.far or 0
            self.curves += [form.curve] if form.curve else []
            self.breaks += form.breaks
            inner = max(inner, form.inner)
        self.numbers = *powers, inner, end, shifts.pop() if shifts else shift


def _stop(term: PrintedTerm, shifted: bool) -> float:
    """Where a term ends, in angstrom, or infinity.

    A table that ends early is shifted there. Unshifted, it is a curve that jumps to zero.
    """
    return min(term.get("cutoff", math.inf), term["r"][-1] if shifted and "r" in term else math.inf)


class _Form(NamedTuple):
    """c12 / r^12 - c6 / r^6 + curve(r), which ends as -far / r^6 if that is known."""

    curve: Curve | None
    c12: float = 0.0
    c6: float = 0.0
    far: float | None = 0.0
    inner: float = 0.0
    breaks: Sequence[float] = ()

    def energy(self, r: Array) -> Array:
        return (self.c12 / r**6 - self.c6) / r**6 + (self.curve(r) if self.curve else 0)

    def within(self, start: float, stop: float, shifted: bool) -> "_Form":
        edge = self.energy(np.array([stop * (1 - ASIDE)])) if shifted else 0.0

        def curve(r: Array) -> Array:
            energies, inside = np.zeros_like(r), (r >= start) & (r < stop)
            if inside.any():
                energies[inside] = self.energy(r[inside]) - edge
            return energies

        breaks = [r for r in (start, *self.breaks, stop) if start <= r <= stop and r < math.inf]
        far = self.far if stop == math.inf else 0.0
        return _Form(curve, 0.0, 0.0, far, self.inner * (self.inner > start), breaks)


def _form_of(term: PrintedTerm, cutoff: float) -> _Form:
    c6 = term.get("C", 0.0)
    match term["form"]:
        case "lennard-jones":
            c6 = 4 * term["epsilon"] * term["sigma"] ** 6
            return _Form(None, c6 * term["sigma"] ** 6, c6, c6)
        case "buckingham" | "born-mayer-huggins":
            size, c8 = term.get("sigma", 0.0), term.get("D", 0.0)
            return _Form(
                lambda r: term["A"] * np.exp((size - r) / term["rho"]) + c8 / r**8, 0, c6, c6
            )
        case "morse":
            return _Form(
                lambda r: term["D"] * (np.expm1(term["alpha"] * (term["r0"] - r)) ** 2 - 1)
            )
        case "power":
            return _Form(lambda r: term["A"] / r ** term["n"], far=-term["A"] * (term["n"] == 6))
        case "polynomial":
            return _Form(np.polynomial.Polynomial(term["coefficients"] or [0]))
        case "function":
            inner, breaks = term.get("inner", 0.0), term.get("breaks", ())
            return _Form(term["function"], far=term.get("C"), inner=inner, breaks=breaks)
    return _interpolated(np.array(term["r"]), np.array(term["energy"]), cutoff)._replace(
        far=term.get("C")
    )


def _interpolated(r: Array, energies: Array, cutoff: float) -> _Form:
    """A table of energies as a cubic spline from each break to the next.

    A table that ends early, or at zero, is zero from there on. Beyond any other, nothing is known.
    """
    from scipy.interpolate import CubicSpline  # slow to import

    beyond = 0.0 if r[-1] < cutoff or not energies[-1] else np.nan
    needed = max(2, len(np.trim_zeros(energies, "b")) + 1)  # a spline would ring along the zeros
    cuts = np.flatnonzero(np.diff(r[:needed]) == 0) + 1
    pieces = zip(np.split(r[:needed], cuts), np.split(energies[:needed], cuts), strict=True)
    splines = [CubicSpline(x, y) for x, y in pieces if len(x) > 1]
    ends = [spline.x[-1] for spline in splines]

    def curve(r: Array) -> Array:
        piece = np.searchsorted(ends, r * (1 - ASIDE / 10))
        return np.piecewise(r, [piece == n for n in range(len(splines))], [*splines, beyond])

    return _Form(curve, inner=r[0], breaks=ends[:-1] if np.isnan(beyond) else ends)


def _summed(curves: list[Curve], r: Array) -> Array:
    return functools.reduce(np.add, (curve(r) for curve in curves))


def as_table(term: PrintedTerm, cutoff: float, tolerance: float, tail: bool) -> PrintedTerm:
    """A function as a table that is finer than the tolerance needs, and that keeps its breaks."""
    if term["form"] != "function":
        return term

    def curve(r: Array) -> Array:
        with np.errstate(all="ignore"):
            return term["function"](r.copy()) + 0 * r

    def grid(low: float, high: float) -> Array:
        steps = math.log(high / low) / (tolerance / 200) ** (1 / 3)
        return np.geomspace(low, high, max(4, math.ceil(steps)))

    # The tail's integral samples a curve out to thousands of cutoffs.
    r = grid(
        max(term.get("inner", CLOSEST), term.get("start", 0)), cutoff * (4000 if tail else 1.01)
    )
    if "cutoff" in term and not (abs(curve(r[r > term["cutoff"]])) < _HUGE).all():
        r = grid(r[0], term["cutoff"])
    unsound = np.flatnonzero(~(abs(curve(r)) < _HUGE))
    low, high = r[min(unsound.max(initial=-1) + 1, len(r) - 2)], r[-1]
    edges = [low, *find_breaks(curve, low, high, tolerance, term.get("breaks", ())), high]
    pieces = [grid(a, b) for a, b in itertools.pairwise(edges)]
    energies = [curve(r.clip(r[0] * (1 + ASIDE), r[-1] * (1 - ASIDE))) for r in pieces]
    table = {
        "form": "table",
        "r": np.hstack(pieces).tolist(),
        "energy": np.hstack(energies).tolist(),
    }
    return table | {name: term[name] for name in ("C", *_RANGE) if name in term}
