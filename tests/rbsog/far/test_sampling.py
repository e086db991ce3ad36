"""The random batches: unbiased, as noisy as they say, and repeatable."""

import warnings

import numpy as np
import pytest
from scipy import stats

from rbsog import Engine, NoiseWarning
from rbsog.far.batch.metropolis import Metropolis
from rbsog.far.batch.stratified import EPOCH
from rbsog.far.gaussians import Gaussians
from rbsog.far.modes import SIGNS, list_modes, spectrum_of
from rbsog.geometry.cell import Cell
from rbsog.runtime.communicator import Communicator
from rbsog.split import base_for, solve_split
from reference import rms
from systems import CELLS, disordered, frame_of, rock_salt

SAMPLERS = ["stratified", "metropolis"]
FRAME = disordered(1.5 * CELLS["triclinic"], spacing=6)
QUIET = {"noise": 1e3, "part": "far"}


def unfaded(split):
    return Gaussians(split.weights, split.widths, 100.0)


def independent_results(engine, count, frame=FRAME):
    """Steps in different epochs share no random numbers."""
    return [engine.compute(*frame, step=n * EPOCH + n % 7) for n in range(count)]


@pytest.mark.parametrize(
    ("sampler", "P", "radius"),
    [
        ("stratified", 40, None),
        ("metropolis", 40, None),
        ("metropolis", 1, None),
        ("stratified", 20, 13),
    ],
)
def test_mean_is_the_deterministic_result(sampler, P, radius):
    engine = Engine(P=P, batch_cutoff=radius, sampler=sampler, seed=1, **QUIET)
    exact, results = engine.compute(*FRAME, exact=True), independent_results(engine, 3000)
    assert exact.exact
    assert not any(result.exact for result in results)
    for name in ("energy", "virial", "forces"):
        errors = np.array([getattr(r, name) - getattr(exact, name) for r in results])
        scores = errors.mean(axis=0) / stats.sem(errors)
        assert abs(scores).max() < stats.norm.isf(1e-4 / scores.size)


def test_stratified_errors_cancel_in_time():
    engine = Engine(P=100, seed=2, **QUIET)
    exact = engine.compute(*FRAME, exact=True).forces
    results = [engine.compute(*FRAME, step=step) for step in range(400)]
    errors = np.array([result.forces - exact for result in results])
    assert rms(errors.mean(axis=0)) < 0.5 * rms(errors) / np.sqrt(400)
    sizes = [result.modes for result in results]
    assert np.mean(sizes) == pytest.approx(100, abs=4 * stats.sem(sizes))


def test_metropolis_variance_falls_as_one_over_p():
    scaled = []
    for P in (100, 400, 1600):
        engine = Engine(P=P, sampler="metropolis", seed=3, **QUIET)
        exact = engine.compute(*FRAME, exact=True).forces
        squares = [P * rms(r.forces - exact) ** 2 for r in independent_results(engine, 400)]
        scaled.append((np.mean(squares), stats.sem(squares)))
    for mean, error in scaled[:2]:
        assert mean == pytest.approx(scaled[2][0], abs=4 * np.hypot(error, scaled[2][1]))


@pytest.mark.parametrize("cell", ["cubic", "triclinic"])
def test_metropolis_histogram_is_the_target(cell):
    cell, split = Cell.of(CELLS[cell]), solve_split(10.0, base_for(1e-4))
    modes = list_modes(cell, split.wavenumber_cutoff(1e-4))
    values = spectrum_of(modes.families, cell, unfaded(split)).values
    sampler = Metropolis(modes, values, cell, split.widths[0], 30, 4, Communicator())
    chains = np.array([sampler.chain(step) for step in range(6000)])

    k2 = ((modes.families[:, None] * SIGNS @ (2 * np.pi * np.linalg.inv(cell.matrix).T)) ** 2).sum(
        -1
    )
    s, w = split.widths[:, None, None], split.weights[:, None, None]
    target = (modes.weights * (w * s**3 * np.exp(-(s**2) * k2 / 4)).sum(axis=0)).ravel()
    assert sampler.normalisation == pytest.approx(2 * target.sum())
    expected = len(chains) * target / target.sum()
    common = expected > 10
    for link in (0, 29):  # one link of each chain, so that the samples are independent
        counts = np.bincount(chains[:, link], minlength=len(target))
        pooled = [np.append(c[common], c[~common].sum()) for c in (counts, expected)]
        assert stats.chisquare(*pooled).pvalue > 1e-3
    assert 0.3 < chains[:, -1].mean() / 30 < 1


def test_normalisation_is_the_papers_product_of_theta_sums():
    cell, split = Cell.of(np.diag([20.0, 25, 30])), solve_split(10.0, base_for(1e-4))
    modes = list_modes(cell, 3.0)
    values = spectrum_of(modes.families, cell, unfaded(split)).values
    m = np.arange(-30, 31)[:, None, None]
    theta = np.exp(-((split.widths[:20, None] * np.pi * m / cell.lengths) ** 2)).sum(axis=0)
    paper = (split.weights[:20] * split.widths[:20] ** 3 * (theta.prod(axis=1) - 1)).sum()
    sampler = Metropolis(modes, values, cell, split.widths[0], 1, 0, Communicator())
    assert sampler.normalisation == pytest.approx(paper, rel=1e-8)


def test_metropolis_reports_its_acceptance():
    engine = Engine(P=200, sampler="metropolis", seed=0, **QUIET)
    acceptance = engine.compute(*FRAME).acceptance
    assert 0.3 < acceptance < 1
    assert f"{acceptance:.0%} accepted" in str(engine.summary())


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_reported_noise_is_the_real_noise(sampler):
    frame = frame_of(rock_salt(7, rattle=0.4))
    engine = Engine(P=200, sampler=sampler, seed=5, **QUIET)
    exact, results = engine.compute(*frame, exact=True), independent_results(engine, 300, frame)
    real = rms([result.forces - exact.forces for result in results])
    assert results[0].noise == pytest.approx(real, rel=0.15)  # mostly the plan's prediction
    assert np.mean([result.noise for result in results]) == pytest.approx(real, rel=0.05)


@pytest.mark.parametrize("noise", [0.003, 0.03])
def test_auto_radius_meets_the_noise_with_the_fewest_levels(noise):
    def real_noise(radius):
        engine = Engine(P=30, batch_cutoff=radius, noise=noise, seed=6, part="far")
        exact, results = engine.compute(*frame, exact=True), independent_results(engine, 50, frame)
        return rms([result.forces - exact.forces for result in results]), engine.summary()

    frame = frame_of(rock_salt(12, rattle=0.3))
    found, summary = real_noise("auto")
    assert 1e-4 < found < 1.05 * noise
    with warnings.catch_warnings(action="ignore"):
        assert real_noise(summary.batch_cutoff / summary.base)[0] > noise


def test_auto_follows_a_crystal_as_it_melts():
    positions, cell, charges = frame_of(rock_salt(9))
    shake = np.random.default_rng(0).normal(0, 0.5, positions.shape)
    engine = Engine(P=100, batch_cutoff="auto", noise=0.02, seed=7, part="far")
    for progress in np.linspace(0, 1, 40):
        engine.compute(positions + progress * shake, cell, charges)
    melt = positions + shake, cell, charges
    results = [engine.compute(*melt) for _ in range(100)]
    exact = engine.compute(*melt, exact=True)
    assert rms([result.forces - exact.forces for result in results[50:]]) < 1.15 * 0.02


@pytest.mark.parametrize("same_step", [False, True])
@pytest.mark.parametrize("change", ["scaled", "shuffled"])
def test_auto_holds_through_a_sudden_change(change, same_step):
    positions, cell, charges = frame_of(rock_salt(9, rattle=0.1))
    engine = Engine(P=100, batch_cutoff="auto", noise=0.02, seed=7, part="far")
    assert not engine.compute(positions, cell, charges).exact
    changed = 5 * charges if change == "scaled" else np.random.default_rng(0).permutation(charges)
    exact = Engine(P="all", part="far").compute(positions, cell, changed).forces
    for step in range(1 - same_step, 3):
        assert rms(engine.compute(positions, cell, changed, step=step).forces - exact) < 1.3 * 0.02


def test_an_outstanding_mode_is_always_summed():
    """A charge wave so short that, in a liquid, a batch of this size would seldom hold it."""
    positions, cell, charges = frame_of(rock_salt(7, rattle=0.1))
    phases = 2 * np.pi * 5 * positions[:, 2] / cell[2, 2]
    frame, engine = (positions, cell, charges + np.cos(phases) / 2), Engine(P=60, seed=8, **QUIET)

    def force_of_the_wave(**keywords):
        return engine.compute(*frame, **keywords).forces[:, 2] @ (frame[2] * np.sin(phases))

    exact = force_of_the_wave(exact=True)
    assert [force_of_the_wave() for _ in range(50)] == pytest.approx([exact] * 50, rel=0.02)


def test_a_batch_that_covers_the_list_is_exact():
    result = Engine(P=10**6).compute(*FRAME)
    assert result.exact
    assert result.energy == Engine(P="all").compute(*FRAME).energy


def test_a_random_batch_is_self_consistent():
    positions, cell, charges = FRAME
    engine = Engine(P=30, seed=9, precision="double", **QUIET)
    result = engine.compute(*FRAME, step=5, per_atom=True)
    move = 1e-4 * np.random.default_rng(0).normal(size=positions.shape)
    ahead, behind = (
        engine.compute(positions + s * move, cell, charges, step=5).energy for s in (1, -1)
    )
    assert (behind - ahead) / 2 == pytest.approx((result.forces * move).sum(), rel=1e-5)
    grown, shrunk = (
        engine.compute(positions * s, cell * s, charges, step=5).energy for s in (1.0001, 0.9999)
    )
    assert (shrunk - grown) / 2e-4 == pytest.approx(np.trace(result.virial), rel=1e-5)
    assert result.energies.sum() == pytest.approx(result.energy)
    assert result.virials.sum(axis=0) == pytest.approx(result.virial)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_the_seed_decides(sampler):
    first = Engine(P=30, sampler=sampler, **QUIET)
    twin, other = (Engine(P=30, sampler=sampler, seed=s, **QUIET) for s in (first.seed, None))
    for _ in range(3):
        a, b, c = (engine.compute(*FRAME).forces for engine in (first, twin, other))
        assert np.array_equal(a, b)
        assert not np.array_equal(a, c)


def test_a_noisy_batch_warns_once_and_names_a_quiet_one():
    frame = frame_of(rock_salt(7, rattle=0.4))
    engine = Engine(P=20, seed=0)
    with pytest.warns(NoiseWarning, match=r"P=\d+ meets noise") as caught:
        [engine.compute(*frame) for _ in range(40)]
    assert len(caught) == 1
    advised = int(str(caught[0].message).split("P=")[2].split()[0])
    with warnings.catch_warnings(action="error"):
        assert Engine(P=advised, seed=0).compute(*frame).noise < 0.011
