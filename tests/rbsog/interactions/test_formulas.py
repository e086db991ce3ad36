"""Pair energies from formulas, against plain sums, finite differences and closed forms."""

import itertools

import numpy as np
import pytest

from rbsog.interactions.formulas.expressions import (
    DISTANCE,
    Formula,
    Interpolated,
    atom_parameter,
    step,
    variable,
)
from rbsog.interactions.formulas.features import check_resolved, grid_to
from rbsog.interactions.formulas.interpreter import Interpreter
from rbsog.interactions.formulas.pair_formula import PairFormula
from rbsog.interactions.modifiers import TruncatedCurve
from rbsog.interactions.recognition import fit_twelve_six
from rbsog.near.formulas import FormulaPairs, Sums


def summed(pairs, positions, cell, **values):
    pairs.add_to(sums := Sums(positions, cell), values)
    return sums


def test_group_pairs_miss_nothing_as_atoms_drift_wrap_and_are_strained():
    random, atoms, cutoff = np.random.default_rng(0), 120, 6.0
    cell = np.array([[13.0, 0, 0], [4, 14, 0], [-5, 3, 16]])
    positions, sizes = random.random((atoms, 3)) @ cell, random.choice([0, 1, 2.5], atoms)
    energy = (
        variable("k")
        * atom_parameter("size", 0)
        * atom_parameter("size", 1)
        * Formula(np.exp, -DISTANCE / 3)
    )
    excluded, groups = np.array([[1, 0], [2, 50]]), [(np.arange(8), np.arange(atoms))]
    term = PairFormula(
        energy,
        {"size": sizes},
        atoms,
        cutoff=cutoff,
        switch=None,
        exclusions=excluded,
        groups=groups,
    )
    pairs = FormulaPairs(term)
    weights = np.triu(np.outer(sizes, sizes), 1)[:8]
    weights[[0, 2], [1, 50]] = 0
    images = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    for n in range(60):
        strain = np.eye(3) + random.normal(0, 0.01, (3, 3)) * (n % 3 == 0)
        positions = (positions + random.normal(0, 0.08, positions.shape)) @ strain
        cell = cell @ strain
        positions[n] += cell[n % 3] * (n % 10 == 9)
        apart = positions[None, :, None] - positions[:8, None, None] + images @ cell
        r = np.linalg.norm(apart, axis=-1) + 1e-300
        each = n * weights[..., None] * np.exp(-r / 3) * (r < cutoff)
        pushes = (each / 3 / r)[..., None] * apart
        forces = pushes.sum(axis=(0, 2))
        forces[:8] -= pushes.sum(axis=(1, 2))
        found = summed(pairs, positions, cell, k=n)
        assert found.energy == pytest.approx(each.sum(), rel=1e-12)
        assert found.forces == pytest.approx(forces, abs=1e-9)


def test_an_infinite_pair_is_named():
    term = PairFormula(1 / DISTANCE, {}, 3, cutoff=4)
    positions = np.array([[0.0, 0, 0], [1, 1, 1], [1, 1, 1]])
    with pytest.raises(ValueError, match="atoms 1 and 2 is not finite"):
        summed(FormulaPairs(term), positions, 9 * np.eye(3))


def test_the_tail_of_a_power():
    def tail(exponent):
        energy = variable("k") * DISTANCE**-exponent
        return PairFormula(energy, {}, 50, cutoff=8).tail({"k": 3})

    assert tail(6) == pytest.approx(2 * np.pi * 50**2 * 3 / (3 * 8**3), rel=1e-12)
    assert tail(4.5) == pytest.approx(2 * np.pi * 50**2 * 3 / (1.5 * 8**1.5), rel=1e-5)
    with pytest.raises(ValueError, match="does not converge"):
        tail(3)


def spike(place, width):
    values = np.zeros(min(5000, int(10 / width)))
    values[int(place / 10 * len(values))] = 1
    return Formula(Interpolated(values, np.array([[0, 10]]), False), DISTANCE)


FEATURES = {
    "well": lambda at, width: Formula(np.exp, -(((DISTANCE - at) / width) ** 2)),
    "expanded well": lambda at, width: Formula(
        np.exp, (2 * at * DISTANCE - DISTANCE**2 - at**2) / width**2
    ),
    "box": lambda at, width: Formula(step, DISTANCE - at) * Formula(step, at + width - DISTANCE),
    "wiggle": lambda at, width: (DISTANCE - at) * width / ((DISTANCE - at) ** 2 + width**2),
    "spike in a table": spike,
}


@pytest.mark.parametrize("feature", FEATURES)
def test_narrow_features_are_found_anywhere(feature):
    random = np.random.default_rng(1)
    smooth = 0.01 * ((0.2 / DISTANCE) ** 12 - (0.2 / DISTANCE) ** 6)
    for at in 10 ** random.uniform(-0.6, 0.99, 12):
        program = Interpreter(
            smooth + 0.01 * FEATURES[feature](at, at * 10 ** random.uniform(-5, -3))
        )
        with pytest.raises(ValueError, match="not smooth enough"):
            check_resolved(program, program.constants({}), grid_to(10.0), 1e-4)
        program = Interpreter(smooth + 0.01 * FEATURES["well"](at, at / 20))
        check_resolved(program, program.constants({}), grid_to(10.0), 1e-4)


@pytest.mark.parametrize(
    ("form", "start"),
    [("potential", 8.0), *itertools.product(["charmm", "force"], [3.5, 8.0, 9.9])],
)
def test_twelve_six_is_recognised_with_any_switch(form, start):
    powers, modifier = np.array([(6e5, 600.0), (2e3, 0.0)]), {"switch": start, "switch_form": form}
    curves = [TruncatedCurve.twelve_six(*each, 10.0, **modifier) for each in powers]

    def fit(extra):
        def sample(rows, r):
            return np.array([curves[n].modified(r) for n in rows]) + extra / r**8

        return fit_twelve_six(sample, 2, np.linspace(0.2, 9.99, 200), 10.0, 8)

    c12, c6, found = fit(0)
    assert np.column_stack([c12, c6]) == pytest.approx(powers, rel=1e-9)
    assert found == pytest.approx(modifier, abs=1e-7)
    assert fit(1) is None
