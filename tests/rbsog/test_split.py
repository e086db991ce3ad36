import numpy as np
import pytest
from scipy import special
from scipy.integrate import quad

from rbsog.runtime.numerics import bessel_i, gaussian_inside, gaussian_outside
from rbsog.split import base_for, kernel_error, solve_split

# Liang, Xu and Zhou, Table 1: b, sigma, w0 and the error, for a cutoff of 10 angstrom.
TABLE_1 = [
    (2, 5.027010924194599, 0.994446492762232252, 2.289e-3),
    (1.62976708826776469, 3.633717409009413, 1.00780697934380681, 1.158e-4),
    (1.48783512395703226, 2.662784519725113, 0.991911705759818, 1.142e-5),
    (1.32070036405934420, 2.277149356440992, 1.00188914114811980, 5.583e-8),
    (1.21812525709410644, 1.774456369233284, 1.00090146156033341, 3.389e-11),
]


# Rounding limits the last row: there the continuity condition is flat to 1e-10.
@pytest.mark.parametrize(
    ("row", "digits"), [(0, 1e-13), (1, 1e-11), (2, 1e-10), (3, 1e-8), (4, 1e-5)]
)
def test_reproduces_table_1(row, digits):
    base, sigma, w0, error = TABLE_1[row]
    split = solve_split(10.0, base_for(error))
    assert split.base == base
    assert split.sigma == pytest.approx(sigma, rel=digits)
    assert split.first_weight_factor == pytest.approx(w0, rel=digits)
    # The table's 3.389e-11 is a misprint of 3.89e-11.
    assert kernel_error(base) == pytest.approx(error if row < 4 else 3.89e-11, rel=1e-3)


def test_default_and_tightest_tolerance_are_rows_2_and_5():
    assert (base_for(1e-4), base_for(1e-10)) == (TABLE_1[1][0], TABLE_1[4][0])


@pytest.mark.parametrize("cutoff", [3.7, 14.0])
def test_every_tolerance_is_met_with_c1_continuity(cutoff):
    for tolerance in np.geomspace(1e-2, 1e-10, 61):
        split = solve_split(cutoff, base_for(tolerance))
        r = cutoff * np.geomspace(1, 1000, 500)
        value, slope = split.far(r**2)
        assert value[0] * cutoff == pytest.approx(1, abs=1e-13)
        assert 2 * slope[0] * cutoff**3 == pytest.approx(-1, abs=1e-13)
        assert abs(value * r - 1).max() < 1.5 * tolerance
        assert 0.9 < split.first_weight_factor < 1.1


def test_near_integral_matches_quadrature():
    split = solve_split(9.0, base_for(1e-6))
    integral = quad(lambda r: 4 * np.pi * (r - r * r * split.far(np.array(r * r))[0]), 0, 9)[0]
    assert split.near_integral == pytest.approx(integral, rel=1e-11)


def test_our_special_functions_match_scipys():
    x = np.append(np.geomspace(1e-12, 25, 300), 1.0)
    assert gaussian_inside(x) == pytest.approx(special.gammainc(1.5, x**2), rel=1e-13, abs=0)
    assert gaussian_outside(x) == pytest.approx(special.gammaincc(1.5, x**2), rel=1e-12, abs=0)
    for order in (0, 1):
        assert bessel_i(order, 3 * x) == pytest.approx(special.iv(order, 3 * x), rel=1e-13, abs=0)
