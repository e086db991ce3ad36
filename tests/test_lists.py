"""An engine that has a history gives what a fresh one gives: no pair is ever missed."""

import numpy as np
import pytest

from rbsog import Engine
from rbsog.near import lists
from systems import CELLS, disordered, neighbour_pairs, random_lennard_jones


def assert_no_history(frames, **keywords):
    """Lennard-Jones is cut off abruptly, so even a pair right at the cutoff shows."""
    keywords |= {"P": "all", "precision": "double", "part": "near", "cutoff": 6.0}
    engine = Engine(**keywords)
    for frame in frames:
        reused, fresh = engine.compute(*frame), Engine(**keywords).compute(*frame)
        assert reused.forces == pytest.approx(fresh.forces, rel=1e-9, abs=1e-9)
        assert reused.energy == pytest.approx(fresh.energy, rel=1e-10, abs=1e-9)


@pytest.mark.parametrize("cell", ["triclinic", "tiny"])
@pytest.mark.parametrize(("speed", "strain_rate"), [(0.03, 0), (0, 0.006), (0.02, 0.003)])
def test_moving_atoms_and_cell(cell, speed, strain_rate):
    frame = positions, vectors, charges = disordered(CELLS[cell])
    random = np.random.default_rng(1)
    velocities = speed * random.normal(size=positions.shape)
    flow = strain_rate * np.array([[-1, 0, 0], [3, 0.3, 0], [0, -1, -0.8]])

    def frames():
        for step in range(50):
            strain = np.eye(3) + step * flow
            jumps = random.integers(-1, 2, positions.shape) @ vectors
            yield (
                (positions + step * velocities + jumps) @ strain,
                vectors @ strain,
                charges * (1 + step / 50),
            )

    lj = random_lennard_jones(len(charges))
    assert_no_history(frames(), lennard_jones=lj, exclusions=neighbour_pairs(frame))


def test_two_atoms_that_approach_head_on():
    frame = positions, cell, charges = disordered(np.eye(3) * 30, spacing=7)

    def frames():
        for gap in np.arange(9, 5, -0.02):
            positions[[0, -1]] = [[15 - gap / 2, 3, 3], [15 + gap / 2, 3, 3]]
            yield positions, cell, charges

    assert_no_history(frames(), lennard_jones=random_lennard_jones(len(frame.charges)))


def test_an_excluded_pair_that_changes_image_in_a_growing_cell():
    path = np.linspace([3.4, 1.0], [7.1, 1.3], 12)
    frames = (
        (s * np.array([[0, 0, 0], [gap, 0, 0]]), s * 11 * np.eye(3), [1, -1]) for gap, s in path
    )
    assert_no_history(frames, exclusions=[(0, 1)])


def test_unrelated_systems_in_turn():
    assert_no_history(disordered(cell, seed=seed) for cell in CELLS.values() for seed in range(2))


def test_lists_are_reused(monkeypatch):
    searches = []
    search = lists.search
    monkeypatch.setattr(lists, "search", lambda *a: searches.append(1) or search(*a))
    positions, cell, charges = disordered(CELLS["cubic"])
    engine = Engine(P="all")
    for step in range(20):
        engine.compute((positions + 0.01 * step) % 22, cell, charges)
    assert len(searches) == 1
