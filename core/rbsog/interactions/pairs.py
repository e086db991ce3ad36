"""Pairs of atoms that do not interact as the rest do: exclusions and scaled 1-4 pairs."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rbsog.interactions.lennard_jones import LennardJones
from rbsog.runtime.checks import boolean, finite_array, index_pairs, one_or_each
from rbsog.runtime.memory import Array

# The columns of PairTable.terms. The last scales the pair's `PairPotentials`.
COULOMB_SCALE, CHARGE_PRODUCT, SIGMA, EPSILON, SCALE = range(5)
TERM_NAMES = ("coulomb", "lennard_jones", "charge_product", "sigma", "epsilon")  # of SpecialPairs


@dataclass(frozen=True, eq=False, init=False)
class SpecialPairs:
    """Pairs whose nearest images lose their normal interaction and get this one, with no cutoff:

        (coulomb q_i q_j + charge_product) / r + lennard_jones LJ_ij(r) + LJ(r; sigma, epsilon)

    Each parameter is one number or one per pair, in e^2, angstrom and eV. A pair takes either a
    scale factor `lennard_jones` or its own `epsilon`. With ``periodic=False`` r is the plain
    difference of the positions as given. `lennard_jones` also scales the pair's `PairPotentials`,
    which keep their cutoff, switch and shift, as in LAMMPS.

    In a molecule longer than half the cell, the nearest image may belong to a neighbour. Then give
    `separations`, (n, 3): roughly the vector from each pair's first atom to its second. The image
    nearest to that is taken.
    """

    pairs: Array
    coulomb: Array
    lennard_jones: Array
    charge_product: Array
    sigma: Array
    epsilon: Array
    periodic: bool
    separations: Array | None = None

    def __init__(
        self,
        pairs: ArrayLike,
        *,
        coulomb: ArrayLike = 0.0,
        lennard_jones: ArrayLike = 0.0,
        charge_product: ArrayLike = 0.0,
        sigma: ArrayLike = 0.0,
        epsilon: ArrayLike = 0.0,
        periodic: bool = True,
        separations: ArrayLike | None = None,
    ) -> None:
        indices = index_pairs("special pairs", pairs)
        terms = dict(
            zip(TERM_NAMES, (coulomb, lennard_jones, charge_product, sigma, epsilon), strict=True)
        )
        each = {name: one_or_each(name, value, len(indices)) for name, value in terms.items()}
        vars(self).update(each, pairs=indices, periodic=boolean("periodic", periodic))
        if separations is not None:
            if not self.periodic:
                raise ValueError("separations choose a periodic image: drop them or periodic=False")
            vectors = finite_array("separations", separations, (len(indices), 3))
            turned = np.reshape(pairs, (-1, 2))[:, :1] != indices[:, :1]
            vars(self)["separations"] = np.where(turned, -vectors, vectors)
        if (self.lennard_jones * self.epsilon).any():
            raise ValueError("give a pair either a lennard_jones scale or an epsilon, not both")
        if not np.diff(np.sort(pair_keys(indices))).all():
            raise ValueError("a special pair is listed twice: list each once, in either order")

    def in_order(self) -> "SpecialPairs":
        """A copy, sorted by the pairs' indices."""
        order, copy = np.argsort(pair_keys(self.pairs), kind="stable"), object.__new__(SpecialPairs)
        for name, value in vars(self).items():
            vars(copy)[name] = value.take(order, axis=0) if isinstance(value, np.ndarray) else value
        return copy

    def terms(self) -> Array:
        """A row for each pair: the parameters in the order of TERM_NAMES, then the separation."""
        vectors = np.zeros((len(self.pairs), 3)) if self.separations is None else self.separations
        return np.column_stack([*(getattr(self, name) for name in TERM_NAMES), vectors])

    def table(self, lennard_jones: LennardJones | None) -> "PairTable":
        if not len(self.pairs):
            return PairTable(self.pairs, np.empty((0, len(TERM_NAMES))), self.periodic, None)
        return tabulate_pairs(self.pairs, self.terms(), lennard_jones, self.periodic)


def pairs_from_terms(pairs: Array, terms: Array, periodic: bool) -> SpecialPairs:
    """Special pairs from (n, 2) indices and the (n, 8) rows that `SpecialPairs.terms` gives."""
    named = dict(zip(TERM_NAMES, terms.T, strict=False))
    return SpecialPairs(pairs, periodic=periodic, separations=separations_in(terms), **named)


def separations_in(terms: Array) -> Array | None:
    """The separations among `SpecialPairs.terms`, (pairs, 3), or None if there are none."""
    vectors = terms[:, len(TERM_NAMES) :]
    return np.ascontiguousarray(vectors) if vectors.any() else None


class PairTable(NamedTuple):
    """Exclusions and special pairs together, as the near field reads them."""

    pairs: Array  # (n, 2) atom indices
    terms: Array  # (n, 5)
    periodic: bool
    separations: Array | None


def pair_keys(pairs: Array) -> Array:
    """One integer for each of (n, 2) pairs of atoms. It depends on the order of the two."""
    return pairs[:, 0] << 32 | pairs[:, 1]


_NO_PAIRS = SpecialPairs(())


def merge_pairs(exclusions: Any, special: SpecialPairs | None) -> SpecialPairs:
    """Add the exclusions, which may repeat, as pairs with no interaction. Special pairs win."""
    if special is not None and not isinstance(special, SpecialPairs):
        raise TypeError(f"special_pairs must be an rbsog.SpecialPairs, not {special!r:.60}")
    if exclusions is None:
        return special.in_order() if special else _NO_PAIRS
    special = _NO_PAIRS if special is None else special
    excluded = index_pairs("exclusions", exclusions)
    if len(excluded) and not special.periodic:
        raise ValueError(
            "exclusions are periodic, and cannot be mixed with special pairs that are not. List "
            "them among the special pairs, with no interaction, or drop periodic=False."
        )
    pairs = np.vstack([special.pairs, excluded])
    kept = np.unique(pair_keys(pairs), return_index=True)[1]
    terms = np.pad(special.terms(), ((0, len(excluded)), (0, 0)))
    return pairs_from_terms(pairs[kept], terms[kept], special.periodic)


def tabulate_pairs(
    pairs: Array, terms: Array, lennard_jones: LennardJones | None, periodic: bool
) -> PairTable:
    """The near field's table of `SpecialPairs.terms`, with Lennard-Jones mixed and scaled."""
    coulomb, scale, charge_product, sigma, epsilon = terms.T[: len(TERM_NAMES)]
    if lennard_jones is not None and scale.any():
        mixed = lennard_jones.mixed(*pairs.T)
        sigma, epsilon = np.where(scale != 0, mixed[0], sigma), epsilon + scale * mixed[1]
    resolved = np.column_stack([coulomb, charge_product, sigma, epsilon, scale])
    return PairTable(np.ascontiguousarray(pairs), resolved, periodic, separations_in(terms))
