"""Detecting pairs that have collapsed through the barrier of their potential plus Coulomb.

The pair loop pays nothing for the check. Its table holds NaN behind each barrier, and is written
again when the charges move a barrier. Where the charges of a type differ, its most repulsive pair
counts, so no sound configuration is refused.
"""

import numpy as np

from rbsog.geometry.frame import Frame
from rbsog.geometry.images import nearest_images
from rbsog.interactions.pairs import SCALE, pair_keys
from rbsog.interactions.potentials import PairPotentials
from rbsog.interactions.term import PairTerm
from rbsog.near.kernels.forms import Form, Tabulated, needs_table
from rbsog.near.kernels.splines import Splines, splines_of
from rbsog.near.local_atoms import LocalAtoms
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.runtime.triples import larger
from rbsog.settings import Settings
from rbsog.state import BARRIERS_MOVED, State
from rbsog.units import COULOMB

_LOWEST_PRODUCT = -64.0  # of two charges
_MARGIN = 0.01  # by which a product of charges may change before the table is written again


class Barriers:
    """Keeps the NaN entries of a near field's spline table in step with the charges."""

    def __init__(self, settings: Settings) -> None:
        self._cutoff, self._tolerance = settings.cutoff, settings.tolerance
        self._splines: Splines | None = None
        self._types: Array | None = None  # of the atoms that are guarded

    def guard(self, form: Form, term: PairTerm) -> Form:
        """Return the form, with a copy of its table that we maintain if it has any barrier."""
        if not (isinstance(form, Tabulated) and isinstance(term, PairPotentials)):
            return form
        splines = splines_of(term, self._cutoff, self._tolerance)
        if splines is not self._splines:
            if splines.plunging.max() < _LOWEST_PRODUCT:
                return form
            self._splines, self._table, self._rows = (
                splines,
                form.table.copy(),
                splines.first_rows(0.0),
            )
            # The greatest product of two types' charges: as last found, and as the table has it.
            self._products = np.full((2, *splines.plunging.shape), _MARGIN)
            self._extremes = np.full((2, len(splines.plunging), 2), np.nan)
            self._products[1] = np.nan
        self._types = np.array(term.types, np.int64)
        return form._replace(table=self._table)

    def release(self) -> None:
        """Stop monitoring the atoms that `guard` was last given."""
        self._types = None

    def monitoring(self, state: State, charges: Array) -> list[Job]:
        """The serial job that stops a step if the charges, ghosts' included, move a barrier."""
        return (
            []
            if self._types is None
            else [_monitor(state, self._types, charges, self._extremes, self._products)]
        )

    def move(self) -> None:
        """Rewrite the table for the charges that the last step found."""
        if self._splines and np.isfinite(found := self._products[0]).all():
            if not np.array_equal(rows := self._splines.first_rows(found + _MARGIN), self._rows):
                self._table[:] = self._splines.table(COULOMB / self._cutoff, found + _MARGIN)
            self._products[1], self._rows = found, rows

    def check_inner_limits(self, forces: Array, local: LocalAtoms, frame: Frame) -> None:
        """Raise an error naming a pair that is too close, among the atoms with NaN `forces`."""
        potentials = local.short_range.potentials
        if potentials is None or not needs_table(potentials):
            return
        splines = splines_of(potentials, self._cutoff, self._tolerance)
        uncharged = splines.limits(0.0)  # for scaled pairs, whose Coulomb term is not the plain one
        charged = (
            splines.limits(self._products[1] + _MARGIN) if splines is self._splines else uncharged
        )
        suspects = np.flatnonzero(np.isnan(forces).any(axis=1))
        excluded = pair_keys(np.sort(local.excluded, axis=1))
        scaled = pair_keys(np.sort(local.special.pairs[local.special.terms[:, SCALE] != 0], axis=1))
        for i in suspects[:100]:
            pairs = np.column_stack([np.full(len(suspects), i), suspects])[suspects > i]
            keys, (a, b) = pair_keys(pairs), potentials.types[pairs.T]
            limits = np.where(
                np.isin(keys, scaled), uncharged[a, b], charged[a, b] * ~np.isin(keys, excluded)
            )
            apart = nearest_images(frame.fractional, pairs, frame.cell)[1]
            for n in np.flatnonzero(apart < limits * (1 + 1e-5))[:1]:
                first, second = local.names[pairs[n]]
                raise ValueError(
                    f"atoms {first} and {second} are {apart[n]:.3g} A apart, and the potential of "
                    f"{potentials.pair_name(a[n], b[n])} holds only from {limits[n]:.3g} A: "
                    "they have passed its inner limit, or fallen through its barrier. Check the "
                    "structure and the time step, or add a repulsive wall."
                )


@task
def _monitor(
    chunk: Chunk, state: State, types: Array, charges: Array, extremes: Array, products: Array
) -> None:
    """Stop the step if a product of two types' charges has moved by more than the margin.

    `extremes` (2, types, 2) has each type's least and greatest charge: now, and when the table was
    last found valid.
    """
    now, served, same = extremes[0], extremes[1], True
    for a in range(len(now)):
        now[a, 0] = now[a, 1] = 0.0  # for a type that has no atom
    for atom in range(len(types)):
        now[types[atom], 0] = now[types[atom], 1] = charges[atom]
    for atom in range(len(types)):
        own = now[np.uint64(types[atom])]
        own[0], own[1] = -larger(-own[0], -charges[atom]), larger(own[1], charges[atom])
    for n in range(now.size):
        same &= now[0, n] == served[0, n]
    if same:
        return
    serves = True
    for a in range(len(now)):
        for b in range(len(now)):
            low, high = now[a, 0], now[a, 1]
            products[0, a, b] = max(
                low * now[b, 0], low * now[b, 1], high * now[b, 0], high * now[b, 1]
            )
            serves &= abs(products[0, a, b] - products[1, a, b]) <= _MARGIN
    for n in range(now.size):
        served[0, n] = now[0, n] if serves else np.nan
    state.reasons |= BARRIERS_MOVED * (not serves)
