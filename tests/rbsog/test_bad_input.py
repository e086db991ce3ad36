"""Bad input is named, and costs the user nothing."""

import numpy as np
import pytest

from rbsog import Engine, LennardJones, SpecialPairs
from rbsog_ase import RBSOGCalculator
from systems import frame_of, rock_salt


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"P": 0}, "P must be an integer from 1"),
        ({"P": 2.5}, "P must be"),
        ({"P": True}, "P must be"),
        ({"P": "al"}, '"auto" or "all"'),
        ({"p": 5}, "Did you mean 'P'"),
        ({"cutof": 9}, "Did you mean 'cutoff'"),
        ({"exclusion": []}, "Did you mean 'exclusions'"),
        ({"tolerance": 1e-13}, "out of reach"),
        ({"tolerance": 0.5}, "out of reach"),
        ({"tolerance": 1e-8, "precision": "single"}, "single precision cannot"),
        ({"cutoff": -1}, "positive"),
        ({"cutoff": "10"}, "a number"),
        ({"noise": float("nan")}, "finite"),
        ({"seed": -1}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"sampler": "gibbs"}, "'stratified', 'metropolis'"),
        ({"table": {"terms": 5}}, "would be ignored"),
        ({"exclusions": [1, 2, 3]}, r"shape \(n, 2\)"),
        ({"exclusions": [(0, 0)]}, "with itself"),
        ({"exclusions": [(0, -1)]}, "out of range"),
        ({"exclusions": [(0, 1.5)]}, "integer"),
    ],
)
def test_bad_keywords(keywords, message):
    atoms = rock_salt(1, rattle=0.1)
    atoms.calc = RBSOGCalculator(P="all")
    energy = atoms.get_potential_energy()
    for attempt in (Engine, RBSOGCalculator, atoms.calc.set):
        with pytest.raises((ValueError, TypeError), match=message):
            attempt(**keywords)
    atoms.calc.reset()
    assert atoms.get_potential_energy() == energy


def edit(name, index, value):
    return lambda atoms: atoms.arrays[name].__setitem__(
        index, value(atoms) if callable(value) else value
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (edit("positions", (3, 1), np.nan), "positions must be finite, but entry 3"),
        (edit("positions", (3, 1), 1e15), "atom 3 is more than"),
        (edit("initial_charges", 2, np.inf), "charges must be finite, but entry 2"),
        (edit("initial_charges", 2, 1e39), "overflow"),
        (lambda atoms: atoms.set_initial_charges(None), "no charges"),
        (edit("initial_charges", ..., 1.6e-19), "in coulombs"),
        (edit("positions", 5, lambda a: a.positions[2]), "atoms 2 and 5 overlap"),
        (edit("positions", 5, lambda a: a.positions[2] + a.cell[0]), "atoms 2 and 5 overlap"),
        (lambda atoms: atoms.set_cell(np.zeros(3)), "zero or flat"),
        (lambda atoms: atoms.set_cell([[9, 0, 0], [0, 9, 0], [9, 9, 0]]), "zero or flat"),
        (lambda atoms: atoms.set_cell([9, 9, np.nan]), "not finite"),
        (lambda atoms: atoms.set_pbc(False), "must be periodic"),
        (lambda atoms: atoms.set_pbc([True, False, False]), "must be periodic"),
        (lambda atoms: atoms.set_cell([1e5, 1e5, 12]), "Fourier modes.*limits are"),
        (lambda atoms: atoms.set_cell([0.01] * 3, scale_atoms=True), "limit is"),
        (lambda atoms: atoms.__delitem__(slice(10, None)), "index 60, out of range for 10 atoms"),
    ],
)
@pytest.mark.parametrize("warm", [False, True])
def test_bad_atoms(spoil, message, warm):
    good, bad = rock_salt(2, rattle=0.1), rock_salt(2, rattle=0.1)
    calculator = RBSOGCalculator(P="all", exclusions=[(0, 60)])
    expected = RBSOGCalculator(P="all", exclusions=[(0, 60)]).get_forces(good)
    if warm:
        calculator.get_forces(good)
    spoil(bad)
    before = bad.copy()
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            calculator.get_forces(bad)
    np.testing.assert_array_equal(bad.positions, before.positions)
    np.testing.assert_array_equal(bad.cell, before.cell)
    assert calculator.get_forces(good) == pytest.approx(expected, abs=1e-4)


def test_an_absurd_cutoff_is_refused_at_once():
    with pytest.raises(ValueError, match=r"pairs, and the limit is 5e\+09"):
        Engine(cutoff=900).compute(*frame_of(rock_salt(6)))


def test_a_refused_call_leaves_no_trace():
    positions, cell, charges = frame = frame_of(rock_salt(4, rattle=0.2))
    engine, twin = (Engine(P=30, noise=9, seed=1) for _ in range(2))
    for bad, message in [
        ((positions, 1000 * cell, charges), "limits"),
        ((0 * positions, cell, charges), "overlap in one place"),
        ((np.vstack([positions[1], positions[1:]]), cell, np.sort(charges)), "0 and 1 overlap"),
    ]:
        engine.compute(*frame), twin.compute(*frame)
        with pytest.raises(ValueError, match=message):
            engine.compute(*bad)
        assert engine.compute(*frame).forces == pytest.approx(twin.compute(*frame).forces, abs=1e-4)
        assert engine.summary().precision == "single"


def test_overlap_is_found_in_lennard_jones_too():
    engine = Engine(lennard_jones=LennardJones(3, [0.01, 0.01]))
    with pytest.raises(ValueError, match="atoms 0 and 1 overlap"):
        engine.compute([[1, 1, 1], [1, 1, 1]], np.eye(3) * 20, [0, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LennardJones(3, [-1.0]), "negative"),
        (lambda: LennardJones([3, 3], [1.0]), r"shape \(1,\)"),
        (lambda: LennardJones(3, [1.0], switch=8, shift=True), "drop shift or switch"),
        (lambda: Engine(lennard_jones=LennardJones(3, [1.0], switch=12)), "less than the cutoff"),
        (lambda: Engine(lennard_jones=LennardJones(3, [1], tail=True), boundary="slab"), "uniform"),
        (
            lambda: Engine(lennard_jones=LennardJones(3, [1])).compute(*frame_of(rock_salt(1))),
            "for 1 atoms",
        ),
        (lambda: SpecialPairs([(0, 1), (1, 0)]), "twice"),
        (
            lambda: Engine(exclusions=[(0, 1)], special_pairs=SpecialPairs([], periodic=False)),
            "mixed",
        ),
        (lambda: Engine().compute([[0, 0]], np.eye(3), [1]), r"shape \(n, 3\), not \(1, 2\)"),
        (lambda: Engine().compute([[0, 0, 0]], np.eye(3), None), "no charges"),
        (lambda: Engine().compute([[0, 0, 0]], np.eye(3), [1], step=-1), "step"),
        (lambda: RBSOGCalculator(charges={11: 1}).get_forces(rock_salt(1)), "LAMMPS types"),
        (lambda: RBSOGCalculator(sigma=3), "both sigma and epsilon"),
        (lambda: RBSOGCalculator(scale14=(0.5, 0.5)), "no pairs to scale"),
        (lambda: RBSOGCalculator(charges={"Na": 1}).get_forces(rock_salt(1)), "no entry for 'Cl'"),
        (
            lambda: RBSOGCalculator(exclusions="molecules").get_forces(rock_salt(1)),
            "no array 'mol-id'",
        ),
    ],
)
def test_bad_interactions(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_any_kind_of_array_will_do():
    positions = np.array([[0, 0, 0], [2, 3, 1], [5, 5, 4]])
    cell = np.eye(3, dtype=int) * 9
    charges = np.array([2, -1, -1])
    expected = Engine().compute(positions * 1.0, cell * 1.0, charges * 1.0).energy

    def frozen(array):
        array = array.astype(float)
        array.flags.writeable = False
        return array

    for convert in (
        np.asarray,
        np.ndarray.tolist,
        np.float32,
        np.asfortranarray,
        frozen,
        lambda a: np.repeat(a * 1.0, 2, 0)[::2],
    ):
        assert Engine().compute(*map(convert, (positions, cell, charges))).energy == expected


@pytest.mark.parametrize("keywords", [{}, {"P": 5, "sampler": "metropolis"}, {"boundary": "slab"}])
def test_zero_atoms(keywords):
    result = Engine(**keywords).compute([], np.eye(3) * 20, [], per_atom=True, dipole=True)
    assert (result.energy, result.forces.shape, result.virials.shape) == (0, (0, 3), (0, 3, 3))
