"""An engine that has a history gives what a fresh one gives: no pair is ever missed."""

import gc
import tracemalloc

import numpy as np
import pytest
from scipy.spatial import KDTree

from rbsog import Engine, LennardJones
from rbsog.near import limits, lists
from rbsog.near.field import NearField
from rbsog.near.skin import OUTER_SKIN, WIDE_SKIN
from reference import rms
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


def test_a_trajectory_gets_a_wider_skin_and_still_misses_no_pair(monkeypatch):
    skins, rebuild = [], NearField.rebuild
    monkeypatch.setattr(NearField, "rebuild", lambda *a: skins.append(a[2].skin) or rebuild(*a))
    positions, cell, charges = disordered(CELLS["cubic"])
    velocities = 0.015 * np.random.default_rng(1).normal(size=positions.shape) + 0.03
    frames = ((positions + step * velocities, cell, charges) for step in range(40))
    assert_no_history(frames, lennard_jones=random_lennard_jones(len(charges)))
    assert set(skins) == {6 * OUTER_SKIN, 6 * WIDE_SKIN}
    assert skins.count(6 * WIDE_SKIN) <= 2  # the fresh engines have the others


@pytest.mark.parametrize("threads", [1, 2])
def test_a_pass_without_charges_is_kept_only_while_nothing_moves(threads):
    """The atoms lie in one plane, so the cell's height changes while their coordinates do not."""
    positions, _, charges = disordered(np.diag([128.0, 128, 8]), spacing=3.5)
    positions, charges = positions[::2] * [1, 1, 0], charges[::2]
    keywords = {"precision": "double", "cutoff": 6.0, "coulomb_cutoff": 4.0, "part": "near"}
    keywords |= {"lennard_jones": random_lennard_jones(len(charges)), "threads": threads}
    engine, random, height = Engine(**keywords), np.random.default_rng(2), 5.0
    for step, change in enumerate(2 * ["none", "none", "atom", "none", "cell", "none", "failure"]):
        charges = random.permutation(charges)
        positions[-1, 0] += 0.01 * (change in ("atom", "failure"))
        height += 0.01 * (change == "cell")
        frame = positions, np.diag([128, 128, height]), charges
        if change == "failure":  # which has already moved the atom when it stops
            with pytest.raises(ValueError, match="finite"):
                engine.compute(*frame[:2], charges * np.nan)
        for asked in ({}, {"potentials": True}, {"per_atom": True})[: 1 + step % 3]:
            kept, fresh = (each.compute(*frame, **asked) for each in (engine, Engine(**keywords)))
            for name in ("forces", "energy", "virial", *["energies"] * ("per_atom" in asked)):
                assert getattr(kept, name) == pytest.approx(getattr(fresh, name), abs=1e-9)
    assert engine.summary().threads == threads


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


@pytest.mark.parametrize("motion", ["thermal", "shear", "squeeze", "one atom"])
def test_a_soft_list_errs_by_a_small_share_of_the_split(motion):
    """In single precision the Coulomb list may fall short. Double precision misses no pair."""
    frame = positions, cell, charges = disordered(np.eye(3) * 24, spacing=2.2)
    random, keywords = np.random.default_rng(0), {"cutoff": 7.0, "part": "near"}
    velocities = {
        "thermal": random.normal(0, 0.012, positions.shape),
        "shear": np.outer(np.sin(positions[:, 1] * np.pi / 6), [0.03, 0, 0]),
        "squeeze": 0 * positions,
        "one atom": np.outer(np.arange(len(charges)) == 7, [0.06, 0.03, 0]),
    }[motion]
    soft, strict = (Engine(precision=each, **keywords) for each in ("single", "double"))
    own_error = rms(
        Engine(cutoff=7.0).compute(*frame).forces - Engine(tolerance=1e-7).compute(*frame).forces
    )
    for step in range(40):
        scale = 1 - 0.004 * step * (motion == "squeeze")
        now = (positions + step * velocities) * scale, cell * scale, charges
        assert rms(soft.compute(*now).forces - strict.compute(*now).forces) < own_error / 3


def water_like(hydrogen_epsilon=0.0):
    frame = disordered(np.eye(3) * 20, spacing=2.2)
    oxygens = np.arange(0, len(frame.charges), 3)
    pairs = (oxygens[:, None, None] + [[0, 1], [0, 2], [1, 2]]).reshape(-1, 2)
    epsilon = np.tile([0.007, hydrogen_epsilon, hydrogen_epsilon], len(oxygens))
    return frame, {"exclusions": pairs, "lennard_jones": LennardJones(1.8, epsilon)}


@pytest.mark.parametrize(
    ("hydrogen_epsilon", "keywords", "expected"),
    [
        (0, {}, 7),
        (0.002, {}, 10),  # one fused pass is the cheaper
        (0, {"coulomb_cutoff": 8.5}, 8.5),
        (0, {"P": 10**6}, 10),
        (0, {"P": 10**6, "batch_cutoff": "auto"}, 7),
        (0, {"part": "near"}, 10),
    ],
)
def test_the_coulomb_cutoff_follows_the_system_and_not_the_frame(
    hydrogen_epsilon, keywords, expected
):
    (positions, cell, charges), model = water_like(hydrogen_epsilon)
    engine, tight = (Engine(**model, **keywords, **more) for more in ({}, {"tolerance": 1e-7}))
    for scale in (1, 1.5):
        frame = scale * positions, scale * cell, scale * charges
        result = engine.compute(*frame)
        assert engine.summary().coulomb_cutoff == expected
    if "part" not in keywords:
        assert rms(result.forces - tight.compute(*frame).forces) < 20e-4 * rms(result.forces)
    assert ("(Coulomb" in str(engine.summary())) == (expected != 10)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_clump_is_refused_by_its_real_number_of_pairs(monkeypatch, threads):
    """It is large enough to outgrow the search's first room, which is when pairs are counted."""
    positions, _, charges = disordered(np.eye(3) * 18, spacing=0.8)
    pairs = KDTree(positions).count_neighbors(KDTree(positions), 10.0) / 2
    clump = positions, np.eye(3) * 150, charges
    monkeypatch.setattr(limits, "MAX_PAIRS", 1.2 * pairs)
    assert np.isfinite(Engine(part="near", threads=threads).compute(*clump).energy)
    monkeypatch.setattr(limits, "MAX_PAIRS", 0.8 * pairs)
    with pytest.raises(ValueError, match="so crowded"):
        Engine(part="near", threads=threads).compute(*clump)


@pytest.mark.parametrize("keywords", [{}, {"P": 200, "batch_cutoff": 12.0}])
def test_memory_does_not_grow_from_search_to_search(keywords):
    (positions, cell, charges), model = water_like(0)
    engine, held = Engine(**model, **keywords, noise=10.0, seed=1), []
    for search in range(60):
        engine.compute(positions + 2.0 * search, cell, charges)
        if search == 5:  # by now every kernel is loaded
            engine = Engine(**model, **keywords, noise=10.0, seed=1)
            tracemalloc.start()
        if search in (25, 59):
            gc.collect()  # which also empties Python's free lists
            held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] < 1.1 * held[0]
