"""A new pair term takes one file. This one defines Thole's damping, and changes nothing else."""

import numpy as np
import pytest

import reference
from rbsog import Engine
from rbsog.hosting import COULOMB, FormulaPairs, PairFormula, Sums, expressions, tabulate

CUTOFF, DAMPING = 8.0, 1.3


def thole(charges, polarisabilities, cutoff):
    """What turns q_i q_j / r into Thole's damped term. The shared variable "a" is his constant."""
    q, alpha = (
        expressions.atom_parameter(name, 0) * expressions.atom_parameter(name, 1)
        for name in ("q", "alpha")
    )
    r = expressions.DISTANCE
    u = expressions.variable("a") * r / alpha ** (1 / 6)
    energy = -COULOMB * q / r * (1 + u / 2) * expressions.call("exp", -u)
    return PairFormula(
        energy, {"q": charges, "alpha": polarisabilities}, len(charges), cutoff=cutoff
    )


@pytest.fixture(scope="module")
def salt():
    """Positions, cell, charges, the term, and its energy, forces and virial by a plain sum."""
    random, sites = np.random.default_rng(0), np.indices((6, 6, 6)).reshape(3, -1).T
    cell = np.array([[17.0, 0, 0], [2, 17, 0], [-1, 3, 18]])
    positions = sites / 6 @ cell + random.normal(0, 0.3, sites.shape)
    q, alpha = (-1.0) ** sites.sum(axis=1), random.choice([0.5, 1.5, 3.0], len(sites))

    def damping(i, j, r):
        u = DAMPING * r / (alpha[i] * alpha[j]) ** (1 / 6)
        return -reference.COULOMB * q[i] * q[j] / r * (1 + u / 2) * np.exp(-u)

    plain = reference.pair_sum(positions, cell, CUTOFF, damping)
    return positions, cell, q, thole(q, alpha, CUTOFF), plain


def test_the_engine_sums_it_from_tables(salt):
    positions, cell, q, term, (energy, forces, virial) = salt
    potentials = tabulate([term], {"a": DAMPING}, tolerance=1e-7)
    damped, bare = (
        Engine(pair_potentials=each, cutoff=CUTOFF, tolerance=1e-7).compute(positions, cell, q)
        for each in (potentials, None)
    )
    assert abs(energy) > 10
    assert damped.short_range_energy == pytest.approx(energy, rel=1e-7)
    assert reference.rms(damped.forces - bare.forces - forces) < 1e-5 * reference.rms(forces)
    assert damped.virial - bare.virial == pytest.approx(virial, abs=1e-5 * abs(virial).max())


def test_it_can_be_summed_pair_by_pair(salt):
    positions, cell, _, term, (energy, forces, virial) = salt
    FormulaPairs(term).add_to(sums := Sums(positions, cell), {"a": DAMPING})
    assert sums.energy == pytest.approx(energy, rel=1e-12)
    assert sums.forces == pytest.approx(forces, abs=1e-11)
    assert sums.virial == pytest.approx(virial, abs=1e-9)
