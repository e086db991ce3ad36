"""The pair term of Gaussian charges, against erf."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erf, erfc

from rbsog.interactions.smearing import (
    background_potentials,
    check_widths,
    correction,
    fit_smearing,
    smeared,
)
from rbsog.runtime.compiler import kernel
from rbsog.runtime.vector import inverses, lanes, load, store
from rbsog.units import COULOMB


@kernel
def _evaluate(smearing, reach2, r2, found):
    for at in range(0, len(r2), lanes(r2)):
        inverse_r, inverse_r2 = inverses(load(r2, at))
        pair = load(reach2, at), load(r2, at), inverse_r, inverse_r2
        for n, each in enumerate(smeared(smearing, *pair) + correction(smearing, *pair)):
            store(found, n * len(r2) + at, each)


def evaluate(smearing, a, b, r, dtype=float):
    found = np.empty((4, len(r)), dtype)
    reach2 = np.broadcast_to(smearing.shares(a) + smearing.shares(b), r.shape)
    _evaluate(smearing, reach2.astype(dtype), (r * r).astype(dtype), found)
    return found


@pytest.mark.parametrize(
    ("tolerance", "dtype"),
    [(1e-2, "f4"), (1e-4, "f4"), (1e-5, "f4"), (1e-5, "f8"), (1e-7, "f8"), (1e-10, "f8")],
)
def test_the_pair_term_meets_the_tolerance(tolerance, dtype):
    rng = np.random.default_rng(0)
    (a, b), r = rng.uniform(0.1, 1.5, (2, 4096)), rng.uniform(0.05, 12, 4096)
    s = np.sqrt(2 * (a * a + b * b))
    u, push, added, _ = evaluate(fit_smearing(tolerance), a, b, r, dtype)
    force = erf(r / s) / r**2 - 2 / np.sqrt(np.pi) * np.exp(-((r / s) ** 2)) / (r * s)
    assert abs(u * r / erf(r / s) - 1).max() < tolerance / 3
    assert abs(added * r + erfc(r / s)).max() < tolerance / 3
    assert abs((push * r - force) * r * r).max() < 10 * tolerance


def test_it_ends_smoothly_and_is_finite_where_clouds_coincide():
    smearing, width = fit_smearing(1e-4), np.array(0.7)
    r = smearing.reach(width) * np.tile([0, 1 - 1e-7, 1 + 1e-7, 2], 4)
    u, push, added, pushed = evaluate(smearing, width, width, r)
    assert u[0] == pytest.approx(1 / (np.sqrt(np.pi) * width), rel=1e-4)
    assert np.isfinite(push[0])
    assert abs(added[1]) < 1e-14
    assert abs(pushed[1]) < 1e-10
    assert not added[2:4].any()
    assert not pushed[2:4].any()


def test_zero_widths_are_points():
    r, zero = np.linspace(0.1, 5, 16), np.array(0.0)
    u, push, added, pushed = evaluate(fit_smearing(1e-4), zero, zero, r)
    np.testing.assert_allclose([u, push], [1 / r, 1 / r**3], rtol=1e-14)
    assert not added.any()
    assert not pushed.any()


def test_the_background_takes_back_the_zero_mode():
    widths, q, volume = np.array([0.3, 0.0, 1.2]), np.array([1.0, -0.4, 0.7]), 500.0
    s = np.sqrt(2 * np.add.outer(widths**2, widths**2))
    integrals = s**2 * quad(lambda x: 4 * np.pi * x * erfc(x), 0, 10)[0]
    found = background_potentials(widths, q.sum(), q @ widths**2, volume)
    np.testing.assert_allclose(found, COULOMB * integrals @ q / volume)


def test_widths_are_checked():
    assert check_widths(0.5).shape == ()
    assert check_widths(0.5, 3).tolist() == check_widths([0.5] * 3, 3).tolist() == [0.5] * 3
    for widths, message in [(-1, "negative"), ([1, np.nan, 1], "finite"), ([1, 2], r"\(3,\)")]:
        with pytest.raises(ValueError, match=message):
            check_widths(widths, 3)
