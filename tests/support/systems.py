"""Seeded test systems."""

from typing import NamedTuple

import numpy as np
from ase.build import bulk

from rbsog import LennardJones

CELLS = {
    "cubic": np.eye(3) * 22.0,
    "triclinic": np.array([[21.0, 0, 0], [6, 19, 0], [-5, 7, 23]]),
    "left-handed": np.array([[3.0, 20, 1], [22, 0, -2], [1, 4, 18]]),
    "tiny": np.array([[4.5, 0, 0], [1, 5, 0], [0.5, -1, 6]]),
    "needle": np.diag([6.0, 7.0, 70.0]),
}


class Frame(NamedTuple):
    positions: np.ndarray
    cell: np.ndarray
    charges: np.ndarray


def disordered(cell, spacing=3.4, net_charge=0.0, seed=0):
    """Random charges on a strongly shaken grid, so that none overlap."""
    random = np.random.default_rng(seed)
    counts = np.maximum(2, np.linalg.norm(cell, axis=1) // spacing).astype(int)
    grid = np.indices(counts).reshape(3, -1).T
    fractional = (grid + random.uniform(-0.2, 0.2, grid.shape)) / counts + random.random(3)
    charges = random.choice([-1, 1], len(grid)) * random.uniform(0.5, 1, len(grid))
    return Frame(fractional @ cell, cell, charges + (net_charge - charges.sum()) / len(grid))


# With a cutoff of 4 A, these have too many modes for the ranks to share, and so they get levels.
LEVELLED = {
    "rectangular": disordered(np.diag([46.0, 37, 29]), 5.5, net_charge=2),
    "tilted": disordered(np.array([[44.0, 0, 0], [15, 35, 0], [-9, 8, 31]]), 5.5, net_charge=2),
}


def neighbour_pairs(frame):
    """Pairs that are next to each other on the grid of `disordered`, and a few that are far apart."""
    count = len(frame.charges)
    return np.array(
        [(i, i + 1) for i in range(0, count - 1, 2)] + [(0, count // 2), (1, count - 1)]
    )


def random_lennard_jones(count, seed=0, **options):
    random = np.random.default_rng(seed)
    epsilon = random.uniform(0.002, 0.02, count) * (random.random(count) < 0.7)
    return LennardJones(random.uniform(1.8, 2.6, count), epsilon, **options)


def rock_salt(repeat, rattle=0.0, seed=0):
    atoms = bulk("NaCl", "rocksalt", a=5.64, cubic=True).repeat(repeat)
    atoms.set_initial_charges(np.where(atoms.numbers == 11, 1.0, -1.0))
    atoms.rattle(rattle, seed=seed)
    return atoms


def frame_of(atoms):
    return Frame(atoms.positions.copy(), atoms.cell.array.copy(), atoms.get_initial_charges())


def slab(net_charge=0.0, height=70.0):
    positions, cell, charges = disordered(
        np.array([[9.0, 0, 0], [2, 10, 0], [0, 0, 8]]), 2.9, net_charge
    )
    return Frame(positions, np.vstack([cell[:2], [3, -1, height]]), charges)


# Keywords of the ASE calculator: Lennard-Jones for rock salt, and a noisy batch.
IONS = {"sigma": {"Na": 2.160, "Cl": 4.830}, "epsilon": {"Na": 0.01529, "Cl": 0.000554}}
RANDOM = {"P": 25, "noise": 1.0, "seed": 3}
