"""ASE on one thread: structures per second beside other Ewald sums, and the cost of dynamics.

Each structure is a new one: MgO with two vacancies, its own strain and order of atoms and a rattle.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.md import VelocityVerlet
from matscipy.calculators.ewald import Ewald
from pymatgen.analysis.ewald import EwaldSummation
from pymatgen.core import Structure

from common import alternate, arguments, print_table, rms, seconds, use_cores
from rbsog.runtime.memory import Array
from rbsog.split import base_for
from rbsog_ase import RBSOGCalculator

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from reference import ewald

Solver = Callable[[Atoms], Array]

SIZES = {22: (1, 1, 3), 62: (2, 2, 2), 118: (1, 3, 5)}
SCREENED = 3.2  # alpha times the cutoff, for which matscipy's force error is 1e-4
# Lewis and Catlow, J. Phys. C 18, 1149
OXIDE: dict[str, Any] = {
    "pair_potentials": {
        "Mg-O": {"form": "buckingham", "A": 821.6, "rho": 0.3242},
        "O-O": {"form": "buckingham", "A": 22764.0, "rho": 0.149, "C": 27.88},
        "Mg-Mg": None,
    }
}
# Joung and Cheatham, J. Phys. Chem. B 112, 9020
SALT: dict[str, Any] = {
    "sigma": {"Na": 2.16, "Cl": 4.83},
    "epsilon": {"Na": 0.01529, "Cl": 0.000554},
    "switch": 9.0,
}


def rock_salt(formula: str, a: float, charge: float, repeat: Any) -> Atoms:
    atoms = bulk(formula, "rocksalt", a=a, cubic=True)
    atoms.set_initial_charges(np.tile([charge, -charge], 4))
    return atoms.repeat(repeat)


def structures(size: int) -> Iterator[Atoms]:
    random, whole = np.random.default_rng(0), rock_salt("MgO", 4.21, 2, SIZES[size])
    while True:
        atoms = whole[2 + random.permutation(size)]  # matscipy takes only neutral cells
        strain = np.eye(3) + random.uniform(-0.1, 0.1, (3, 3))
        atoms.set_cell(atoms.cell @ strain, scale_atoms=True)
        atoms.rattle(0.1, rng=random)
        yield atoms


def matscipy(atoms: Atoms, cutoff: float = 8.0) -> Array:
    """With the wavevectors given, since its own estimate of them fails under NumPy 2."""
    atoms, alpha = atoms.copy(), SCREENED / cutoff
    limit = 2 * SCREENED * alpha
    highest = (limit * atoms.cell.lengths() / (2 * np.pi)).astype(int)
    atoms.set_array("charge", atoms.get_initial_charges())
    atoms.calc, kspace = Ewald(), {"alpha": alpha, "cutoff": limit, "nbk_c": highest}
    atoms.calc.set(cutoff=cutoff, kspace=kspace, verbose=False)
    return atoms.get_forces()


def pymatgen(atoms: Atoms) -> Array:
    structure = Structure(atoms.cell.array, atoms.numbers, atoms.get_scaled_positions())
    structure.add_oxidation_state_by_site(atoms.get_initial_charges())
    return EwaldSummation(structure, acc_factor=5, compute_forces=True).forces


def screening(size: int, rounds: int) -> list[list[Any]]:
    solvers: dict[str, Solver] = {
        "rbsog": RBSOGCalculator(threads=1).get_forces,
        "rbsog, with Buckingham terms": RBSOGCalculator(threads=1, **OXIDE).get_forces,
        "matscipy": matscipy,
        "pymatgen": pymatgen,
    }
    sample = next(structures(size))
    exact = ewald(sample.positions, sample.cell.array, sample.get_initial_charges())[1]
    errors = {name: rms(solve(sample) - exact) / rms(exact) for name, solve in solvers.items()}

    ratios: dict[str, list[float]] = {name: [] for name in solvers}

    def timed(name: str, stream: Iterator[Atoms]) -> float:
        """Of several in a row, as in a real screening. Ours are then repeated, slightly moved."""
        times = []
        for atoms in itertools.islice(stream, 9):
            solve = functools.partial(solvers[name], atoms)
            times.append(seconds(solve))
            if name.startswith("rbsog"):
                for move in range(2):
                    atoms.rattle(0.002, seed=move)
                    repeated = seconds(solve)
                ratios[name].append(times[-1] / repeated)
        return float(np.median(times))

    tasks = {name: functools.partial(timed, name, structures(size)) for name in solvers}
    return [
        [
            size,
            name,
            round(1 / taken),
            "" if "Buckingham" in name else f"{errors[name]:.0e}",
            f"{np.median(ratios[name]):.1f}" if ratios[name] else "",
        ]
        for name, taken in alternate(tasks, rounds).items()
    ]


def dynamics(atoms: Atoms, model: dict[str, Any], rounds: int) -> list[Any]:
    def stepper(logged: int = 0, **keywords: Any) -> Callable[[], float]:
        own = atoms.copy()
        spread = np.sqrt(own.get_masses() * units.kB * 1500)[:, None]
        own.set_momenta(spread * np.random.default_rng(0).normal(size=(len(own), 3)))
        own.calc = RBSOGCalculator(threads=1, **model, **keywords)
        verlet = VelocityVerlet(own, 2 * units.fs)
        if logged:
            verlet.attach(own.get_potential_energy, logged)
        verlet.run(3)
        return lambda: seconds(lambda: verlet.run(20)) / 20

    tasks = [stepper(base=base_for(1e-4)), stepper(), stepper(logged=20), stepper(logged=1)]
    paper, *others = alternate(dict(enumerate(tasks)), rounds).values()
    name = f"{atoms.get_chemical_formula('metal', empirical=True)}, {len(atoms):,} atoms"
    return [name, 1e3 * paper, *(f"{each / paper:.2f}" for each in others)]


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    use_cores(1)
    sizes, rounds = ([22], 1) if quick else (list(SIZES), 9)
    print_table(
        ("atoms", "solver", "structures per second", "force error", "new / repeated"),
        [row for size in sizes for row in screening(size, rounds)],
    )
    systems = [(rock_salt("NaCl", 6.2, 1, n), SALT) for n in ([1] if quick else [4, 7, 8])]
    systems += [] if quick else [(rock_salt("MgO", 4.21, 2, 7), OXIDE)]
    print_table(
        ("dynamics", "the paper's base (ms)", "default", "energy every 20 steps", "at every step"),
        [dynamics(*system, rounds) for system in systems],
    )


if __name__ == "__main__":
    main()
