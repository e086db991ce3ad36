"""The short-range term in the pair loop: from a mixing rule, from C12 and C6 by type, or a table."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from rbsog.interactions.dispersion import split_dispersion
from rbsog.interactions.lennard_jones import MIXING_RULES, LennardJones, mix
from rbsog.interactions.modifiers import CutoffModifier, Distances, modifier_of
from rbsog.interactions.potentials import PairPotentials, once_for_all_atoms
from rbsog.interactions.short_range import ShortRange
from rbsog.interactions.term import PairTerm
from rbsog.near.kernels.splines import Splines, splines_of
from rbsog.near.sites import DEPTH, DISPERSION, FIELDS, SIZE, TYPE, read
from rbsog.runtime.compiler import inline, method
from rbsog.runtime.memory import Array
from rbsog.runtime.vector import Vector, horner, lanes, look_up_bins, look_up_pairs, where, zeros
from rbsog.settings import Settings

Own = tuple[float, float, float, float]  # the parameters of the row's own atom
Two = tuple[Vector, Vector]


class Arithmetic(NamedTuple):
    """Lennard-Jones by Lorentz and Berthelot's rule. An atom has sigma / 2 and sqrt(4 epsilon)."""

    modifier: CutoffModifier

    @method
    def parameters(self, own: Own, per_atom: Array, j: int) -> Two:
        """The two parameters of an atom's pairs with the cluster at the offset j."""
        return own[SIZE] + read(per_atom, j, SIZE), own[DEPTH] * read(per_atom, j, DEPTH)

    @method
    def short_range(self, parameters: Two, distances: Distances) -> Two:
        sigma, four_epsilon = parameters
        sigma3 = sigma * sigma * sigma
        c6 = four_epsilon * (sigma3 * sigma3)
        return self.modifier.twelve_six(c6 * (sigma3 * sigma3), c6, distances)


class Geometric(NamedTuple):
    """Lennard-Jones by the geometric rule. An atom has the roots of its C12 and C6."""

    modifier: CutoffModifier

    @method
    def parameters(self, own: Own, per_atom: Array, j: int) -> Two:
        return own[SIZE] * read(per_atom, j, SIZE), own[DEPTH] * read(per_atom, j, DEPTH)

    @method
    def short_range(self, parameters: Two, distances: Distances) -> Two:
        return self.modifier.twelve_six(parameters[0], parameters[1], distances)


class ByType(NamedTuple):
    """C12 and C6 from a matrix. An atom has its type, as a number and as an integer's bits."""

    table: Array  # (types * types, 2): C12 and C6
    types: int
    modifier: CutoffModifier

    @method
    def parameters(self, own: Own, per_atom: Array, j: int) -> Two:
        first_row = int(own[SIZE]) * self.types  # which a float32 could not hold
        return look_up_pairs(self.table, first_row, per_atom, j + TYPE * lanes(per_atom))

    @method
    def short_range(self, parameters: Two, distances: Distances) -> Two:
        return self.modifier.twelve_six(parameters[0], parameters[1], distances)


class Tabulated(NamedTuple):
    """Any curves, from splines. An atom has two shares of the number of a pair's first row."""

    table: Array  # (rows, 4)
    bits: int
    lowest: float
    breaks: Array  # r^2

    @method
    def parameters(self, own: Own, per_atom: Array, j: int) -> Two:
        return own[SIZE] + read(per_atom, j, DEPTH), zeros(per_atom)

    @method
    def short_range(self, parameters: Two, distances: Distances) -> Two:
        return interpolate(self, parameters[0], distances[0])


Form = Arithmetic | Geometric | ByType | Tabulated


@inline
def interpolate(form: Tabulated, rows: Vector, r2: Vector) -> tuple[Vector, Vector]:
    """The energy and -u'(r) / r from the tables that start at these `rows`, at r^2 in cutoffs."""
    r2 = where(r2 < 1, r2, 1)
    r2 = where(form.lowest < r2, r2, form.lowest)
    for n in range(len(form.breaks)):
        rows = where(r2 < form.breaks[n], rows, rows + 1)
    c0, c1, c2, c3, start = look_up_bins(form.table, rows, r2, form.bits)
    rate = 1 / start
    x = (r2 - start) * rate
    second = c2 + c3 * x
    first = c1 + second * x
    return c0 + first * x, (first + (second + c3 * x) * x) * (-2 * rate)


@inline
def take_back_dispersion(
    far: tuple[float, ...], product: Vector, r2: Vector
) -> tuple[Vector, Vector]:
    """What cancels the mesh's dispersion within the cutoff: the energy, and -u'(r) / r."""
    value, slope = horner(far, 2 * r2 - 1)
    return product * value, -4 * product * slope


def form_of(
    term: PairTerm, cutoff: float, unit: float, tolerance: float, dtype: DTypeLike
) -> tuple[Form, tuple[float, ...] | None, Array]:
    """The form, the polynomial that takes back the mesh's dispersion, and the atoms' parameters.

    `unit` is the pass's energy in eV.
    """
    modifier = modifier_of(term, cutoff)
    per_atom = np.zeros((len(term.active_atoms()), FIELDS), dtype)
    form: Form
    assert isinstance(term, LennardJones | PairPotentials)
    if isinstance(term, LennardJones):
        form = _mixed(term.mixing, term.sigma / cutoff, term.epsilon / unit, modifier, per_atom)
    elif needs_table(term):
        form, by_type = tabulated(splines_of(term, cutoff, tolerance), unit, dtype)
        per_atom[:, SIZE], per_atom[:, DEPTH] = by_type[term.types].T
    elif rule := _mixing_rule(term, max(1e-13, tolerance / 1000)):
        sigma, epsilon = rule[1][term.types] / cutoff, rule[2][term.types] / unit
        form = _mixed(rule[0], sigma, epsilon, modifier, per_atom)
    else:
        table = np.stack([term.c12 / cutoff**12, term.c6 / cutoff**6], axis=-1) / unit
        form = ByType(table.reshape(-1, 2).astype(dtype), len(table), modifier)
        per_atom[:, SIZE] = term.types
        per_atom.view(f"i{per_atom.itemsize}")[:, TYPE] = term.types
    if term.dispersion is not True:
        return form, None, per_atom
    per_atom[:, DISPERSION] = term.dispersion_strengths()[0][1] / np.sqrt(unit * cutoff**6)
    constant, *rest = split_dispersion(tolerance).polynomial
    return form, (-sum(rest) if term.shift else constant, *rest), per_atom


def check_short_range(short_range: ShortRange, settings: Settings) -> None:
    """Tables are built now, so that a curve that will not do is refused when it is given."""
    short_range.check(settings)
    if potentials := short_range.potentials:
        if needs_table(potentials):
            splines_of(potentials, settings.cutoff, settings.tolerance)
        if potentials.tail is True:
            potentials.tails_by_type(settings.cutoff)


def needs_table(potentials: PairPotentials) -> bool:
    """Whether the pair loop must take these potentials from a table."""
    return has_own_table(potentials) or isinstance(potentials.dispersion, np.ndarray)


def has_own_table(potentials: PairPotentials) -> bool:
    """Whether the potentials are more than C12, C6 and one cutoff modifier can describe."""
    return bool(potentials.curves) or potentials.ends_by_pair


def tabulated(splines: Splines, unit: float, dtype: DTypeLike) -> tuple[Tabulated, Array]:
    """The form for uncharged atoms, and each type's two shares of the number of a pair's first row."""
    if (key := (unit, np.dtype(dtype))) not in splines.scaled:
        count, _, rows, _ = splines.coefficients.shape
        lowest = np.array(splines.lowest, dtype)
        first = (
            int(lowest.view(f"i{lowest.itemsize}")) >> np.finfo(lowest.dtype).nmant - splines.bits
        )
        table, breaks = splines.table(unit, 0.0).astype(dtype), splines.breaks.astype(dtype)
        shares = np.outer(np.arange(count), [count * rows, rows]) - [first, 0]
        splines.scaled[key] = Tabulated(table, splines.bits, splines.lowest, breaks), shares
    return splines.scaled[key]


def _mixed(
    rule: str, sigma: Array, epsilon: Array, modifier: CutoffModifier, per_atom: Array
) -> Form:
    depth = np.sqrt(4 * epsilon)
    sizes = sigma[depth > 0]
    alike = (sizes == sizes[:1]).all()  # as the oxygens of water are
    if rule == "geometric" or alike:
        per_atom[:, SIZE], per_atom[:, DEPTH] = depth * sigma**6, depth * sigma**3
        return Geometric(modifier)
    per_atom[:, SIZE], per_atom[:, DEPTH] = sigma / 2, depth
    return Arithmetic(modifier)


@once_for_all_atoms
def _mixing_rule(potentials: PairPotentials, error: float) -> tuple[str, Array, Array] | None:
    """The rule and each type's sigma and epsilon, if those give the whole matrices. That is quicker."""
    c12, c6 = potentials.c12.diagonal(), potentials.c6.diagonal()
    sound = (c12 > 0) & (c6 > 0)
    sigma6 = np.where(sound, c12, 1) / np.where(sound, c6, 1)
    own = sigma6 ** (1 / 6), sound * c6 / (4 * sigma6)
    for rule in MIXING_RULES[::-1]:
        sigma, epsilon = mix(rule, (own[0][:, None], own[1][:, None]), own)
        mixed = 4 * epsilon * sigma**12, 4 * epsilon * sigma**6
        if np.allclose(mixed, (potentials.c12, potentials.c6), rtol=error, atol=0):
            return rule, *own
    return None
