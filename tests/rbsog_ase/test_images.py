"""Molecules longer than half the cell: a unit cell has its supercell's energy."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress

import reference
from rbsog import Engine
from rbsog.geometry import tracking
from rbsog_ase import RBSOGCalculator, image_flags
from systems import frame_of, rock_salt

ALL_PAIRS = np.transpose(np.triu_indices(12, 1))
BONDS = [(i, (i + 1) % 6) for i in range(6)] + [(i, i + 6) for i in range(6)]


def exact(**keywords):
    return RBSOGCalculator(P="all", tolerance=1e-10, **keywords)


def with_bonds(atoms, bonds):
    texts = [
        ",".join(f"{j}(1)" for i, j in bonds if i == atom) or "_" for atom in range(len(atoms))
    ]
    atoms.set_array("bonds", np.array(texts))
    return atoms


def benzene(cell=(7.4, 9.4, 6.8)):
    atoms = with_bonds(molecule("C6H6", cell=cell, pbc=True), BONDS)
    atoms.set_initial_charges([-0.115] * 6 + [0.115] * 6)
    atoms.set_array("mol-id", np.ones(12, int))
    return atoms


def without(atoms, pairs, share=1.0):
    """The Ewald energy, less the plain Coulomb energy of pairs in the whole molecule."""
    i, j = np.transpose(pairs)
    q = atoms.get_initial_charges()
    r = np.linalg.norm(atoms.positions[j] - atoms.positions[i], axis=1)
    return reference.ewald(*frame_of(atoms))[0] - (share * reference.coulomb(q[i] * q[j])(r)).sum()


def wrapped(atoms):
    atoms = atoms.copy()
    atoms.wrap()
    return atoms


def hops(bonds, count):
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(len(bonds)), np.transpose(bonds)), (count, count)).toarray()
    return csgraph.shortest_path(graph, directed=False)


APART = hops(BONDS, 12)[*ALL_PAIRS.T]
SCALED = np.select([APART < 3, APART == 3], [1.0, 0.5])
BY_HAND = {"exclusions": ALL_PAIRS[APART < 3], "pairs14": ALL_PAIRS[APART == 3]}


@pytest.mark.parametrize(
    ("keywords", "share"),
    [
        ({"molecules": [0] * 12}, 1.0),
        ({"exclusions": "molecules"}, 1.0),
        ({"exclusions": ALL_PAIRS[:, ::-1]}, 1.0),
        ({"exclusions": "bonds", "scale14": (0.5, 0)}, SCALED),
        ({**BY_HAND, "scale14": (0.5, 0)}, SCALED),
        (
            {"molecules": "mol-id", "pairs14": [(6, 9)], "scale14": (1, 0)},
            (ALL_PAIRS != (6, 9)).any(1),
        ),
    ],
)
def test_benzene_whole_wrapped_turned_and_squeezed(keywords, share):
    atoms, calculator = benzene(cell=[30, 30, 30]), exact(**keywords)
    calculator.get_potential_energy(atoms)
    atoms.set_cell([[7.4, 0, 0], [1, 9.4, 0], [0, -1, 7.2]])
    for angle in (0, 2, 2, 10, 30, 90, 180, 60):
        atoms.rotate(angle, (1, 2, 3))
        expected = pytest.approx(without(atoms, ALL_PAIRS, share), abs=1e-6)
        assert calculator.get_potential_energy(wrapped(atoms)) == expected
    assert exact(**keywords).get_potential_energy(atoms) == expected


@pytest.mark.parametrize("pbc", [True, (True, True, False)])
def test_a_unit_cell_is_its_supercell_with_lennard_jones(pbc):
    small, model = benzene(), {"sigma": 2.4, "epsilon": 0.003, "switch": 8}
    small.pbc = pbc
    large = small.repeat((2, 2, 1))
    large.calc = exact(molecules=np.arange(48) // 12, **model)
    small = wrapped(small)
    small.calc = exact(molecules=[0] * 12, **model)
    assert small.get_potential_energy() == pytest.approx(large.get_potential_energy() / 4, abs=1e-6)
    assert small.get_forces() == pytest.approx(large.get_forces()[:12], abs=1e-6)
    assert small.get_forces() == pytest.approx(calculate_numerical_forces(small, 1e-4), abs=1e-5)
    assert small.get_stress() == pytest.approx(calculate_numerical_stress(small, 1e-5), abs=1e-6)


def polymer(period, copies=1):
    """An endless chain. Its coil, if it has one, keeps nearest images from following the bonds."""
    coil = [(0.55, 1.4, 0), (0.55, 0, 1.4), (0.55, -1.4, 0), (0.55, 0, -1.4)] * (period > 6)
    count = period * copies
    positions = np.cumsum([(1.5, 0, 0)] * (period - len(coil)) + coil, axis=0)
    atoms = Atoms(f"C{period}", positions, cell=[positions[-1, 0], 7, 7], pbc=True)
    atoms.set_initial_charges(np.cos(2 * np.pi * np.arange(period) / period))
    bonds = [(i, (i + 1) % count) for i in range(count)]
    return with_bonds(atoms.repeat((copies, 1, 1)), bonds), hops(bonds, count)


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_polymer_that_closes_through_the_boundary(by_hand):
    large, apart = polymer(7, copies=3)
    expected = reference.ewald(*frame_of(large), np.argwhere(np.triu(apart <= 3, 1)))[0] / 3
    small, apart = polymer(7)
    pairs = np.argwhere(np.triu(apart <= 3, 1))
    assert abs(reference.ewald(*frame_of(small), pairs)[0] - expected) > 0.01
    found = exact(exclusions=pairs if by_hand else "bonds").get_potential_energy(wrapped(small))
    assert found == pytest.approx(expected, abs=1e-6)


def test_ambiguous_images_are_refused():
    every = list(itertools.combinations(range(6), 2))
    dimer = with_bonds(
        Atoms("C2", [[0, 0, 0], [1.3, 0.8, 0]], cell=[2.6, 7, 7], pbc=True), [(0, 1)]
    )
    for atoms, keywords in [
        (polymer(7)[0], {"molecules": [0] * 7}),
        (polymer(6)[0], {"exclusions": "bonds"}),
        (polymer(6)[0], {"exclusions": every}),
        (dimer, {"exclusions": "bonds", "charges": [1, -1]}),
    ]:
        with pytest.raises(ValueError, match="ambiguous"):
            exact(**keywords).get_potential_energy(atoms)


def test_distant_pairs_mean_their_nearest_images():
    atoms, pairs = rock_salt((3, 1, 1), rattle=0.1), [(0, 8), (8, 16), (0, 16), (1, 14)]
    calculator = exact(exclusions=pairs)
    for _ in range(3):
        expected = reference.ewald(*frame_of(atoms), pairs)[0]
        assert calculator.get_potential_energy(atoms) == pytest.approx(expected, abs=1e-5)
        atoms.positions[14, 1] += 1.1


def test_a_chain_of_beads_that_unfolds():
    atoms, turn = Atoms("X8", cell=[30, 31, 32], pbc=True, charges=[1, -1] * 4), np.arange(8)
    calculator = exact(molecules=[0] * 8)
    for bend in np.linspace(0.75, 0, 12):
        steps = np.column_stack([np.cos(bend * turn), np.sin(bend * turn), 0 * turn])
        atoms.positions = 3 * steps.cumsum(axis=0)
        expected = without(atoms, np.transpose(np.triu_indices(8, 1)))
        assert calculator.get_potential_energy(wrapped(atoms)) == pytest.approx(expected, abs=1e-5)


def test_the_calculator_and_the_engine_agree_on_what_a_jump_is():
    assert image_flags.JUMP == tracking.JUMP


def test_small_molecules_are_handed_over_once(monkeypatch):
    water = molecule("H2O", cell=[3.1] * 3, pbc=True).repeat(4)
    water.calc = exact(charges={"O": -0.8, "H": 0.4}, molecules=np.arange(192) // 3)
    before = water.get_potential_energy()
    monkeypatch.delattr(Engine, "set_interactions")
    monkeypatch.delattr("rbsog.geometry.molecules.Crystal")
    water.positions[:3] = 2 * water.positions[0] - water.positions[:3]
    assert water.get_potential_energy() != before
