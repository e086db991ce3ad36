"""Formulas as the engine's `PairPotentials`: C12 and C6 where they have that form, or else curves."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsog.interactions.formulas.features import check_resolved, grid_to
from rbsog.interactions.formulas.interpreter import Constants, Interpreter, of_pairs
from rbsog.interactions.formulas.pair_formula import PairFormula
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.recognition import fit_twelve_six
from rbsog.runtime.memory import Array

MOST_TYPES = 128
_KINDS_AT_ONCE = 128
_DIGITS = 6  # to which a curve must be Lennard-Jones's: formulas have rounded constants


@dataclass(frozen=True, eq=False)
class _SummedCurve:
    """The sum of some formulas for one pair of types. Beyond the distance `last` it is constant."""

    parts: list[tuple[Interpreter, Constants]]
    last: float

    def __call__(self, r: Array) -> Array:
        within = np.minimum(r, self.last)
        return np.sum([program.energy(constants, within) for program, constants in self.parts], 0)


def tabulate(
    terms: Sequence[PairFormula],
    values: Mapping[str, float],
    tolerance: float,
    lattice: bool = False,
    masks: Sequence[Array] | None = None,
) -> PairPotentials:
    """The sum of some formulas, at these `values` of their shared variables, for an `Engine`.

    A ValueError gives the reason why tables cannot hold it. The terms share a cutoff and a switch,
    and the engine needs their exclusions too. With `lattice` they must be of the 12-6 form, and their
    attraction is summed over the lattice in place of any switch. `masks` say which kinds of each term
    are taken, if not all.
    """
    cutoff, switch = terms[0].cutoff, terms[0].switch
    masks = masks or [np.ones(term.kinds.shape[1], bool) for term in terms]
    types, firsts, kinds = _joint_types(terms, masks)
    pairs = np.array(np.triu_indices(len(firsts)))
    grid = grid_to(cutoff * (1 - 1e-9))  # a formula may have its own step at the cutoff
    parts = [
        (term.program, term.constants(values), own[*pairs])
        for term, own in zip(terms, kinds, strict=True)
    ]
    for program, constants, own in parts:
        used = np.unique(own[own >= 0])
        for start in range(0, len(used), _KINDS_AT_ONCE):
            some = of_pairs(constants, used[start : start + _KINDS_AT_ONCE])
            check_resolved(program, some, grid, tolerance)

    def sample(rows: Array, r: Array) -> Array:
        energies = np.zeros((len(rows), len(r)))
        for program, constants, own in parts:
            felt = own[rows] >= 0
            energies[felt] += program.energy(of_pairs(constants, own[rows][felt, None]), r)
        return energies

    def matrix(by_pair: Any) -> Array:
        full = np.empty((len(firsts), len(firsts)))
        full[*pairs] = full[*pairs[::-1]] = by_pair
        return full

    names = [f"of particle {first}" for first in firsts]
    fit = fit_twelve_six(sample, pairs.shape[1], grid, cutoff, _DIGITS)
    if fit and not (switch and fit[2]):
        c12, c6, modifier = fit
        modifier = {"shift": True, "dispersion": True} if lattice and c6.any() else modifier
        modifier = modifier or {"switch": switch}
        return PairPotentials(types, c12=matrix(c12), c6=matrix(c6), names=names, **modifier)
    if lattice:
        raise ValueError("it is not of the 12-6 form")
    curves, inner = {}, np.zeros(pairs.shape[1])
    for n, (a, b) in enumerate(pairs.T.tolist()):
        if felt := [(p, of_pairs(c, own[n])) for p, c, own in parts if own[n] >= 0]:
            curves[a, b] = _SummedCurve(felt, grid[-1])
            inner[n] = _first_finite(grid, curves[a, b](grid))
    return PairPotentials(types, curves=curves, inner=matrix(inner), switch=switch, names=names)


def _joint_types(
    terms: Sequence[PairFormula], masks: Sequence[Array]
) -> tuple[Array, Array, list[Array]]:
    """Each atom's type, each type's first atom, and each term's marked kind for two types, or -1."""
    kinds = list(map(PairFormula.among, terms, masks))
    labels = [
        np.where(own.max(axis=0)[term.types] >= 0, term.types, -1)
        for term, own in zip(terms, kinds, strict=True)
    ]
    _, firsts, types = np.unique(labels, axis=1, return_index=True, return_inverse=True)
    if len(firsts) > MOST_TYPES:
        raise ValueError(f"it has {len(firsts)} types of particle, and the limit is {MOST_TYPES}")
    among = [np.ix_(term.types[firsts], term.types[firsts]) for term in terms]
    return types.ravel(), firsts, [own[each] for own, each in zip(kinds, among, strict=True)]


def _first_finite(grid: Array, energies: Array) -> float:
    """The distance from which a curve no longer overflows, or zero if it never does."""
    overflowing = np.flatnonzero(~(abs(energies) < 1e60))
    if not len(overflowing):
        return 0.0
    if grid[overflowing[-1]] > grid[-1] / 2:
        raise ValueError("its energy is not finite")
    return math.nextafter(grid[overflowing[-1] + 1], math.inf)
