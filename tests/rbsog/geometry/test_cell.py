"""Seeded properties of the reduced cell and of its list of modes."""

import itertools

import numpy as np
import pytest
from ase.geometry import minkowski_reduce

from rbsog.far.modes import SIGNS, list_modes
from rbsog.geometry.cell import Cell


def skewed(seed):
    """A lattice of any shape and hand, in a basis that may be very poor."""
    random = np.random.default_rng(seed)
    vectors = random.normal(size=(3, 3)) * random.uniform(3, 12, (3, 1))
    for _ in range(seed % 7):
        a, b = random.permutation(3)[:2]
        vectors[a] += random.integers(-4, 5) * vectors[b]
    return vectors


def test_any_basis_is_reduced_and_described():
    for given in map(skewed, range(200)):
        cell = Cell.of(given)
        assert np.array_equal(cell.basis, np.rint(cell.basis))
        assert abs(np.linalg.det(cell.basis)) == pytest.approx(1)
        assert cell.matrix == pytest.approx(cell.basis @ given)
        assert cell.matrix @ cell.inverse == pytest.approx(np.eye(3), abs=1e-12)
        assert cell.matrix @ cell.reciprocal.T == pytest.approx(2 * np.pi * np.eye(3), abs=1e-11)
        assert cell.volume == pytest.approx(abs(np.linalg.det(given)))
        assert cell.heights == pytest.approx(1 / np.linalg.norm(cell.inverse, axis=0))
        shortest = np.linalg.norm(minkowski_reduce(given)[0], axis=1)
        assert np.sort(cell.lengths) == pytest.approx(shortest, rel=0.11)


def test_a_breathing_cell_keeps_its_basis():
    cell = first = Cell.of(4 * (1 - np.eye(3)))  # fcc, where several bases are equally short
    for strain in np.random.default_rng(0).uniform(-0.01, 0.01, (50, 3, 3)):
        cell = Cell.of(first.given @ (np.eye(3) + strain), cell)
        assert np.array_equal(cell.basis, first.basis)


def test_stretches_are_singular_values():
    random, cell = np.random.default_rng(0), Cell.of(np.diag([9.0, 10, 11]))
    shapes = [np.eye(3), np.diag([1, 1, 0]), np.diag([0, 0, 1]), *random.uniform(-1, 1, (30, 3, 3))]
    for size, shape in itertools.product([0, 1e-9, 1e-4, 0.1], shapes):
        deformation = np.eye(3) + size * shape
        found = Cell.of(cell.given @ deformation, cell).stretch_since(cell)
        expected = np.linalg.svd(deformation, compute_uv=False)[[2, 0]]
        assert found == pytest.approx(expected, abs=1e-7 * size + 1e-15)


def test_each_mode_within_the_limit_is_listed_once():
    every = np.array(list(itertools.product(range(-12, 13), repeat=3)))
    for cell in (Cell.of(skewed(seed)) for seed in range(20)):
        limit = 2 * np.pi * 11.5 / cell.lengths.max()
        families, weights = list_modes(cell, limit)
        listed = (families[:, None] * SIGNS)[weights > 0].tolist()
        wanted = every[np.linalg.norm(every @ cell.reciprocal, axis=1) <= limit].tolist()
        assert sorted([*listed, [0, 0, 0], *(-np.array(listed)).tolist()]) == wanted
