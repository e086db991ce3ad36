"""The deterministic sum against independent references, and its invariances."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.integrate import quad
from scipy.spatial.transform import Rotation

import reference
from rbsog import Engine, LennardJones, SpecialPairs
from reference import COULOMB, ewald, numerical_virial, rms
from systems import CELLS, disordered, frame_of, neighbour_pairs, random_lennard_jones, rock_salt

TOLERANCES = [1e-4, 1e-10]


def assert_meets(result, energy, forces, tolerance):
    assert result.energy == pytest.approx(energy, rel=10 * tolerance)
    assert rms(result.forces - forces) < 20 * tolerance * rms(forces)


def exact(frame, tolerance=1e-10, per_atom=False, **keywords):
    return Engine(P="all", tolerance=tolerance, **keywords).compute(*frame, per_atom=per_atom)


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("repeat", [1, (2, 3, 4)])
@pytest.mark.parametrize(
    ("structure", "a", "nearest", "constant"),
    [
        ("rocksalt", 5.64, 0.5, 1.747564594633182),
        ("cesiumchloride", 4.12, 3**0.5 / 2, 1.762674773070988),
        ("zincblende", 5.41, 3**0.5 / 4, 1.638055053388789),
    ],
)
def test_madelung_constants(structure, a, nearest, constant, repeat, tolerance):
    atoms = bulk("NaCl", structure, a=a).repeat(repeat)
    atoms.set_initial_charges(np.where(atoms.numbers == 11, 1, -1))
    result = exact(frame_of(atoms), tolerance)
    found = -result.energy * nearest * a / (COULOMB * len(atoms) / 2)
    assert found == pytest.approx(constant, rel=10 * tolerance)
    assert result.exact
    assert result.noise == 0


@pytest.mark.parametrize("tolerance", TOLERANCES)
def test_one_charge_in_its_background_is_a_wigner_crystal(tolerance):
    result = exact(([[1, 2, 3]], np.eye(3) * 7, [2]), tolerance)
    assert result.energy == pytest.approx(-2.837297479480620 * 4 * COULOMB / 14, rel=10 * tolerance)


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("net_charge", [0, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_disordered_cells_match_ewald(cell, net_charge, tolerance):
    frame = disordered(CELLS[cell], net_charge=net_charge)
    assert_meets(exact(frame, tolerance), *ewald(*frame), tolerance)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5, 1e-7])
def test_other_tolerances_are_met(tolerance):
    frame = frame_of(rock_salt(3, rattle=0.3))
    assert_meets(exact(frame, tolerance), *ewald(*frame), tolerance)


@pytest.mark.parametrize("cell", CELLS)
def test_exclusions_lose_their_nearest_image_only(cell):
    frame = disordered(CELLS[cell])
    pairs = neighbour_pairs(frame)
    repeated = np.vstack([pairs, pairs[:3, ::-1]])
    full, products = exact(frame), frame.charges[pairs].prod(axis=1)
    energy, forces = reference.pair_terms(*frame[:2], pairs, reference.coulomb(products))
    assert_meets(
        exact(frame, exclusions=repeated), full.energy - energy, full.forces - forces, 1e-11
    )


def test_the_nearest_image_in_a_leaning_needle():
    upright, leaning = (
        exact(
            ([[0, 0, 0], [0.3, 0, 20]], [[3, 0, 0], [0, 3, 0], [lean, 0, 100]], [1, -1]),
            exclusions=[(0, 1)],
        )
        for lean in (0, 30)
    )
    assert leaning.energy == pytest.approx(upright.energy, rel=1e-10)


def test_separations_choose_the_image_of_a_long_molecule():
    rod, charges = np.array([[0.0, 1, 1], [2, 1.5, 1], [5, 1, 1.4]]), np.array([0.5, -0.8, 0.3])
    cell, pairs = np.diag([7.0, 6, 5]), np.array([(0, 1), (2, 0), (1, 2)])
    vectors = rod[pairs[:, 1]] - rod[pairs[:, 0]]
    bare = COULOMB * (charges[pairs].prod(axis=1) / np.linalg.norm(vectors, axis=1)).sum()
    special = SpecialPairs(pairs, coulomb=0.25, separations=vectors + 0.4)
    for shift in (0, 4):
        result = exact(((rod + shift) % cell.diagonal(), cell, charges), special_pairs=special)
        assert result.energy == pytest.approx(ewald(rod, cell, charges)[0] - 0.75 * bare, rel=1e-9)


def test_excluded_atoms_may_coincide():
    frame = disordered(CELLS["cubic"])
    halves = np.append(frame.charges, frame.charges[0] / 2)
    halves[0] /= 2
    positions = np.vstack([frame.positions, frame.positions[0]])
    result = exact((positions, frame.cell, halves), exclusions=[(0, len(halves) - 1)])
    assert result.energy == pytest.approx(ewald(*frame)[0], rel=1e-9)


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize(
    "options",
    [
        {"mixing": "lorentz-berthelot"},
        {"mixing": "geometric", "shift": True},
        {"mixing": "lorentz-berthelot", "switch": 4.0},
    ],
)
def test_lennard_jones_matches_a_plain_sum(options, tolerance):
    positions, cell, charges = disordered(CELLS["triclinic"])
    lj = random_lennard_jones(len(charges), **options)
    result = exact((positions, cell, 0 * charges), tolerance, cutoff=6.0, lennard_jones=lj)
    expected = reference.lennard_jones(positions, cell, 6.0, lj.sigma, lj.epsilon, **options)
    assert_meets(result, *expected, tolerance / 10)


def test_special_pairs_are_scaled_or_overridden():
    frame = positions, cell, q = disordered(CELLS["triclinic"])
    lj, pairs = random_lennard_jones(len(q)), neighbour_pairs(frame)
    i, j = pairs.T
    excluded = exact(frame, lennard_jones=lj, exclusions=pairs)
    mixed = (lj.sigma[i] + lj.sigma[j]) / 2, 0.5 * np.sqrt(lj.epsilon[i] * lj.epsilon[j])
    for options, products, sizes in [
        ({"coulomb": 0.8, "lennard_jones": 0.5}, 0.8 * q[i] * q[j], mixed),
        ({"charge_product": -0.3, "sigma": 3, "epsilon": 0.01}, -0.3, (3, 0.01)),
    ]:
        special = SpecialPairs(pairs, **options)
        result = exact(frame, lennard_jones=lj, exclusions=pairs, special_pairs=special)
        terms = reference.coulomb(products), reference.twelve_six(*sizes)
        energies, forces = zip(
            *(reference.pair_terms(positions, cell, pairs, u) for u in terms), strict=True
        )
        assert_meets(result, excluded.energy + sum(energies), excluded.forces + sum(forces), 1e-13)


@pytest.mark.parametrize(
    "options",
    [{"mixing": "geometric"}, {"shift": True}, {"switch": 4.0}],
    ids=lambda o: next(iter(o)),
)
def test_tail_is_what_a_uniform_fluid_misses(options):
    frame = disordered(CELLS["tiny"])
    lj, cutoff = random_lennard_jones(len(frame.charges), **options), 6.0
    without, tailed = (
        exact(frame, cutoff=cutoff, lennard_jones=lj.replace(tail=t)) for t in (False, True)
    )
    sigma = (
        np.sqrt(np.outer(lj.sigma, lj.sigma))
        if "mixing" in options
        else np.add.outer(lj.sigma, lj.sigma) / 2
    )
    plain = reference.twelve_six(sigma, np.sqrt(np.outer(lj.epsilon, lj.epsilon)))

    def missing(r):
        x = np.clip((r - 4) / 2, 0, 1) if "switch" in options else float(r > cutoff)
        lost = plain(r) * (10 * x**3 - 15 * x**4 + 6 * x**5) + lj.shift * (r < cutoff) * plain(
            cutoff
        )
        return 2 * np.pi * r**2 * lost.sum()

    integral = sum(quad(missing, *ends)[0] for ends in [(0, 4), (4, 6), (6, np.inf)])
    assert tailed.energy - without.energy == pytest.approx(
        integral / np.linalg.det(frame.cell), rel=1e-7
    )


def full_model(frame):
    """Keywords that switch on every term."""
    pairs = neighbour_pairs(frame)
    return {
        "exclusions": pairs[::2],
        "special_pairs": SpecialPairs(pairs[1::2], coulomb=0.8, lennard_jones=0.5),
        "lennard_jones": random_lennard_jones(len(frame.charges), switch=4.0, tail=True),
    }


@pytest.mark.parametrize("cell", ["left-handed", "tiny"])
def test_virial_matches_finite_differences(cell):
    frame = positions, cell, charges = disordered(CELLS[cell], net_charge=2)
    engine = Engine(P="all", tolerance=1e-10, **full_model(frame))
    virial = engine.compute(*frame).virial
    expected = numerical_virial(lambda x, h: engine.compute(x, h, charges).energy, positions, cell)
    assert virial == pytest.approx(expected, abs=1e-7 * abs(expected).max())
    coarse = exact(frame, 1e-4, **full_model(frame)).virial
    assert coarse == pytest.approx(expected, abs=100e-4 * abs(expected).max())


@pytest.mark.parametrize("far_sum", ["direct", "mesh"])
def test_per_atom_values_add_up_and_the_potential_is_de_dq(far_sum):
    frame = positions, cell, charges = disordered(CELLS["triclinic"], net_charge=1)
    engine = Engine(P="all", tolerance=1e-10, far_sum=far_sum, **full_model(frame))
    assert engine.compute(*frame).energies is None
    result = engine.compute(*frame, per_atom=True)
    assert result.energies.sum() == pytest.approx(result.energy, rel=1e-9)
    assert result.virials.sum(axis=0) == pytest.approx(result.virial, abs=1e-7)
    for atom in (0, 2, 3, 77):
        change = 0.01 * np.eye(len(charges))[atom]
        up, down = (engine.compute(positions, cell, charges + s * change).energy for s in (1, -1))
        assert result.potentials[atom] == pytest.approx((up - down) / 0.02, abs=1e-7)


def test_an_atoms_virial_is_the_strain_derivative_of_its_energy():
    frame = positions, cell, charges = disordered(CELLS["tiny"], net_charge=1)
    engine = Engine(P="all", tolerance=1e-10, **full_model(frame))
    expected = numerical_virial(
        lambda x, h: engine.compute(x, h, charges, per_atom=True).energies[3], positions, cell
    )
    assert engine.compute(*frame, per_atom=True).virials[3] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("tolerance", TOLERANCES)
@pytest.mark.parametrize("option", [{"near_kernel": "table"}, {"far_sum": "nufft"}], ids=str)
def test_alternative_kernels_agree_within_the_tolerance(option, tolerance):
    frame = disordered(CELLS["triclinic"], spacing=2.4)  # some pairs are in the table's core
    default, other = (exact(frame, tolerance, **{"far_sum": "direct"} | o) for o in ({}, option))
    assert other.energy == pytest.approx(default.energy, rel=tolerance)
    assert rms(other.forces - default.forces) < tolerance * rms(default.forces)
    assert not np.array_equal(other.forces, default.forces)


def test_table_defaults_are_the_papers():
    frame = disordered(CELLS["cubic"], spacing=2.4)
    paper = {"terms": 4, "core_radius": 2.0, "exponent_bits": 3, "mantissa_bits": 9}
    default, same, coarse = (
        exact(frame, 1e-4, near_kernel="table", table=table).energy
        for table in (None, paper, paper | {"mantissa_bits": 4})
    )
    assert default == same != coarse


def test_the_mesh_copes_with_a_cell_that_has_no_modes():
    frame = frame_of(Atoms("NaCl", [[0, 0, 0], [1, 1, 1]], cell=[2, 2, 2], charges=[1, -1]))
    assert exact(frame, 1e-4, far_sum="nufft").energy == exact(frame, 1e-4).energy


def test_near_and_far_parts_add_up():
    frame = disordered(CELLS["cubic"], net_charge=1)
    near, far, both = (
        exact(frame, part=part, **full_model(frame)) for part in ("near", "far", "both")
    )
    assert_meets(both, near.energy + far.energy, near.forces + far.forces, 1e-14)


@pytest.mark.parametrize("seed", range(3))
class TestInvariance:
    @pytest.fixture
    def case(self, seed):
        frame = disordered(CELLS["triclinic"], spacing=4.2, net_charge=seed, seed=seed)
        return np.random.default_rng(seed), frame, exact(frame)

    def test_translation_and_unwrapping(self, case):
        random, (positions, cell, charges), base = case
        moved = positions + random.normal(0, 30, 3) + random.integers(-9, 9, positions.shape) @ cell
        assert_meets(exact((moved, cell, charges)), base.energy, base.forces, 1e-12)

    def test_permutation(self, case):
        random, (positions, cell, charges), base = case
        order = random.permutation(len(charges))
        assert_meets(
            exact((positions[order], cell, charges[order])), base.energy, base.forces[order], 1e-12
        )

    def test_rotation_and_skewed_basis(self, case):
        random, (positions, cell, charges), base = case
        turn = Rotation.from_rotvec(random.normal(size=3)).as_matrix()
        shears = np.triu(random.integers(-9, 9, (3, 3)), 1) + np.eye(3)
        result = exact((positions @ turn, shears.T @ shears @ cell @ turn, charges))
        assert_meets(result, base.energy, base.forces @ turn, 1e-11)
        assert result.virial == pytest.approx(turn.T @ base.virial @ turn, abs=1e-8)

    def test_supercell(self, case):
        _, (positions, cell, charges), base = case
        double = (
            np.vstack([positions, positions + cell[1]]),
            cell * [[1], [2], [1]],
            np.tile(charges, 2),
        )
        assert_meets(exact(double), 2 * base.energy, np.tile(base.forces, (2, 1)), 1e-10)

    def test_choice_of_cutoff(self, case):
        random, frame, base = case
        assert_meets(exact(frame, cutoff=random.uniform(5, 25)), base.energy, base.forces, 1e-10)


def test_precision_follows_the_tolerance_and_the_cell():
    def precision(edge, **keywords):
        engine = Engine(P="all", part="near", **keywords)
        engine.compute([[0, 0, 0], [0, 0, 2]], np.eye(3) * edge, [1, -1])
        return engine.summary().precision

    assert precision(30) == "single"
    assert precision(30, tolerance=1e-7) == precision(5000) == "double"


def test_one_sigma_stands_for_all():
    assert LennardJones(3.0, [0.1, 0.0]).sigma.tolist() == [3, 3]


def test_one_epsilon_stands_for_all():
    assert LennardJones([3.0, 2.0], 0.1).epsilon.tolist() == [0.1, 0.1]
    frame = frame_of(rock_salt(1, rattle=0.1))
    one, each = (
        exact(frame, lennard_jones=LennardJones(3, e, tail=True)) for e in (0.1, [0.1] * 8)
    )
    assert one.energy == each.energy != exact(frame).energy


@pytest.mark.parametrize(("cutoff", "tolerance"), [(60, 1e-4), (150, 1e-4), (20, 1e-5), (60, 1e-5)])
def test_a_very_long_cutoff_keeps_the_tolerance(cutoff, tolerance):
    frame = frame_of(rock_salt(1, rattle=0.1))
    for lengths in ({"cutoff": cutoff}, {"cutoff": cutoff, "coulomb_cutoff": cutoff}):
        result = exact(frame, tolerance, **lengths)
        assert_meets(result, *ewald(*frame), tolerance)
        double = exact(frame, tolerance, precision="double", **lengths)
        assert rms(result.forces - double.forces) < 2 * tolerance * rms(double.forces)
        assert result.virial == pytest.approx(
            double.virial, abs=tolerance * abs(double.virial).max()
        )
