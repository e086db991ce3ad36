"""Rigid SPC/E water at 298 K, of any size.

A box is equilibrated once and kept as results/spce_<atoms>.npz, with `positions` (nm), `velocities`
(nm/ps) and the box's `edge` (nm), in the order O, H, H. Put your own file there to use it instead.
"""

import io
import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import openmm
from scipy.spatial.transform import Rotation
from tqdm import trange

from common import BOXES, rms, sized, write_whole
from rbsog import Engine, LennardJones
from rbsog.runtime.memory import Array
from rbsog_openmm import replace_pme
from rbsog_openmm.translation.units import KJ_MOL_PER_EV

# Berendsen, Grigera and Straatsma, J. Phys. Chem. 91, 6269; in nm, kJ/mol, e and u
CHARGES, MASSES = (-0.8476, 0.4238, 0.4238), (15.9994, 1.008, 1.008)
SIGMA, EPSILON, OH, HH = 0.316557, 0.650194, 0.1, 0.163298
TEMPERATURE, TIMESTEP, CUTOFF = 298.0, 0.002, 1.0
MOLECULES_PER_NM3 = 33.33
SMALLEST = 1029  # atoms in a box of twice the cutoff
TILINGS = {170_736: (2, 2, 2), 1_024_416: (4, 4, 3)}  # of the box of 21,342 atoms


@dataclass(frozen=True)
class Water:
    positions: Array
    velocities: Array
    edges: Array

    @classmethod
    def of(cls, atoms: int) -> "Water":
        path = BOXES / f"spce_{atoms}.npz"
        if not path.exists():
            box = _stir(atoms) if atoms in TILINGS else _equilibrate(atoms // 3)
            stream = io.BytesIO()
            np.savez(stream, positions=box.positions, velocities=box.velocities, edge=box.edges)
            write_whole(path, stream.getvalue())
        with np.load(path) as stored:
            arrays = stored["positions"], stored["velocities"], np.full(3, stored["edge"])
        return cls(*(array.astype(float) for array in arrays))

    @classmethod
    def sized(cls, atoms: int) -> "Water":
        """Or the smallest box, in a quick run."""
        return cls.of(sized(atoms, SMALLEST))

    @property
    def atoms(self) -> int:
        return len(self.positions)

    @property
    def charges(self) -> Array:
        return np.tile(CHARGES, self.atoms // 3)

    @property
    def pairs(self) -> Array:
        return (np.arange(0, self.atoms, 3)[:, None, None] + [[0, 1], [0, 2], [1, 2]]).reshape(
            -1, 2
        )

    @property
    def frame(self) -> tuple[Array, Array, Array]:
        """The arguments of `Engine.compute`."""
        return 10 * self.positions, 10 * np.diag(self.edges), self.charges

    @property
    def lennard_jones(self) -> LennardJones:
        return LennardJones(10 * SIGMA, np.tile([EPSILON / KJ_MOL_PER_EV, 0, 0], self.atoms // 3))

    def tiled(self, repeats: tuple[int, int, int]) -> "Water":
        shifts = np.array(list(itertools.product(*map(range, repeats)))) * self.edges
        positions = (shifts[:, None] + self.positions).reshape(-1, 3)
        return Water(positions, np.tile(self.velocities, (len(shifts), 1)), self.edges * repeats)

    def frames(self, count: int) -> list[Array]:
        """Steps of a real run in angstrom, there and back, so that pair lists age as they would."""
        context, frames = start(replace_pme(self.system(), threads=1), langevin(), self), []
        for _ in range(count):
            context.getIntegrator().step(1)
            frames.append(10 * context.getState(positions=True).getPositions(asNumpy=True)._value)
        return frames + frames[::-1]

    def engine(self, **keywords: Any) -> Engine:
        return Engine(exclusions=self.pairs, lennard_jones=self.lennard_jones, **keywords)

    def force_error(self, forces: Array) -> float:
        """RMS and relative, against our own sum at a tolerance of 1e-6, which suits any size."""
        exact = self.engine(tolerance=1e-6).compute(*self.frame).forces
        return rms(forces - exact) / rms(exact)

    def system(self) -> openmm.System:
        """With OpenMM's PME at its default tolerance."""
        system, force = openmm.System(), openmm.NonbondedForce()
        system.setDefaultPeriodicBoxVectors(*np.diag(self.edges))
        force.setNonbondedMethod(force.PME)
        force.setCutoffDistance(CUTOFF)
        for atom in range(self.atoms):
            system.addParticle(MASSES[atom % 3])
            force.addParticle(CHARGES[atom % 3], SIGMA, 0 if atom % 3 else EPSILON)
        for i, j in self.pairs.tolist():
            system.addConstraint(i, j, HH if i % 3 else OH)
            force.addException(i, j, 0, 1, 0)
        system.addForce(force)
        return system


def langevin(friction: float = 1.0, seed: int = 1) -> openmm.Integrator:
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, friction, TIMESTEP)
    integrator.setRandomNumberSeed(seed)
    return integrator


def start(
    system: openmm.System, integrator: openmm.Integrator, state: Any, threads: int = 1
) -> openmm.Context:
    """A CPU Context at the `positions` and `velocities` of `state`."""
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, platform, {"Threads": str(threads)})
    context.setPositions(state.positions)
    context.setVelocities(state.velocities)
    return context


def _equilibrate(molecules: int) -> Water:
    """Melt a lattice of randomly turned molecules."""
    random, side = np.random.default_rng(0), int(np.ceil(molecules ** (1 / 3)))
    edges = np.full(3, (molecules / MOLECULES_PER_NM3) ** (1 / 3))
    sites = random.permutation(np.indices((side,) * 3).reshape(3, -1).T)[:molecules] * edges / side
    rise = np.sqrt(OH**2 - HH**2 / 4)
    shape = np.array([[0, 0, 0], [HH / 2, rise, 0], [-HH / 2, rise, 0]])
    turns = Rotation.from_quat(random.normal(size=(molecules, 4))).as_matrix()
    positions = (sites[np.lexsort(sites.T)][:, None] + shape @ turns).reshape(-1, 3)
    lattice, integrator = Water(positions, 0 * positions, edges), langevin(friction=20)
    context = start(replace_pme(lattice.system(), P="all"), integrator, lattice)
    for block in trange(20, desc=f"equilibrating {lattice.atoms} atoms", disable=None):
        integrator.setStepSize(TIMESTEP if block else TIMESTEP / 4)
        integrator.step(100)
    return _snapshot(context, edges)


def _stir(atoms: int) -> Water:
    """Copies of a small box, run for a picosecond so that they part ways."""
    box, integrator = Water.of(21342).tiled(TILINGS[atoms]), langevin(friction=10)
    context = start(replace_pme(box.system()), integrator, box)
    context.setVelocitiesToTemperature(TEMPERATURE, 1)
    for _ in trange(50, desc=f"stirring {atoms} atoms", disable=None):
        integrator.step(10)
    return _snapshot(context, box.edges)


def _snapshot(context: openmm.Context, edges: Array) -> Water:
    state = context.getState(positions=True, velocities=True)
    return Water(
        state.getPositions(asNumpy=True)._value, state.getVelocities(asNumpy=True)._value, edges
    )
