"""The physics of pairs that are listed one by one, in eV and angstrom.

Those are exclusions, special pairs and contacts. `near.special` and `near.formulas` walk the lists.
The far field sums these pairs like any other, so its part is taken back.

`of_pair` takes a pair's row, r^2 and q_i q_j. It returns Coulomb's energy, any other energy, the
force divided by r, and what multiplies q_i q_j in the energy.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rbsog.interactions.dispersion import split_dispersion
from rbsog.interactions.modifiers import QUINTIC, CutoffModifier, modifier_of
from rbsog.interactions.pairs import CHARGE_PRODUCT, COULOMB_SCALE, EPSILON, SCALE, SIGMA
from rbsog.interactions.smearing import Smearing, correction, fit_smearing, smeared
from rbsog.near.kernels.forms import Tabulated, has_own_table, interpolate, tabulated
from rbsog.near.kernels.polynomial import fit_far_kernel
from rbsog.near.kernels.splines import splines_of
from rbsog.near.local_atoms import LocalAtoms
from rbsog.runtime.compiler import inline, method
from rbsog.runtime.memory import Array
from rbsog.runtime.triples import larger
from rbsog.runtime.vector import inverses, max_lanes, zeros
from rbsog.settings import Settings
from rbsog.split import Split
from rbsog.units import COULOMB

SAME_SITE = 1e-9  # angstrom: what rounding leaves between an atom and another's periodic image

Found = tuple[float, float, float, float]


class FarCoulomb(NamedTuple):
    """Takes back the far field's share of a listed pair's Coulomb term."""

    far: tuple[float, ...]  # F for a cutoff of one, in r^2 - 1
    scale: float  # 1 / cutoff

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        t = r2 * self.scale**2 - 1
        (value, slope), beyond = _polynomial(self.far, t), 1 / math.sqrt(r2)
        # With no branch, the compiler takes several pairs at once.
        value = value * self.scale if t < 0 else beyond
        slope = slope * self.scale**3 if t < 0 else -0.5 * beyond * beyond * beyond
        return -COULOMB * product * value, 0.0, 2 * COULOMB * product * slope, -COULOMB * value


class OwnTerms(NamedTuple):
    """A special pair's own Coulomb and Lennard-Jones terms."""

    terms: Array  # of the `PairTable`

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        terms, scale = self.terms, self.terms[n, COULOMB_SCALE]
        charges = scale * product + terms[n, CHARGE_PRODUCT]
        coulomb, other, force = listed_pair(charges, terms[n, SIGMA], terms[n, EPSILON], r2)
        return coulomb, other, force, scale * COULOMB * math.sqrt(1 / r2)


class FarDispersion(NamedTuple):
    """Takes back the mesh's share of a listed pair's dispersion."""

    far: tuple[float, ...]  # F6 for a cutoff of one, in 2 r^2 - 1
    scale2: float  # 1 / cutoff^2
    c6: Array

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        c6, scale2 = self.c6[n], self.scale2
        if r2 * scale2 >= 1:
            return 0.0, c6 / r2**3, 6 * c6 / r2**4, 0.0
        value, slope = _polynomial(self.far, 2 * r2 * scale2 - 1)
        return 0.0, c6 * scale2**3 * value, -4 * c6 * scale2**4 * slope, 0.0


class ScaledPowers(NamedTuple):
    """A special pair's scaled share of its types' C12 and C6, with their cutoff modifier.

    This term and the next three borrow the pair loop's vector code, with the pair in every lane.
    """

    coefficients: Array  # (pairs, 2): C12 and C6, scaled, for a cutoff of one
    modifier: CutoffModifier
    scale2: float

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        if r2 * self.scale2 >= 1:
            return 0.0, 0.0, 0.0, 0.0
        nothing = zeros(self.coefficients)
        square = nothing + r2 * self.scale2
        (c12, c6) = (self.coefficients[n, 0], self.coefficients[n, 1])
        inverse_r, inverse_r2 = inverses(square)
        u, f = self.modifier.twelve_six(
            nothing + c12, nothing + c6, (square, inverse_r, inverse_r2)
        )
        return 0.0, max_lanes(u), max_lanes(f) * self.scale2, 0.0


class ScaledTable(NamedTuple):
    """A special pair's scaled share of its types' tabulated potential."""

    form: Tabulated
    rows: Array  # where each pair's bins start
    factors: Array
    scale2: float

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        nothing = zeros(self.form.table)
        u, f = interpolate(self.form, nothing + self.rows[n], nothing + r2 * self.scale2)
        factor = self.factors[n]
        return 0.0, factor * max_lanes(u), factor * max_lanes(f) * self.scale2, 0.0


class ScaledSmearing(NamedTuple):
    """What Gaussian charges add to the Coulomb term of `OwnTerms`."""

    smearing: Smearing
    terms: Array
    reaches2: Array

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        nothing, scale = zeros(self.terms), self.terms[n, COULOMB_SCALE]
        reach2, (inverse_r, inverse_r2) = nothing + self.reaches2[n], inverses(nothing + r2)
        u, f = correction(self.smearing, reach2, nothing + r2, inverse_r, inverse_r2)
        shape, charges = COULOMB * max_lanes(u), scale * product + self.terms[n, CHARGE_PRODUCT]
        return charges * shape, 0.0, charges * COULOMB * max_lanes(f), scale * shape


class BareCoulomb(NamedTuple):
    """The whole Coulomb term of two points or Gaussians that touch: see `near.contacts`."""

    smearing: Smearing
    reaches2: Array  # of each pair; zero for two points

    @method
    def of_pair(self, n: int, r2: float, product: float) -> Found:
        if r2 < SAME_SITE**2 and product and not self.reaches2[n]:
            return np.nan, 0.0, np.nan, 0.0
        square = zeros(self.reaches2) + max(r2, SAME_SITE**2)
        inverse_r, inverse_r2 = inverses(square)
        reach2 = zeros(self.reaches2) + self.reaches2[n]
        u, f = smeared(self.smearing, reach2, square, inverse_r, inverse_r2)
        shape = COULOMB * max_lanes(u)
        return product * shape, 0.0, product * COULOMB * max_lanes(f), shape


def listed_terms(
    local: LocalAtoms, split: Split, settings: Settings
) -> Iterator[tuple[Any, Array]]:
    """Each term that the local special pairs need, with a mask (pairs,) of those that get it."""
    (pairs, terms, _, _), scale2 = local.special, settings.cutoff**-2
    # Errors at bond lengths add up over all molecules alike, so they get a closer fit.
    far = fit_far_kernel(split.base, settings.tolerance / 30)
    yield FarCoulomb(far, 1 / split.cutoff), np.ones(len(pairs), bool)
    charged = (terms[:, COULOMB_SCALE] != 0) | (terms[:, CHARGE_PRODUCT] != 0)
    yield OwnTerms(terms), charged | (terms[:, EPSILON] != 0)

    i, j = pairs.T
    if local.smeared:
        smearing = fit_smearing(settings.tolerance)
        shares = smearing.shares(local.smeared.widths)
        yield ScaledSmearing(smearing, terms, shares[i] + shares[j]), charged

    strengths = [each for term in local.short_range.terms for each in term.dispersion_strengths()]
    if strengths:
        c6 = np.sum([sign * g[i] * g[j] for sign, g in strengths], axis=0)
        yield FarDispersion(split_dispersion(settings.tolerance).polynomial, scale2, c6), c6 != 0

    if (potentials := local.short_range.potentials) is None or not terms[:, SCALE].any():
        return
    a, b, factors = potentials.types[i], potentials.types[j], terms[:, SCALE].copy()
    if has_own_table(potentials):
        form, shares = tabulated(
            splines_of(potentials, settings.cutoff, settings.tolerance, bare=True), 1.0, float
        )
        yield (
            ScaledTable(form, (shares[a, 0] + shares[b, 1]).astype(float), factors, scale2),
            factors != 0,
        )
    else:
        powers = np.column_stack(
            [potentials.c12[a, b] * scale2**6, potentials.c6[a, b] * scale2**3]
        )
        modifier = modifier_of(potentials, settings.cutoff)
        yield ScaledPowers(powers * factors[:, None], modifier, scale2), factors != 0


@inline
def listed_pair(
    product: float, sigma: float, epsilon: float, r2: float
) -> tuple[float, float, float]:
    """Coulomb's and Lennard-Jones's energy of a pair with no cutoff, and its force over r."""
    inverse_r2 = 1 / r2
    coulomb, ratio6 = COULOMB * product * math.sqrt(inverse_r2), (sigma**2 * inverse_r2) ** 3
    attraction = 4 * epsilon * ratio6
    force = (coulomb + attraction * (12 * ratio6 - 6)) * inverse_r2
    return coulomb, attraction * (ratio6 - 1), force


@inline
def switched(
    energy: float, slope: float, r: float, switch: float, cutoff: float
) -> tuple[float, float]:
    """One pair's energy and its slope by r, taken to zero by the quintic from `switch` on."""
    rate = 1 / (cutoff - switch)
    kept, change = _polynomial(QUINTIC, larger(r - switch, 0.0) * rate)
    return energy * kept, slope * kept + energy * change * rate


@inline
def _polynomial(coefficients: tuple[float, ...], x: float) -> tuple[float, float]:
    """The value and the slope of a polynomial whose constant comes first."""
    value, slope = coefficients[-1], 0.0
    for n in range(len(coefficients) - 2, -1, -1):
        slope, value = slope * x + value, value * x + coefficients[n]
    return value, slope
