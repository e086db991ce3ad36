"""Many structures at once: the compiled path against an engine, and against plain sums."""

import itertools

import numpy as np
import pytest

from rbsog import Engine
from rbsog.settings import Settings
from rbsog.structures.solver import StructureSolver
from rbsog.structures.values import Structures
from reference import COULOMB, ewald


def random_structures(seed, count=12):
    """Thin and thick cells, skewed and left-handed ones, with atoms far outside them."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        cell = rng.uniform(2.5, 22, (3, 1)) * (np.eye(3) + 0.2 * rng.normal(size=(3, 3)))
        atoms = rng.integers(1, min(70, 2 + abs(np.linalg.det(cell)) / 15))
        shear = np.eye(3) + np.triu(rng.integers(-3, 4, (3, 3)), 1) * rng.integers(2)
        cell = rng.permutation(shear @ cell)
        yield rng.uniform(-2, 3, (atoms, 3)) @ cell, cell, rng.normal(size=atoms)


def solve(structures, widths=None, **keywords):
    positions, cells, charges = zip(*structures, strict=True)
    owners = np.repeat(np.arange(len(cells)), [len(each) for each in charges])
    joined = Structures.of(np.concatenate(positions), cells, owners, widths)
    solver = StructureSolver(Settings.of(keywords))
    return owners, *solver.gradient(joined, np.concatenate(charges)[None, :, None])


@pytest.fixture
def no_engine(monkeypatch):
    monkeypatch.setattr("rbsog.structures.plan.engine_costs", lambda sizes: np.inf)


@pytest.mark.usefixtures("no_engine")
@pytest.mark.parametrize(
    ("seed", "keywords"), [(0, {"base": 1.36}), (1, {"tolerance": 1e-10, "cutoff": 7.0})]
)
def test_small_structures_have_an_engines_terms(seed, keywords):
    structures = list(random_structures(seed))
    owners, energies, found = solve(structures, **keywords)
    engine = Engine(precision="double", far_sum="direct", **keywords)
    for n, (positions, cell, charges) in enumerate(structures):
        right = engine.compute(positions, cell, charges, per_atom=True)
        forces = -found.positions[owners == n]
        virial = positions.T @ forces - cell.T @ found.cells[n]
        assert energies[0, n] == pytest.approx(right.energy, abs=1e-9)
        np.testing.assert_allclose(forces, right.forces, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(virial, right.virial, atol=1e-8)
        np.testing.assert_allclose(found.moments[0, owners == n, 0], right.potentials, atol=1e-9)


@pytest.mark.usefixtures("no_engine")
def test_they_are_those_of_ewald():
    structures = list(random_structures(2, count=4))
    _, energies, found = solve(structures, tolerance=1e-10)
    right_energies, forces = zip(*(ewald(*each) for each in structures), strict=True)
    np.testing.assert_allclose(energies[0], right_energies, atol=1e-7)
    np.testing.assert_allclose(-found.positions, np.concatenate(forces), atol=1e-7)


@pytest.mark.usefixtures("no_engine")
def test_atoms_on_the_faces_and_at_the_cutoff():
    """Rock salt, where distances of exactly half a cell and of exactly the cutoff abound."""
    sites = np.array(list(itertools.product(range(4), repeat=3)))
    structure = 2.5 * sites, 10 * np.eye(3), (-1.0) ** sites.sum(axis=1)
    _, energies, found = solve([structure], tolerance=1e-10)
    assert energies[0, 0] == pytest.approx(-32 * 1.747564594633 * COULOMB / 2.5, rel=1e-9)
    assert abs(found.positions).max() < 1e-11


@pytest.mark.parametrize("far_sum", ["auto", "mesh"])
def test_gaussian_charges_are_the_sum_over_their_own_modes(far_sum):
    """That needs no split, and has the background in it by leaving out k = 0."""
    rng, cell = np.random.default_rng(3), np.array([[6.0, 0, 0], [1, 7, 0], [-1, 2, 8]])
    positions = rng.uniform(0, 6, (5, 3))
    charges = rng.normal(1, size=5)
    widths = rng.uniform(0.8, 1.7, 5)
    modes = np.array([m for m in itertools.product(range(-9, 10), repeat=3) if any(m)])
    k = 2 * np.pi * modes @ np.linalg.inv(cell).T
    k2 = (k * k).sum(axis=1)
    smeared = np.exp(1j * positions @ k.T - np.outer(widths**2, k2) / 2)
    right = 4 * np.pi / np.linalg.det(cell) * (smeared.conj() @ (charges @ smeared / k2)).real
    right = COULOMB * (right - charges / (np.sqrt(np.pi) * widths))
    found = solve([(positions, cell, charges)], widths, tolerance=1e-10, far_sum=far_sum)[2]
    np.testing.assert_allclose(found.moments[0, :, 0], right, atol=1e-7)


def test_the_result_does_not_depend_on_the_threads():
    structures = list(random_structures(4, count=40))
    structures += [(x, 0 * cell, q) for x, cell, q in structures]
    one, three = (solve(structures, threads=threads, base=1.36)[2] for threads in (1, 3))
    for a, b in zip(one, three, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-10)


def test_the_near_and_the_far_part_add_up():
    structures = list(random_structures(5, count=2))
    near, far, both = (
        solve(structures, part=part, precision="double")[1] for part in ("near", "far", "both")
    )
    np.testing.assert_allclose(near + far, both, atol=1e-9)
    with pytest.raises(ValueError, match="no cell has no part='far'"):
        solve([(np.eye(3), np.zeros((3, 3)), np.ones(3))], part="far")


def test_an_absurd_plain_sum_is_refused():
    positions = np.random.default_rng(0).uniform(0, 100, (200_000, 3))
    with pytest.raises(ValueError, match="Give the structure a cell"):
        solve([(positions, np.zeros((3, 3)), np.ones(len(positions)))])
