"""The zero mode: spheres and slabs."""

import itertools
import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.fd import calculate_numerical_stress

from rbsog import Engine
from rbsog_ase import RBSOGCalculator
from reference import COULOMB, numerical_virial, slab_ewald
from systems import CELLS, disordered, slab

TIGHT = {"P": "all", "tolerance": 1e-10}


@pytest.mark.parametrize("tolerance", [1e-4, 1e-10])
@pytest.mark.parametrize("axis", range(3))
def test_square_lattice_madelung_constant(axis, tolerance):
    positions = np.roll([[0, 0, 0], [3, 0, 0], [0, 3, 0], [3, 3, 0]], axis + 1, axis=1)
    atoms = Atoms("NaClClNa", positions, charges=[1, -1, -1, 1])
    atoms.cell, atoms.pbc = np.roll([6, 6, 0], axis + 1), np.arange(3) != axis
    atoms.calc = RBSOGCalculator(P="all", tolerance=tolerance)
    constant = -atoms.get_potential_energy() * 3 / (2 * COULOMB)
    assert constant == pytest.approx(1.6155426267, rel=10 * tolerance)
    assert atoms.cell.volume == 0
    with pytest.raises(PropertyNotImplementedError, match="undefined"):
        atoms.get_stress()


@pytest.mark.parametrize("net_charge", [0, 2])
def test_slab_matches_the_two_dimensional_ewald_sum_at_any_height(net_charge):
    low, high = (Engine(boundary="slab", **TIGHT).compute(*slab(net_charge, h)) for h in (55, 90))
    expected = slab_ewald(*slab(net_charge))
    assert (low.energy, high.energy) == pytest.approx((expected, expected), rel=1e-9)
    assert low.forces == pytest.approx(high.forces, abs=1e-7)


@pytest.mark.parametrize("pbc", [(True, True, False), True])
def test_ase_slab_wherever_it_lies(pbc):
    positions, cell, charges = slab(1)
    atoms = Atoms(positions=positions, cell=cell, charges=charges, pbc=pbc)
    atoms.calc = RBSOGCalculator(boundary="slab", **TIGHT)
    for lift in (0, -7, 36, 300):
        atoms.translate([0, 0, lift])
        atoms.wrap()  # with pbc=True this splits the slab
        assert atoms.get_potential_energy() == pytest.approx(slab_ewald(*slab(1)), rel=1e-9)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms, 1e-5), abs=1e-8)


def test_padding_follows_an_atom_that_leaves():
    positions, cell, charges = slab()
    atoms = Atoms(positions=positions, cell=cell, charges=charges, pbc=(True, True, False))
    atoms.calc = RBSOGCalculator(**TIGHT)
    for _ in range(4):
        atoms.positions[0, 2] += 9
        assert atoms.get_potential_energy() == pytest.approx(
            slab_ewald(atoms.positions, cell, charges), rel=1e-9
        )


def test_spherical_boundary_is_the_limit_of_growing_cubes():
    """A cube of cells has the depolarising factor of a sphere. Its error falls as 1 / n^2."""
    positions, cell, charges = disordered(np.eye(3) * 7)
    apart, products = positions[None] - positions[:, None], np.outer(charges, charges)

    def central_cell(n):
        shifts = np.array(list(itertools.product(range(-n, n + 1), repeat=3))) @ cell
        r = np.linalg.norm(apart + shifts[:, None, None], axis=-1)
        return COULOMB / 2 * (products / np.where(r > 0, r, np.inf)).sum()

    extrapolated = (20.5**2 * central_cell(20) - 10.5**2 * central_cell(10)) / (20.5**2 - 10.5**2)
    result = Engine(boundary="spherical", **TIGHT).compute(positions, cell, charges)
    assert result.energy == pytest.approx(extrapolated, rel=1e-5)


@pytest.mark.parametrize(
    ("boundary", "frame"), [("spherical", disordered(CELLS["tiny"])), ("slab", slab(2))]
)
def test_derivatives_and_per_atom_sums(boundary, frame):
    positions, cell, charges = frame
    engine = Engine(boundary=boundary, **TIGHT)
    result = engine.compute(*frame, per_atom=True)
    random = np.random.default_rng(0)
    move, transfer = 1e-5 * random.normal(size=positions.shape), np.zeros(len(charges))
    transfer[[0, 5]] = 0.01, -0.01 if boundary == "spherical" else 0.02

    def difference(dx, dq):
        ahead, behind = (
            engine.compute(positions + s * dx, cell, charges + s * dq).energy for s in (1, -1)
        )
        return (ahead - behind) / 2

    assert difference(move, 0) == pytest.approx(-(result.forces * move).sum(), rel=1e-6)
    assert difference(0, transfer) == pytest.approx(result.potentials @ transfer, rel=1e-8)
    expected = numerical_virial(lambda x, h: engine.compute(x, h, charges).energy, positions, cell)
    assert result.virial == pytest.approx(expected, abs=1e-6)
    assert result.energies.sum() == pytest.approx(result.energy)
    assert result.virials.sum(axis=0) == pytest.approx(result.virial)


def test_dipole_does_not_jump_when_atoms_are_wrapped():
    positions, cell, charges = disordered(np.eye(3) * 12)
    positions = positions % 12
    wrapped, free = (Engine(P="all", boundary="spherical") for _ in range(2))
    for _ in range(40):
        a = wrapped.compute(positions % 12, cell, charges, dipole=True)
        assert a.dipole == pytest.approx(charges @ positions)
        assert a.energy == pytest.approx(free.compute(positions, cell, charges).energy, rel=1e-6)
        positions = positions + [0.4, -0.3, 0.2]


def test_a_split_molecule_has_the_dipole_of_a_whole_one():
    chain = np.array([[10.0 + 1.5 * n, 5, 5 + 0.3 * n] for n in range(7)])
    charges, bonds = np.linspace(-1, 1, 7), [(n, n + 1) for n in range(6)]
    result = Engine(P="all", exclusions=bonds).compute(
        chain % 12, np.eye(3) * 12, charges, dipole=True
    )
    assert result.dipole == pytest.approx(charges @ chain)


def test_limits_are_named():
    with pytest.raises(ValueError, match="needs a neutral cell"):
        Engine(boundary="spherical").compute(*slab(1))
    with pytest.warns(UserWarning, match="of vacuum"):
        Engine(boundary="slab").compute(*slab(height=11))


@pytest.mark.parametrize("part", ["both", "far"])
def test_an_atom_that_drifts_into_the_vacuum_is_warned_of_once(part):
    positions, cell, charges = slab(height=30)
    engine = Engine(boundary="slab", part=part)
    with warnings.catch_warnings(action="error"):
        engine.compute(positions, cell, charges)
    path = [
        positions + np.outer(np.eye(len(charges))[0], [0, 0, -z]) for z in np.arange(0, 20, 0.3)
    ]
    with pytest.warns(UserWarning, match="of vacuum") as caught:
        [engine.compute(x, cell, charges) for x in path]
    assert len(caught) == 1
