"""Pair energies from formulas, against plain sums, finite differences and closed forms."""

import itertools

import numpy as np
import pytest

from rbsog.geometry.cell import Cell
from rbsog.interactions.formulas.features import check_resolved, grid_to
from rbsog.interactions.formulas.graph import DISTANCE, Formula, step, variable
from rbsog.interactions.formulas.interpreter import Interpreter
from rbsog.interactions.formulas.lookups import Interpolated
from rbsog.interactions.formulas.tail import Tail
from rbsog.interactions.formulas.term import PairTerm, trait
from rbsog.near.formulas import GroupPairs
from rbsog.sums import Sums

NONE = np.empty((0, 2), int)


def summed(pairs, positions, cell, **values):
    sums = Sums(len(positions))
    sums.forces[:] = 0
    pairs.add_to(sums, positions, Cell.of(cell), values)
    return sums


def test_group_pairs_miss_nothing_as_atoms_drift_wrap_and_are_strained():
    random, atoms, cutoff = np.random.default_rng(0), 120, 6.0
    cell = np.array([[13.0, 0, 0], [4, 14, 0], [-5, 3, 16]])
    positions, sizes = random.random((atoms, 3)) @ cell, random.choice([0, 1, 2.5], atoms)
    energy = variable("k") * trait("size", 0) * trait("size", 1) * Formula(np.exp, -DISTANCE / 3)
    excluded, groups = np.array([[1, 0], [2, 50]]), [(np.arange(8), np.arange(atoms))]
    term = PairTerm(
        energy,
        {"size": sizes},
        atoms,
        cutoff=cutoff,
        switch=None,
        exclusions=excluded,
        groups=groups,
    )
    pairs = GroupPairs(term)
    weights = np.triu(np.outer(sizes, sizes), 1)[:8]
    weights[[0, 2], [1, 50]] = 0
    images = np.array(list(itertools.product(range(-2, 3), repeat=3)))
    for n in range(60):
        strain = np.eye(3) + random.normal(0, 0.01, (3, 3)) * (n % 3 == 0)
        positions, cell = (
            (positions + random.normal(0, 0.08, positions.shape)) @ strain,
            cell @ strain,
        )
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
    term = PairTerm(1 / DISTANCE, {}, 3, cutoff=4, switch=None, exclusions=NONE)
    positions = np.array([[0.0, 0, 0], [1, 1, 1], [1, 1, 1]])
    with pytest.raises(ValueError, match="atoms 1 and 2 is not finite"):
        summed(GroupPairs(term), positions, 9 * np.eye(3))


def test_the_tail_of_a_power():
    def tail(exponent):
        energy = variable("k") * DISTANCE**-exponent
        return Tail(PairTerm(energy, {}, 50, cutoff=8, switch=None, exclusions=NONE)).at({"k": 3})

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
    random, smooth = (
        np.random.default_rng(1),
        0.01 * ((0.2 / DISTANCE) ** 12 - (0.2 / DISTANCE) ** 6),
    )
    for at in 10 ** random.uniform(-0.6, 0.99, 12):
        program = Interpreter(
            smooth + 0.01 * FEATURES[feature](at, at * 10 ** random.uniform(-5, -3))
        )
        with pytest.raises(ValueError, match="not smooth enough"):
            check_resolved(program, program.constants({}), grid_to(10.0), 1e-4)
        program = Interpreter(smooth + 0.01 * FEATURES["well"](at, at / 20))
        check_resolved(program, program.constants({}), grid_to(10.0), 1e-4)
