"""The mesh: it meets every tolerance, and its energy is smooth and has no history."""

import numpy as np
import pytest

from rbsog import Engine
from rbsog.far.gaussians import Gaussians
from rbsog.far.mesh.convolve import Convolution
from rbsog.far.mesh.matrices import AxisMatrix, new_box
from rbsog.far.mesh.window import grid_for, lengths_for
from rbsog.geometry.cell import Cell
from rbsog.runtime.threads import run
from rbsog.state import new_state
from reference import ewald, numerical_virial, rms, slab_ewald
from systems import CELLS, disordered, frame_of, rock_salt, slab

MESH = {"far_sum": "mesh", "part": "far"}


@pytest.mark.parametrize("tolerance", [1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 3e-6, 1e-7, 3e-9, 1e-10])
@pytest.mark.parametrize("cell", ["left-handed", "needle"])
def test_every_tolerance_is_met(cell, tolerance):
    """The mesh's own error, against the same modes summed directly, and then the whole error."""
    frame = disordered(CELLS[cell], net_charge=1)
    mesh, direct = (
        Engine(tolerance=tolerance, far_sum=way).compute(*frame, per_atom=True)
        for way in ("mesh", "direct")
    )
    assert mesh.modes == direct.modes
    assert mesh.energy == pytest.approx(direct.energy, rel=tolerance)
    assert 0 < rms(mesh.forces - direct.forces) < 2 * tolerance * rms(direct.forces)
    for name in ("virial", "potentials", "energies", "virials"):
        expected = getattr(direct, name)
        assert abs(getattr(mesh, name) - expected).max() < 3 * tolerance * abs(expected).max()
    energy, forces = ewald(*frame)
    assert mesh.energy == pytest.approx(energy, rel=10 * tolerance)
    assert rms(mesh.forces - forces) < 20 * tolerance * rms(forces)


@pytest.mark.parametrize("shape", [(5, 6, 8), (9, 32, 15), (40, 45, 50), (4, 5, 270), (125, 96, 6)])
@pytest.mark.parametrize(("dtype", "rounding"), [(np.float32, 1e-6), (np.float64, 1e-14)])
def test_the_fft_is_numpys(shape, dtype, rounding):
    kernel, undo = Gaussians(np.ones(1), np.ones(1), 1.0), list(map(np.ones, shape))
    convolution = Convolution(kernel, undo, dtype, 3, new_state())
    box = np.random.default_rng(0).normal(size=shape)
    convolution.box[:, :, : shape[2]] = box
    run([convolution.planes], 3)
    run(convolution.columns[1:2], 3)
    found = convolution._spectrum[..., 0, :] + 1j * convolution._spectrum[..., 1, :]
    found = found.transpose(2, 1, 3, 0).reshape(shape[0], -1, shape[2])[:, : shape[1] // 2 + 1]
    expected = np.fft.rfftn(box, axes=(0, 2, 1))
    assert abs(found - expected).max() < rounding * abs(expected).max()


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(("points", "band"), [(3, 99), (21, 2), (40, 99)])
def test_a_matrix_along_an_axis_is_numpys(axis, points, band):
    random = np.random.default_rng(0)
    values, source = random.normal(size=(19, 11, 26)), new_box((19, 11, 26), float)
    source[:, :, :26] = values
    rows, columns = np.indices((points, values.shape[axis]))
    matrix = random.normal(size=rows.shape) * (abs(rows - columns) <= band)
    expected = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
    along = AxisMatrix(matrix, axis, float)
    result = along.result_of(source)
    run([along.applying(source, result), along.applying(source, result, add=True)], 3)
    assert result[:, :, : expected.shape[2]] == pytest.approx(2 * expected, abs=1e-12)
    assert not result[:, :, expected.shape[2] :].any()


def test_a_grid_knows_for_which_lengths_it_is_chosen():
    for length in np.geomspace(1, 900, 300):
        grid = grid_for(Cell.of(length * np.eye(3)), 2.1)
        low, high = lengths_for(grid, 2.1)[:, 0]
        assert low <= length <= high
        assert grid_for(Cell.of(1.001 * high * np.eye(3)), 2.1) != grid
        assert low <= 0 or grid_for(Cell.of(0.999 * low * np.eye(3)), 2.1) != grid


def test_a_charged_slab():
    result = Engine(boundary="slab", far_sum="mesh", tolerance=1e-10).compute(*slab(2))
    assert result.energy == pytest.approx(slab_ewald(*slab(2)), rel=1e-9)


def test_forces_and_virial_are_the_derivatives_even_on_the_planes_of_the_grid():
    positions, cell, charges = frame_of(rock_salt(3))
    positions[5] += 0.3
    engine = Engine(precision="double", **MESH)
    result = engine.compute(positions, cell, charges, step=0)

    def energy(x, h):
        return engine.compute(x, h, charges, step=0).energy

    move = 1e-6 * np.random.default_rng(0).normal(size=positions.shape)
    difference = (energy(positions - move, cell) - energy(positions + move, cell)) / 2
    assert difference == pytest.approx((result.forces * move).sum(), abs=1e-11)
    assert result.virial == pytest.approx(numerical_virial(energy, positions, cell), abs=1e-6)


def test_the_energy_follows_the_cell_smoothly_and_has_no_history():
    positions, cell, charges = frame_of(rock_salt(5, rattle=0.3))
    engine = Engine(precision="double", **MESH)
    scales = np.linspace(1, 1.2, 200)
    grids = []
    energies = []
    for scale in scales:
        energies.append(engine.compute(scale * positions, scale * cell, charges).energy)
        grids.append(engine.summary().grid)
    # Modes that come into reach make no step. A new grid makes one far below the tolerance.
    steps = abs(np.diff(energies, 4)) / 3
    regridded = np.array([grids[n] != grids[n + 4] for n in range(len(steps))])
    assert steps[~regridded].max() < 1e-9 * abs(energies[0])
    assert steps[regridded].max() < 1e-6 * abs(energies[0])
    fresh = Engine(precision="double", **MESH).compute(1.2 * positions, 1.2 * cell, charges)
    assert energies[-1] == pytest.approx(fresh.energy, rel=1e-13)


def test_a_trial_cell_keeps_its_steps_grid():
    positions, cell, charges = frame_of(rock_salt(3, rattle=0.3))
    engine, grids = Engine(**MESH), []
    for step, scale in enumerate(np.arange(1, 1.3, 0.015)):
        for trial in (scale, scale + 0.015):
            engine.compute(trial * positions, trial * cell, charges, step=step)
            grids.append(engine.summary().grid)
    assert grids[::2] == grids[1::2]
    assert len(set(grids)) > 1


@pytest.mark.parametrize("noise", [0.01, 100])
def test_auto_is_exact_in_one_process(noise):
    for frame, method in (
        (frame_of(rock_salt(9, 0.2)), "mesh"),
        (frame_of(rock_salt(1, 0.2)), "direct"),
    ):
        engine = Engine(noise=noise)
        result = engine.compute(*frame)
        assert (result.exact, result.noise, engine.summary().method) == (True, 0, method)
        assert np.array_equal(result.forces, Engine(P="all").compute(*frame).forces)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-7])
@pytest.mark.parametrize("cell", ["cubic", "triclinic", "needle"])
def test_a_batch_on_levels_is_self_consistent(cell, tolerance):
    frame = positions, vectors, charges = disordered(CELLS[cell], net_charge=2)
    engine = Engine(P=3, batch_cutoff=14, noise=9, tolerance=tolerance, precision="double", seed=1)
    batch = engine.compute(*frame, step=3, per_atom=True)
    assert "beyond 14 A" in str(engine.summary())
    assert batch.energies.sum() == pytest.approx(batch.energy, rel=1e-10)
    assert batch.virials.sum(axis=0) == pytest.approx(batch.virial, abs=1e-8)
    expected = numerical_virial(
        lambda x, h: engine.compute(x, h, charges, step=3).energy, positions, vectors
    )
    assert batch.virial == pytest.approx(expected, abs=tolerance * abs(expected).max())
