"""Atoms that all but touch get their large energy, and those that may share a site do so."""

import numpy as np
import pytest
from scipy.special import erf

from rbsog import Engine, LennardJones
from reference import COULOMB, ewald, rms
from systems import CELLS, disordered

POSITIONS, CELL, CHARGES = FRAME = disordered(CELLS["triclinic"])
COUNT, ALONG = len(CHARGES), np.array([0.6, 0, 0.8])


@pytest.mark.parametrize("apart", [9e-3, 1e-4, 1e-7])
@pytest.mark.parametrize("threads", [1, 2])
def test_two_charges_that_touch(apart, threads):
    engine = Engine(threads=threads)
    engine.compute(np.vstack([POSITIONS, POSITIONS[3] + ALONG]), CELL, [*CHARGES, 0.4])
    frame = (
        np.vstack([POSITIONS, POSITIONS[3] + apart * ALONG + CELL[1]]),
        CELL,
        np.append(CHARGES, 0.4),
    )
    result, (energy, forces) = engine.compute(*frame), ewald(*frame)
    assert result.energy == pytest.approx(energy, rel=1e-5, abs=0.02)
    assert result.forces[[3, -1]] == pytest.approx(
        forces[[3, -1]], rel=1e-5, abs=1e-6 * abs(forces).max()
    )
    others = np.delete(result.forces - forces, [3, -1], axis=0)
    assert rms(others) < 20e-4 * rms(np.delete(forces, [3, -1], axis=0))


@pytest.mark.parametrize("apart", [5e-3, 1e-4])
def test_lennard_jones_beyond_single_precision(apart):
    engine = Engine(lennard_jones=LennardJones(3, [0.01, 0.01]))
    positions = 1 + np.outer([0, apart], ALONG)
    result = engine.compute(positions, 20 * np.eye(3), [0, 0])
    assert result.energy == pytest.approx(0.04 * (3 / apart) ** 12, rel=1e-2)
    assert result.forces[1] == pytest.approx(12 * result.energy / apart * ALONG, rel=1e-2)
    engine.compute(1 + np.outer([0, 6], ALONG), 20 * np.eye(3), [0, 0])
    assert engine.summary().precision == "single"


def test_padding_shares_a_site_and_has_its_potential():
    def with_probes(count):
        probes = np.full((count, 3), 1.7)
        lennard_jones = LennardJones(2.4, [0.01] * COUNT + [0] * count)
        engine = Engine(lennard_jones=lennard_jones)
        return engine.compute(
            np.vstack([POSITIONS, probes]), CELL, [*CHARGES, *[0] * count], per_atom=True
        )

    one, many = with_probes(1), with_probes(300)
    assert many.energy == pytest.approx(one.energy, rel=1e-5)
    assert many.potentials[COUNT:] == pytest.approx(one.potentials[-1], abs=1e-3)
    assert many.forces[:COUNT] == pytest.approx(one.forces[:COUNT], abs=1e-3)
    assert not many.forces[COUNT:].any()


def test_the_potential_on_a_point_charge_is_refused():
    engine, frame = Engine(), (np.vstack([POSITIONS, POSITIONS[3]]), CELL, [*CHARGES, 0])
    with pytest.raises(ValueError, match=f"atoms 3 and {COUNT} overlap"):
        engine.compute(*frame, potentials=True)
    assert engine.compute(*frame).energy == pytest.approx(Engine().compute(*FRAME).energy, rel=1e-6)


@pytest.mark.parametrize("width", [0.3, 1.5])
def test_gaussian_charges_pass_through_each_other(width):
    engine, cell, s = Engine(widths=width, coulomb_cutoff=10), 40 * np.eye(3), 2 * width
    for apart in (0.5, 0.06, 1e-2, 1e-3, 1e-5, 0, -1e-3, -0.5):
        result = engine.compute(7 + np.outer([0, apart], ALONG), cell, [1, -1])
        r = abs(apart) or 1e-4 * s
        slope = (2 / np.sqrt(np.pi) / s * np.exp(-((r / s) ** 2)) - erf(r / s) / r) / r
        assert result.energy == pytest.approx(-COULOMB * erf(r / s) / r, abs=3e-3)
        assert result.forces[1] == pytest.approx(COULOMB * slope * np.sign(apart) * ALONG, abs=5e-3)
