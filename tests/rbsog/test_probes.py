"""Potentials and fields at points, against the energies and forces of a test charge in a plain sum."""

import numpy as np
import pytest
from openmm import unit
from scipy.special import erfc

import rbsog_openmm
from openmm_systems import context_of, mixture
from rbsog import Engine
from rbsog_ase import RBSOGCalculator
from reference import COULOMB, ewald, pairs_within, rms, slab_ewald
from systems import CELLS, disordered, frame_of, rock_salt

POINTS = np.random.default_rng(1).uniform(-30, 30, (3, 3))


def felt_by_test_charges(points, positions, cell, charges):
    """The energy and the force are quadratic in a test charge, so half a difference is exact."""
    found = [
        [ewald(np.vstack([point, positions]), cell, [sign, *charges]) for sign in (1, -1)]
        for point in points
    ]
    potentials = [(plus[0] - minus[0]) / 2 for plus, minus in found]
    return np.array(potentials), np.array([(plus[1] - minus[1])[0] / 2 for plus, minus in found])


def probed(frame, points, exclude=(), **keywords):
    (engine := Engine(**keywords)).compute(*frame)
    return engine.probe(points, exclude=exclude)


@pytest.mark.parametrize("shape", ["triclinic", "tiny", "needle"])
def test_a_charged_cell_with_some_atoms_left_out(shape):
    frame = positions, cell, charges = disordered(CELLS[shape], spacing=5, net_charge=1.5)
    points = np.vstack([POINTS, positions[2] + cell[0]])
    expected = felt_by_test_charges(points, np.delete(positions, 2, 0), cell, np.delete(charges, 2))
    for keywords, error in (({"P": 20, "noise": 9}, 2e-3), ({"tolerance": 1e-9}, 1e-7)):
        for found, right in zip(probed(frame, points, [2], **keywords), expected, strict=True):
            assert found == pytest.approx(right, rel=error / 10, abs=error)


def test_gaussian_charges_are_felt_even_at_their_centres():
    frame = positions, cell, charges = disordered(CELLS["tiny"], net_charge=1)
    widths = np.resize([0, 0.4, 1.5], len(charges))
    points = np.vstack([POINTS, positions[1], positions[1] + 1e-3, positions[1] - 1e-3])
    potentials, fields = probed(frame, points, widths=widths, tolerance=1e-9)
    for point, potential in zip(POINTS, potentials, strict=False):
        smearing = 2 * np.pi * (charges * widths**2).sum() / abs(np.linalg.det(cell))  # its mean
        for i, j, _, r in pairs_within(np.vstack([point, positions]), cell, 13):
            own = (i == 0) & (j > 0)
            spreads = 2**0.5 * widths[j[own] - 1] + 1e-30
            smearing -= (charges[j[own] - 1] * erfc(r[own] / spreads) / r[own]).sum()
        bare = felt_by_test_charges([point], *frame)[0][0]
        assert potential == pytest.approx(bare + COULOMB * smearing, abs=1e-6)
    assert fields[3].sum() == pytest.approx((potentials[5] - potentials[4]) / 2e-3, abs=1e-4)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_charged_slab_is_felt_near_and_far(wrapped):
    positions, plane, charges = disordered(np.diag([7.0, 8.0, 6.0]), net_charge=1)
    positions, cell = positions - positions.mean(axis=0), np.diag([*plane.diagonal()[:2], 60])
    points = np.array([[1, 2, 0.5], [3, 1, -9], [2, 2, 20 if wrapped else 90.0]])
    given = (x % cell.diagonal() if wrapped else x for x in (positions, points))
    keywords = {"boundary": "slab", "tolerance": 1e-8}
    potentials, fields = probed((next(given), cell, charges), next(given), **keywords)

    def potential(point):
        ends = [slab_ewald(np.vstack([point, positions]), cell, [q, *charges]) for q in (1, -1)]
        return (ends[0] - ends[1]) / 2

    with np.errstate(over="ignore", invalid="ignore"):
        expected = [potential(points[0]), potential(points[1]), potential([2, 2, 20])]
    expected[2] -= (outside := 2 * np.pi * COULOMB / 56) * (points[2, 2] - 20)
    assert potentials == pytest.approx(expected, abs=1e-5)
    assert fields[2] == pytest.approx([0, 0, outside], abs=1e-5)


@pytest.mark.parametrize("keywords", [{"boundary": "spherical"}, {"widths": 0.5}])
def test_the_zero_is_that_of_the_atoms_potentials(keywords):
    positions, cell, charges = disordered(CELLS["triclinic"])
    charges[1], charges[0] = charges[0] + charges[1], 0
    keywords |= {"widths": np.abs(charges) / 2} if "widths" in keywords else {}
    engine = Engine(tolerance=1e-10, **keywords)
    expected = engine.compute(positions, cell, charges, potentials=True).potentials[0]
    point = positions[0].copy()
    positions += 1  # the caller's arrays are its own again
    assert engine.probe(point)[0] == pytest.approx(expected, abs=1e-6)
    assert engine.compute(positions, cell, charges).step == 1


def test_bad_input():
    with pytest.raises(RuntimeError, match="compute"):
        Engine().probe(POINTS)
    frame = disordered(CELLS["tiny"])
    for points, exclude, message in (
        (frame.positions[3] - frame.cell[1], [2], "point 0 lies on atom 3"),
        ([[0, 0, np.nan]], (), "finite"),
        (np.zeros((4, 2)), (), "shape"),
        (POINTS, [99], "exclude must hold"),
        (POINTS, [0.5], "exclude must hold"),
    ):
        with pytest.raises(ValueError, match=message):
            probed(frame, points, exclude)
    assert [each.shape for each in probed(frame, np.empty((0, 3)))] == [(0,), (0, 3)]


def test_the_calculator_follows_its_atoms():
    atoms = rock_salt(1, rattle=0.1)
    atoms.calc = RBSOGCalculator(charges={"Na": 0.8, "Cl": -0.8}, tolerance=1e-8)
    assert np.array_equal(atoms.get_charges(), 0.8 * atoms.get_initial_charges())
    atoms.positions[0] += 0.3
    found = atoms.calc.probe(POINTS.reshape(3, 1, 3), atoms)
    for ours, expected in zip(found, felt_by_test_charges(POINTS, *frame_of(atoms)), strict=True):
        assert ours[:, 0] == pytest.approx(0.8 * expected, abs=1e-6)


def test_openmm_has_its_own_units_and_its_present_charges():
    system, positions = mixture()
    context = context_of(rbsog_openmm.replace_pme(system, tolerance=1e-7), positions)
    context.setParameter("lambda", 2)
    potentials, fields = rbsog_openmm.probe(context, POINTS[:1] * unit.angstrom, exclude=[0])
    cell = context.getState().getPeriodicBoxVectors(asNumpy=True).value_in_unit(unit.angstrom)
    charges = rbsog_openmm.get_charges(context)._value
    expected = felt_by_test_charges(POINTS[:1], 10 * positions[1:], cell, charges[1:])
    volt = unit.volt * unit.AVOGADRO_CONSTANT_NA
    assert potentials / volt == pytest.approx(expected[0], abs=1e-5)
    assert rms(fields / (volt / unit.angstrom) - expected[1]) < 1e-5
