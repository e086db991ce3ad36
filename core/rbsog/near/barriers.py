"""Pairs that have collapsed: they are inside the top of their curve plus their Coulomb term.

The pair loop pays nothing for the check. Its table holds NaN behind each barrier, and is written
again when the charges move a barrier. Where the charges of a type differ, its most repulsive pair
counts, so no sound configuration is refused.
"""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.near.kernels.forms import Form, Tabulated, needs_table
from rbsog.near.kernels.splines import Splines, splines_of
from rbsog.near.region import Region
from rbsog.pairs import SCALE, pair_keys
from rbsog.potentials import PairPotentials
from rbsog.runtime.compiler import kernel
from rbsog.runtime.memory import Array
from rbsog.settings import Settings
from rbsog.short_range import Term
from rbsog.units import COULOMB

_LOWEST_PRODUCT = -64.0  # of two charges


class Barriers:
    """It owns the table of one near field."""

    def __init__(self, settings: Settings) -> None:
        self._cutoff, self._tolerance = settings.cutoff, settings.tolerance
        self._splines: Splines | None = None
        self._potentials: PairPotentials | None = None

    def guard(self, form: Form, term: Term) -> Form:
        """The form, with a table that will `follow` the charges if it has any barrier."""
        if not (isinstance(form, Tabulated) and isinstance(term, PairPotentials)):
            return form
        splines = splines_of(term, self._cutoff, self._tolerance)
        if splines is not self._splines:
            if splines.plunging.max() < _LOWEST_PRODUCT:
                return form
            self._splines, self._table = splines, form.table.copy()
            self._products, self._rows = np.zeros_like(splines.plunging), splines.first_rows(0.0)
        self._potentials, self._charges = term, np.empty(0)
        return form._replace(table=self._table)

    def release(self) -> None:
        """The atoms that were guarded are gone."""
        self._potentials = None

    def follow(self, charges: Array) -> None:
        if not (self._potentials and self._splines) or np.array_equal(charges, self._charges):
            return
        products = _greatest_products(self._potentials, charges)
        if not np.array_equal(products, self._products):
            if not np.array_equal(rows := self._splines.first_rows(products), self._rows):
                self._table[:] = self._splines.table(COULOMB / self._cutoff, products)
            self._products, self._rows = products, rows
        self._charges = charges.copy()


def check_inner_limits(forces: Array, region: Region, frame: Frame, settings: Settings) -> None:
    """Name a pair that is too close. A table has given NaN to both its atoms."""
    potentials = region.short_range.potentials
    if potentials is None or not needs_table(potentials):
        return
    splines = splines_of(potentials, settings.cutoff, settings.tolerance)
    charged = splines.limits(_greatest_products(potentials, frame.charges))
    uncharged = splines.limits(0.0)  # for scaled pairs, whose Coulomb term is not the plain one
    suspects = np.flatnonzero(np.isnan(forces).any(axis=1))
    hidden = pair_keys(np.sort(region.hidden, axis=1))
    scaled = pair_keys(np.sort(region.special.pairs[region.special.terms[:, SCALE] != 0], axis=1))
    for i in suspects[:100]:
        pairs = np.column_stack([np.full(len(suspects), i), suspects])[suspects > i]
        keys, (a, b) = pair_keys(pairs), potentials.types[pairs.T]
        limits = np.where(
            np.isin(keys, scaled), uncharged[a, b], charged[a, b] * ~np.isin(keys, hidden)
        )
        apart = nearest_images(frame.fractional, pairs, frame.cell)[1]
        for n in np.flatnonzero(apart < limits * (1 + 1e-5))[:1]:
            first, second = region.names[pairs[n]]
            raise ValueError(
                f"atoms {first} and {second} are {apart[n]:.3g} A apart, and the potential of "
                f"{potentials.pair_name(a[n], b[n])} holds only from {limits[n]:.3g} A: "
                "they have passed its inner limit, or fallen through its barrier. Check the "
                "structure and the time step, or add a repulsive wall."
            )


def _greatest_products(potentials: PairPotentials, charges: Array) -> Array:
    """Of two charges, for each pair of types."""
    count = len(potentials.c6)
    assert len(potentials.types) == len(charges)
    products = np.empty((count, count))
    _fill_products(potentials.types, charges, np.empty((count, 2)), products)
    return products


@kernel
def _fill_products(types: Array, charges: Array, extremes: Array, products: Array) -> None:
    for a in range(len(extremes)):
        extremes[a, 0] = extremes[a, 1] = 0.0  # for a type that has no atom
    for atom in range(len(types)):
        extremes[types[atom], 0] = extremes[types[atom], 1] = charges[atom]
    for atom in range(len(types)):
        a = types[atom]
        extremes[a, 0] = min(extremes[a, 0], charges[atom])
        extremes[a, 1] = max(extremes[a, 1], charges[atom])
    for a in range(len(extremes)):
        for b in range(len(extremes)):
            low, high = extremes[a, 0], extremes[a, 1]
            products[a, b] = max(
                low * extremes[b, 0],
                low * extremes[b, 1],
                high * extremes[b, 0],
                high * extremes[b, 1],
            )
