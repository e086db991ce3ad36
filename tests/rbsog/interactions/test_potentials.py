"""Potentials by pair of types, tables, and the lattice sum of dispersion, against plain sums."""

import pickle

import numpy as np
import pytest
from ase.build import bulk
from scipy.integrate import quad

from rbsog import Engine, LennardJones, PairPotentials, SpecialPairs
from reference import COULOMB, numerical_virial, pair_sum, pair_terms, rms
from systems import CELLS, disordered, neighbour_pairs

FRAME = POSITIONS, CELL, CHARGES = disordered(CELLS["triclinic"])
NEUTRAL, CUTOFF, START = (POSITIONS, CELL, 0 * CHARGES), 7.0, 5.0
TYPES = np.random.default_rng(0).integers(0, 4, len(CHARGES))
SIGMA, EPSILON = np.array([2.0, 2.4, 2.7, 1.0]), np.array([0.01, 0.02, 0.005, 0])
MIXED = np.add.outer(SIGMA, SIGMA) / 2, np.sqrt(np.outer(EPSILON, EPSILON))
NBFIX = 1 + 0.3 * np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0] * 4, [0] * 4])
C12, C6 = 4 * MIXED[1] * MIXED[0] ** 12 * NBFIX, 4 * MIXED[1] * MIXED[0] ** 6


def buckingham(r):
    return 1388.773 * np.exp(-2.76 * r) - 175.0 / r**6


def morse(r):
    return 0.3 * ((1 - np.exp(-1.4 * (r - 3))) ** 2 - 1)


CURVES = {(0, 0): buckingham, (3, 1): morse}


def model(options, c12=C12):
    """The same potential, written out."""

    def plain(a, b, r):
        curves = np.where((a == 0) & (b == 0), buckingham(r), 0) + np.where(a * b == 3, morse(r), 0)
        return c12[a, b] / r**12 - C6[a, b] / r**6 + ("curves" in options) * curves

    def ended(a, b, r):
        form, on, off = options.get("switch_form", "potential"), START, CUTOFF
        if "switch" not in options:
            return plain(a, b, r) - options.get("shift", 0) * plain(a, b, off)
        if form == "force":
            k12, k6 = off**6 / (off**6 - on**6), off**3 / (off**3 - on**3)
            inside = plain(a, b, r) - c12[a, b] / (on * off) ** 6 + C6[a, b] / (on * off) ** 3
            outside = (
                c12[a, b] * k12 * (r**-6 - off**-6) ** 2 - C6[a, b] * k6 * (r**-3 - off**-3) ** 2
            )
            return np.where(np.real(r) < on, inside, outside)
        x = (r - on) / (off - on)
        kept = 1 - 10 * x**3 + 15 * x**4 - 6 * x**5
        if form == "charmm":
            kept = (off**2 - r**2) ** 2 * (off**2 + 2 * r**2 - 3 * on**2) / (off**2 - on**2) ** 3
        return plain(a, b, r) * np.where(np.real(r) < on, 1, kept)

    return plain, ended


def potentials(c12=C12, **options):
    return PairPotentials(TYPES, c12=c12, c6=C6, **options)


def near(frame=NEUTRAL, tolerance=1e-10, per_atom=False, **keywords):
    return Engine(cutoff=CUTOFF, tolerance=tolerance, **keywords).compute(*frame, per_atom=per_atom)


FORCE_SWITCH = {"switch": START, "switch_form": "force"}
CASES = {
    "abrupt": ({}, 1e-10),
    "shift": ({"shift": True}, 1e-4),
    "switch": ({"switch": START}, 1e-4),
    "charmm": ({"switch": START, "switch_form": "charmm"}, 1e-10),
    "force": (FORCE_SWITCH, 1e-10),
    "table": ({"curves": CURVES}, 1e-4),
    "table-shift": ({"curves": CURVES, "shift": True}, 1e-10),
    "table-charmm": ({"curves": CURVES, "switch": START, "switch_form": "charmm"}, 1e-4),
}


@pytest.mark.parametrize("case", CASES)
def test_pairs_match_a_plain_sum(case):
    options, tolerance = CASES[case]
    ended = model(options)[1]
    energy, forces, virial = pair_sum(
        POSITIONS, CELL, CUTOFF, lambda i, j, r: ended(TYPES[i], TYPES[j], r)
    )
    result = near(tolerance=tolerance, pair_potentials=potentials(**options))
    assert result.energy == pytest.approx(energy, rel=tolerance)
    assert rms(result.forces - forces) < tolerance * rms(forces)
    assert result.virial == pytest.approx(virial, abs=tolerance * abs(virial).max())


def test_a_mixing_rule_is_recognised_and_both_kinds_of_term_add_up():
    lj, ruled = LennardJones(SIGMA[TYPES], EPSILON[TYPES]), potentials(C12 / NBFIX)
    plain, alone = near(FRAME), near(FRAME, lennard_jones=lj)
    assert near(FRAME, pair_potentials=ruled).forces == pytest.approx(alone.forces, abs=1e-11)
    both = near(FRAME, lennard_jones=lj, pair_potentials=ruled)
    assert both.energy - alone.energy == pytest.approx(alone.energy - plain.energy, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["force", "table-shift"])
def test_scaled_pairs(case):
    options, pairs = CASES[case][0], neighbour_pairs(FRAME)
    excluded, scaled = (
        near(
            pair_potentials=potentials(**options),
            special_pairs=SpecialPairs(pairs, lennard_jones=scale),
        )
        for scale in (0, 0.5)
    )
    ended = model(options)[1]
    energy, forces = pair_terms(
        POSITIONS, CELL, pairs, lambda r: ended(*TYPES[pairs.T], r) * (r.real < CUTOFF)
    )
    assert scaled.energy - excluded.energy == pytest.approx(energy / 2, rel=1e-9)
    assert rms(scaled.forces - excluded.forces - forces / 2) < 1e-9 * rms(forces)
    whole = near(pair_potentials=potentials(**options))
    assert whole.energy - excluded.energy == pytest.approx(energy, rel=1e-9)


@pytest.mark.parametrize("case", ["abrupt", "force", "table-shift"])
def test_tail_is_what_a_uniform_fluid_misses(case):
    options, counts = CASES[case][0], np.bincount(TYPES)
    (plain, ended), (a, b) = model(options), np.indices((4, 4))

    def missing(r):
        within = max(r, 3.0)  # closer in, the same constant is missing, but rounding hides it
        lost = plain(a, b, within) - (r < CUTOFF) * ended(a, b, within)
        return 2 * np.pi * r**2 * counts @ lost @ counts

    integral = sum(
        quad(missing, *ends)[0] for ends in [(0, START), (START, CUTOFF), (CUTOFF, np.inf)]
    )
    without, tailed = (near(pair_potentials=potentials(**options, tail=t)) for t in (False, True))
    assert tailed.energy - without.energy == pytest.approx(integral / np.linalg.det(CELL), rel=1e-7)


@pytest.mark.parametrize(
    ("tolerance", "far_sum"), [(1e-4, "mesh"), (1e-10, "mesh"), (1e-10, "direct")]
)
def test_the_lattice_sum_of_an_fcc_crystal(tolerance, far_sum):
    """A6 = 14.45392104 (Lennard-Jones and Ingham, Proc. R. Soc. A 107, 636, have 14.45392)."""
    crystal = bulk("Ar", "fcc", a=5.26, cubic=True).repeat(3)
    attraction = PairPotentials(np.zeros(108), c6=[[60.0]], dispersion=True)
    engine = Engine(pair_potentials=attraction, tolerance=tolerance, far_sum=far_sum)
    result = engine.compute(crystal.positions, crystal.cell, np.zeros(108))
    found = -2 * result.energy / 108 * (5.26 / 2**0.5) ** 6 / 60
    assert found == pytest.approx(14.45392104, rel=max(tolerance, 1e-9))
    assert np.trace(result.virial) == pytest.approx(
        6 * result.energy, rel=max(10 * tolerance, 1e-8)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lennard_jones", "geometric", "matrix"])
def test_dispersion_is_the_true_mixing_rule_within_the_cutoff_and_the_lattice_sum_beyond(kind):
    positions, cell, charges = frame = disordered(CELLS["tiny"])
    types, pairs = np.arange(len(charges)) % 3, np.array([(0, 1), (2, 5)])
    c6 = C6 * (NBFIX if kind == "matrix" else 1)
    beyond = c6 if kind == "matrix" else np.sqrt(np.outer(c6.diagonal(), c6.diagonal()))
    term = {
        "pair_potentials": PairPotentials(
            types, c12=C12 / NBFIX, c6=c6, dispersion=c6 if kind == "matrix" else True
        )
    }
    if kind == "lennard_jones":
        term = {"lennard_jones": LennardJones(SIGMA[types], EPSILON[types], dispersion=True)}

    def within(i, j, r):
        return (C12 / NBFIX)[types[i], types[j]] / r**12 - c6[types[i], types[j]] / r**6

    def potential(i, j, r):  # faded out by a smooth step, whose uniform rest is added below
        outside = -beyond[types[i], types[j]] / r**6 * (1 - np.tanh((r - 40) / 2.5)) / 2
        return np.where(r.real < CUTOFF, within(i, j, r), outside)

    energy, forces, _ = pair_sum(positions, cell, 60, potential)
    rest = quad(lambda r: r**-4 * (1 + np.tanh((r - 40) / 2.5)) / 2, CUTOFF, np.inf)[0]
    energy -= 2 * np.pi * rest * beyond[types[:, None], types].sum() / np.linalg.det(cell)
    lost = pair_terms(positions, cell, pairs, lambda r: within(*pairs.T, r))
    result = near(frame, exclusions=pairs, per_atom=True, **term)
    coulomb = near(frame, exclusions=pairs, per_atom=True)
    assert result.energy - coulomb.energy == pytest.approx(energy - lost[0], abs=1e-7)
    assert result.forces - coulomb.forces == pytest.approx(forces - lost[1], abs=1e-7)
    assert result.potentials == pytest.approx(coulomb.potentials, abs=1e-11)
    assert result.energies.sum() == pytest.approx(result.energy)
    assert result.virials.sum(axis=0) == pytest.approx(result.virial)


def test_a_shifted_lattice_sum_has_its_virial():
    positions, cell, charges = disordered(CELLS["tiny"])
    lj = LennardJones(SIGMA[np.arange(len(charges)) % 3], 0.02, dispersion=True, shift=True)
    engine = Engine(cutoff=CUTOFF, tolerance=1e-10, lennard_jones=lj)
    expected = numerical_virial(
        lambda x, h: engine.compute(x, h, 0 * charges).energy, positions, cell
    )
    assert engine.compute(positions, cell, 0 * charges).virial == pytest.approx(expected, abs=1e-6)


def test_atoms_that_fall_through_a_barrier_are_named_and_nothing_is_lost():
    oxygen = PairPotentials([0, 0], curves={(0, 0): buckingham}, names=["O"])
    engine = pickle.loads(pickle.dumps(Engine(pair_potentials=oxygen)))

    def energy(r):
        return engine.compute([[0, 0, 0.3], [0, 0, 30.3 - r]], 30 * np.eye(3), [0, 0]).energy

    with pytest.raises(
        ValueError, match=r"atoms 0 and 1 are 1.1 A apart.*O and O.*from 1.51.*barrier"
    ):
        energy(1.1)
    assert energy(2.0) == pytest.approx(buckingham(2.0), rel=1e-4)


def dimer(engine, r, charges=(0, 0)):
    return engine.compute([[0, 0, 0], [r, 0, 0]], 40 * np.eye(3), charges)


@pytest.mark.parametrize(
    ("curve", "charges"),
    [
        (lambda r: 25.41 * np.exp(-r / 0.6937) - 32.32 / r**6, (-2, -2)),
        (lambda r: 18003.7572 * np.exp(-4.87318 * r) - 133.5381 / r**6, (2.4, -1.2)),
        (lambda r: 821.6 * np.exp(-r / 0.3242), (2, -2)),  # which plunges by Coulomb's term alone
        (lambda r: -30 / r**6, (-2, -2)),  # and this has no other wall
    ],
)
def test_a_barrier_includes_coulomb_and_follows_the_charges(curve, charges):
    engine = Engine(pair_potentials=PairPotentials([0, 1], curves={(0, 1): curve}))
    for q in np.outer([1, 0.7, 1.05], charges):
        r = np.arange(0.05, 3, 0.001)
        push = -curve(r + 1e-30j).imag * 1e30 + COULOMB * q.prod() / r**2
        top = r[(push > 0).argmax()]
        expected = np.interp(1.04 * top, r, push)
        assert dimer(engine, 1.04 * top, q).forces[1, 0] == pytest.approx(expected, rel=5e-3)
        with pytest.raises(ValueError, match="barrier"):
            dimer(engine, 0.99 * top, q)


def test_a_low_hump_of_like_charges_is_no_barrier():
    engine = Engine(pair_potentials=PairPotentials([0, 0], curves={(0, 0): lambda r: -60 / r**6}))
    expected = 0.01 * COULOMB / 9 - 360 / 3**7
    assert dimer(engine, 3.0, (0.1, 0.1)).forces[1, 0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_both_sides_of_any_break_are_exact(seed):
    """Steps, kinks and jumps of the curvature, two of them very close."""
    random = np.random.default_rng(seed)
    at = random.uniform(1.7, 6, 5)
    at, powers = np.append(at, at[0] + 0.003), random.integers(0, 3, 6)
    sizes = random.choice([-1, 1], 6) * np.array([5e-5, 0.05, 0.5])[powers]

    def curve(r):
        pieces = [
            s * (r - x) ** n * (r.real < x) for x, n, s in zip(at, powers, sizes, strict=True)
        ]
        return morse(r) + sum(pieces)

    named = {(0, 0): at[: seed % 3 * 3]}
    term = PairPotentials([0, 0], curves={(0, 0): curve}, breaks=named)
    engine = Engine(pair_potentials=term, tolerance=1e-7)
    for r in np.add.outer(at, [-1e-2, -1e-6, 1e-6, 1e-3]).ravel():
        result, expected = dimer(engine, r), curve(r + 1e-30j)
        assert result.energy == pytest.approx(expected.real, rel=1e-7, abs=1e-8)
        assert result.forces[0, 0] == pytest.approx(expected.imag * 1e30, rel=1e-5, abs=1e-5)


def test_a_real_jump_warns_once_and_a_rounded_one_not_at_all(recwarn):
    def stepped(height):
        curves = dict.fromkeys([(0, 0), (0, 1)], lambda r: morse(r) + height * (r < 3.5))
        return PairPotentials([0, 1], curves=curves, dispersion=np.ones((2, 2)))

    dimer(Engine(pair_potentials=stepped(0.004)), 3.0)
    assert not recwarn.list
    term, scaled = stepped(0.5), SpecialPairs([(0, 1)], lennard_jones=0.5)
    for types in ([0, 1], [1, 0]):
        dimer(Engine(pair_potentials=term.for_atoms(types), special_pairs=scaled), 3.0)
    (told,) = recwarn.list
    assert "0 and 1 jumps by -0.5 eV at 3.5 A" in str(told.message)


ENDS = np.array([[5.5, 7, 6, 5.2], [7, 6.5, 6, 5.5], [6, 6, np.inf, 7], [5.2, 5.5, 7, 6]])
SHIFTED = np.add.outer(range(4), range(4)) % 2 == 0


@pytest.mark.slow
@pytest.mark.parametrize(("curves", "tolerance"), [({}, 1e-4), (CURVES, 1e-9)])
def test_each_pair_has_its_own_cutoff_shift_and_tail(curves, tolerance):
    plain, ends = model({"curves": curves} if curves else {})[0], np.minimum(ENDS, CUTOFF)

    def ended(a, b, r):
        return (plain(a, b, r) - SHIFTED[a, b] * plain(a, b, ends[a, b])) * (r.real < ends[a, b])

    def result(tail=False, **keywords):
        term = potentials(curves=curves, cutoffs=ENDS, shift=SHIFTED, tail=tail)
        return near(tolerance=tolerance, pair_potentials=term, **keywords)

    energy, forces, _ = pair_sum(
        POSITIONS, CELL, CUTOFF, lambda i, j, r: ended(TYPES[i], TYPES[j], r)
    )
    assert result().energy == pytest.approx(energy, rel=tolerance)
    assert rms(result().forces - forces) < tolerance * rms(forces)
    whole = SpecialPairs(neighbour_pairs(FRAME), lennard_jones=1.0)
    assert result(special_pairs=whole).energy == pytest.approx(energy, rel=tolerance)

    counts, missing = np.bincount(TYPES), 0.0
    for (a, b), end in np.ndenumerate(ends):
        beyond = quad(lambda r, a=a, b=b: r * r * plain(a, b, r), end, np.inf)[0]
        within = SHIFTED[a, b] * plain(a, b, end) * end**3 / 3
        missing += 2 * np.pi * counts[a] * counts[b] * (beyond + within) / np.linalg.det(CELL)
    assert result(tail=True).energy - result().energy == pytest.approx(missing, rel=1e-7)


@pytest.mark.parametrize("shift", [False, True])
def test_beyond_a_pairs_own_cutoff_the_lattice_sum_goes_on(shift):
    options = {"c12": C12[:1, :1], "c6": C6[:1, :1], "dispersion": C6[:1, :1], "shift": shift}
    frame = (*disordered(CELLS["tiny"])[:2], np.zeros(8))
    own, common = (
        Engine(
            pair_potentials=PairPotentials([0] * 8, cutoffs=end, **options),
            cutoff=cutoff,
            tolerance=1e-9,
        ).compute(*frame)
        for end, cutoff in ((5, 8), (None, 5))
    )
    assert own.energy == pytest.approx(common.energy, rel=1e-7)
    assert own.forces == pytest.approx(common.forces, abs=1e-7)


def test_coulombs_cutoff_may_be_the_longer():
    term = potentials(curves=CURVES, shift=True)
    longer, same = (near(FRAME, pair_potentials=term, coulomb_cutoff=c) for c in (12, CUTOFF))
    assert longer.energy == pytest.approx(same.energy, rel=1e-9)
    assert longer.forces == pytest.approx(same.forces, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"c12": [[1, 2], [3, 4]]}, "symmetric"),
        ({"c6": [[1.0]]}, "there is a type 1"),
        ({"curves": {(0, 1): lambda r: np.sqrt(r - 2)}}, "0 and 1 is not finite at (2|1.99)"),
        ({"curves": {(0, 1): lambda r: np.sqrt(abs(r - 4.1))}}, "not smooth enough near 4.1"),
        ({"curves": {(0, 1): lambda r: np.floor(10 * r)}}, "not smooth enough.*Name its breaks"),
        ({"breaks": {(0, 1): [2.0]}}, "breaks but no curve"),
        ({"cutoffs": [[9, 11], [11, 9]]}, "0 and 1 end at 11 A, beyond the cutoff"),
        ({"cutoffs": 5, "switch": 6}, "must exceed the switch"),
        ({"cutoffs": 5, "c6": np.eye(2), "dispersion": True}, "one cutoff and shift"),
        ({"curves": {(0, 1): lambda r: r[:3]}}, "a real energy for each distance"),
        ({"curves": {(0, 1): morse, (1, 0): buckingham}}, "two curves"),
        ({"curves": {(0, 1): lambda r: 1 / r}, "tail": True}, "too slowly"),
        ({"curves": {(0, 1): morse}, **FORCE_SWITCH}, "c12 and c6 only"),
        ({"dispersion": True}, "give a matrix"),
        ({"dispersion": np.ones((2, 2)), "tail": True}, "drop switch and tail"),
    ],
)
def test_bad_potentials(options, message):
    with pytest.raises(ValueError, match=message):
        Engine(pair_potentials=PairPotentials([0, 1], **options))


@pytest.mark.slow
def test_the_last_of_thousands_of_types_have_their_own_rows():
    """Beyond 4,096 types, the number of a pair's row is more than a float32 can hold."""
    c12 = np.zeros((4099, 4099))
    c12[4097, 4095] = c12[4095, 4097] = 3.0**12
    potentials = PairPotentials([4097, 4095], c12=c12, tail=True)
    engine = Engine(pair_potentials=potentials, cutoff=CUTOFF, precision="single")
    result = engine.compute(3 * np.eye(2, 3, -1), 20 * np.eye(3), [0, 0])
    assert result.short_range_energy == pytest.approx(1, rel=1e-5)
    assert result.tail_energy == pytest.approx(4 * np.pi * 3.0**12 / (9 * CUTOFF**9 * 20**3))


def test_too_many_types_are_refused_before_any_work():
    with pytest.raises(ValueError, match="1000001 types, and the limit"):
        PairPotentials([0, 10**6])
    with pytest.raises(ValueError, match="tables for 1000 types"):
        Engine(pair_potentials=PairPotentials([999], curves={(0, 0): morse}))


def test_potentials_cannot_be_edited_behind_their_tables():
    made = PairPotentials(types := TYPES.copy(), c12=C12, c6=C6, curves=CURVES)
    types[:] = 0
    for potentials in (made, made.for_atoms(TYPES), pickle.loads(pickle.dumps(made))):
        assert np.array_equal(potentials.types, TYPES)
        for array in (potentials.types, potentials.c12, potentials.c6, potentials.inner):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 1
        with pytest.raises(TypeError):
            potentials.curves[0, 1] = morse
