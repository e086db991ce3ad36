"""Energies by term, potentials alone, Gaussian charges, the screened sum, and new parameters."""

import pickle

import numpy as np
import pytest
from scipy.special import erfc

from rbsog import Engine, LennardJones, SpecialPairs
from rbsog.geometry.cell import Cell
from rbsog.interactions.short_range import ShortRange
from rbsog.near import lists
from rbsog.result import Request
from rbsog.runtime.communicator import Communicator
from rbsog.settings import Settings
from rbsog.step.driver import Driver
from rbsog.step.partition import Call, Whole
from rbsog.units import COULOMB
from reference import ewald, numerical_virial, pair_sum, rms
from systems import CELLS, disordered, neighbour_pairs, random_lennard_jones

FRAME = disordered(CELLS["triclinic"], net_charge=1.5)
COUNT, PAIRS = len(FRAME.charges), neighbour_pairs(FRAME)
TIGHT = {"tolerance": 1e-10}


@pytest.mark.parametrize("options", [{"tail": True}, {"dispersion": True}])
@pytest.mark.parametrize("coulomb_cutoff", [7, 10])
def test_the_energy_by_term(options, coulomb_cutoff):
    lj = random_lennard_jones(COUNT, **options)
    special = SpecialPairs(PAIRS, coulomb=0.5, lennard_jones=0.5)
    keywords = {"special_pairs": special, "coulomb_cutoff": coulomb_cutoff}
    whole = Engine(lennard_jones=lj, **keywords).compute(*FRAME)
    coulomb = Engine(**keywords).compute(*FRAME)
    untailed = Engine(lennard_jones=lj.replace(tail=False), **keywords)
    uncharged = untailed.compute(*FRAME[:2], 0 * FRAME.charges).energy
    assert coulomb.short_range_energy == coulomb.tail_energy == 0
    assert whole.short_range_energy == pytest.approx(uncharged, rel=1e-5)
    assert whole.tail_energy == pytest.approx(whole.energy - coulomb.energy - uncharged, abs=1e-4)
    assert (whole.tail_energy < -0.01) == ("tail" in options)


@pytest.mark.parametrize(
    "keywords",
    [{"far_sum": "mesh"}, {"far_sum": "direct", "widths": 0.5}, {"boundary": "spherical"}],
)
def test_potentials_alone_are_the_derivative(keywords):
    positions, cell, charges = disordered(CELLS["triclinic"])
    special = SpecialPairs(PAIRS, coulomb=0.5)
    engine = Engine(special_pairs=special, **keywords, **TIGHT)
    result = engine.compute(positions, cell, charges, potentials=True)
    assert result.energies is None
    change = np.random.default_rng(0).normal(size=COUNT)
    change -= change.mean()
    more, less = (engine.compute(positions, cell, charges + s * change).energy for s in (1, -1))
    assert result.potentials @ change == pytest.approx((more - less) / 2, rel=1e-10)


def gaussian_sum(widths, positions, cell, charges):
    """Ewald's sum of points, less the overlap of the Gaussians and its zero mode."""

    def overlap(i, j, r):
        spread = np.sqrt(2 * (widths[i] ** 2 + widths[j] ** 2))
        return -COULOMB * charges[i] * charges[j] * erfc(r / spread) / r

    points, near = ewald(positions, cell, charges), pair_sum(positions, cell, 20, overlap)
    background = 2 * np.pi * charges.sum() * (charges @ widths**2) / abs(np.linalg.det(cell))
    return points[0] + near[0] + COULOMB * background, points[1] + near[1]


@pytest.mark.parametrize("widest", [0.7, 2.0], ids=["within the cutoff", "beyond it"])
def test_gaussian_charges(widest):
    widths = np.random.default_rng(0).uniform(0.1, widest, COUNT)
    engine = Engine(widths=widths, **TIGHT)
    result = engine.compute(*FRAME, per_atom=True)
    energy, forces = gaussian_sum(widths, *FRAME)
    assert result.energy == pytest.approx(energy, rel=1e-9)
    assert rms(result.forces - forces) < 1e-8 * rms(forces)
    assert result.energies.sum() == pytest.approx(energy, rel=1e-9)
    assert result.virials.sum(axis=0) == pytest.approx(result.virial, abs=1e-8)
    virial = numerical_virial(lambda x, h: engine.compute(x, h, FRAME.charges).energy, *FRAME[:2])
    assert result.virial == pytest.approx(virial, abs=1e-5)
    assert pickle.loads(pickle.dumps(engine)).compute(*FRAME).energy == pytest.approx(
        energy, rel=1e-9
    )


def test_special_pairs_of_gaussian_charges_are_scaled_whole():
    plain, kept = (
        Engine(widths=1.0, special_pairs=pairs, **TIGHT).compute(*FRAME)
        for pairs in (None, SpecialPairs(PAIRS, coulomb=1.0))
    )
    assert kept.energy == pytest.approx(plain.energy, rel=1e-9)
    assert kept.forces == pytest.approx(plain.forces, abs=1e-8)


def test_widths_are_checked():
    with pytest.raises(ValueError, match="cannot be negative"):
        Engine(widths=-1)
    with pytest.raises(ValueError, match="widths must have shape"):
        Engine(widths=[1, 2]).compute(*FRAME)


@pytest.mark.parametrize(("tolerance", "far_sum"), [(1e-4, "mesh"), (1e-10, "direct")])
def test_the_screened_sum_is_the_reciprocal_part_of_ewalds(tolerance, far_sum):
    g, (positions, cell, charges) = 0.3, FRAME
    real = pair_sum(
        positions, cell, 20, lambda i, j, r: COULOMB * charges[i] * charges[j] * erfc(g * r) / r
    )
    energy, forces = ewald(*FRAME)
    driver = Driver(
        Settings.of({"tolerance": tolerance, "far_sum": far_sum}), Communicator(), screening=g
    )
    driver.take(Whole(SpecialPairs(()), ShortRange(), 10.0, None))
    call = Call(positions, Cell.of(cell), charges, Request(0, *[False] * 3))
    result = driver.compute(lambda: call, *FRAME, 0, call.request[1:])
    assert result.energy + real[0] == pytest.approx(energy, rel=10 * tolerance)
    assert rms(result.forces + real[1] - forces) < 20 * tolerance * rms(forces)


def test_new_parameters_keep_the_lists_where_those_serve(monkeypatch):
    searches, search = [], lists.search
    monkeypatch.setattr(lists, "search", lambda *a: searches.append(1) or search(*a))
    frame = disordered(1.3 * CELLS["cubic"])  # so large that a hidden pair keeps its image
    pairs = neighbour_pairs(frame)[:6]
    lj = random_lennard_jones(len(frame.charges), tail=True)
    engine = Engine(lennard_jones=lj, exclusions=pairs, **TIGHT)
    engine.compute(*frame)
    for keeps, interactions in [
        (True, {"lennard_jones": lj.replace(sigma=0.9 * lj.sigma), "exclusions": pairs}),
        (True, {"lennard_jones": lj, "special_pairs": SpecialPairs(pairs, coulomb=0.3)}),
        (False, {"lennard_jones": lj, "exclusions": pairs[1:]}),
        (False, {"lennard_jones": lj, "exclusions": pairs[1:], "widths": 2.0}),
        (False, {"exclusions": pairs[1:]}),
    ]:
        expected = Engine(**interactions, **TIGHT).compute(*frame)
        searches.clear()
        engine.set_interactions(**interactions)
        found = engine.compute(*frame)
        assert found.energy == pytest.approx(expected.energy, rel=1e-12)
        assert found.forces == pytest.approx(expected.forces, abs=1e-10)
        assert not (keeps and searches)


def test_an_atom_that_feels_nothing_may_lie_on_another():
    positions, cell, charges = FRAME
    plain = Engine(lennard_jones=LennardJones(2.4, 0.01)).compute(*FRAME)
    engine = Engine(lennard_jones=LennardJones(2.4, [0.01] * COUNT + [0, 0]))
    result = engine.compute(np.vstack([positions, positions[[3, 3]]]), cell, [*charges, 0, 0])
    assert result.energy == pytest.approx(plain.energy, rel=1e-6)
    assert result.forces == pytest.approx(np.vstack([plain.forces, np.zeros((2, 3))]), abs=1e-4)
    with pytest.raises(ValueError, match="overlap"):
        engine.compute(np.vstack([positions, positions[[3, 3]]]), cell, [*charges, 0, 1])
