"""LiTFSI in water as an OpenMM System, at the composition of Liang, Xu and Zhou.

The ions are those of Canongia Lopes and Padua (the CL&P force field, github.com/paduagroup/clandp),
with geometric mixing and halved 1-4 terms; the water is rigid TIP3P. Units: nm, kJ/mol, e, u.
"""

import itertools
from typing import Any

import numpy as np
import openmm
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from rbsog_openmm import RBSOGForce

CPU = openmm.Platform.getPlatformByName("CPU")  # or a Context would pick a GPU

PAPER_IONS, PAPER_WATERS, PAPER_EDGE = 320, 3561, 5.67
ATOMS = {  # mass, charge, sigma, epsilon
    "Li": (6.941, 1.0, 0.2126, 0.07648),
    "C": (12.011, 0.35, 0.350, 0.27614),
    "S": (32.066, 1.02, 0.355, 1.046),
    "N": (14.0, -0.66, 0.325, 0.71128),
    "O": (15.999, -0.53, 0.315, 0.83736),
    "F": (18.998, -0.16, 0.3118, 0.2554),
    "Ow": (15.999, -0.834, 0.315061, 0.636386),
    "Hw": (1.008, 0.417, 0.0, 0.0),
}
BONDS = {
    "FC": (0.1323, 369800),
    "CS": (0.1818, 195000),
    "SO": (0.1437, 533100),
    "NS": (0.157, 313700),
}
ANGLES = {  # degrees, and per rad^2
    "FCF": (107.1, 781), "FCS": (111.7, 694), "OSO": (118.5, 969), "CSO": (102.6, 870),
    "NSO": (113.6, 789), "NSC": (103.5, 764), "SNS": (125.6, 671),
}  # fmt: skip
TORSIONS = {
    "OSCF": (0, 0, 1.451),
    "NSCF": (0, 0, 1.322),
    "OSNS": (0, 0, -0.015),
    "SNSC": (32.773, -10.42, -3.195),
}
ANION = "CFFFSNOOSOOCFFF"
PARENTS = (0, 0, 0, 0, 4, 4, 4, 5, 8, 8, 8, 11, 11, 11)  # atom n + 1 is bonded to atom PARENTS[n]
WATER = np.array([[0, 0, 0], [0.075695, 0.058588, 0], [-0.075695, 0.058588, 0]])


class Solution:
    """`ions` ion pairs, each an anion and then Li, followed by the water."""

    def __init__(self, ions: int) -> None:
        self.ions, self.waters = ions, round(ions * PAPER_WATERS / PAPER_IONS)
        self.edge = PAPER_EDGE * (ions / PAPER_IONS) ** (1 / 3)
        self.types = np.array([*ANION, "Li"] * ions + ["Ow", "Hw", "Hw"] * self.waters)
        self._masses, self._charges, self._sigma, self._epsilon = np.transpose(
            [ATOMS[t] for t in self.types]
        )

    def atoms(self, kind: str) -> NDArray[Any]:
        return np.flatnonzero(self.types == kind)

    def with_rbsog(self, **keywords: Any) -> openmm.System:
        system = self._bonded()
        lj = {"sigma": self._sigma, "epsilon": self._epsilon, "mixing": "geometric"}
        system.addForce(RBSOGForce(self._charges, exceptions=self._exceptions(), **lj, **keywords))
        return system

    def with_pme(self) -> openmm.System:
        """NonbondedForce cannot mix geometrically, so Lennard-Jones takes a force of its own."""
        system, coulomb = self._bonded(), openmm.NonbondedForce()
        coulomb.setNonbondedMethod(coulomb.PME)
        for charge in self._charges:
            coulomb.addParticle(charge, 1, 0)
        for exception in self._exceptions():
            coulomb.addException(*exception)
        system.addForce(coulomb)
        roots = 2 * np.sqrt(self._epsilon) * self._sigma ** np.array([[6], [3]])
        system.addForce(self._pair_force("a1*a2/r^12 - b1*b2/r^6", 1.0, roots.T))
        return system

    def pack(self, random: np.random.Generator) -> Any:
        """Throw the molecules into the box, and push them apart with a soft repulsion."""
        anions = np.zeros((self.ions, 16, 3))
        for atom, parent in enumerate(PARENTS, start=1):
            anions[:, atom] = anions[:, parent] + random.normal(0, 0.09, (self.ions, 3))
        anions += random.uniform(0, self.edge, (self.ions, 1, 3))
        anions[:, 15] = random.uniform(0, self.edge, (self.ions, 3))
        waters = WATER @ Rotation.from_quat(random.normal(size=(self.waters, 4))).as_matrix()
        waters += random.uniform(0, self.edge, (self.waters, 1, 3))

        system, radii = self._bonded(), np.maximum(self._sigma / 2, 0.04)
        system.addForce(
            self._pair_force("b1*b2*max(0, a1 + a2 - r)^2", 0.4, np.c_[radii, 0 * radii + 70])
        )
        context = openmm.Context(system, openmm.VerletIntegrator(0.001), CPU)
        context.setPositions(np.vstack([anions.reshape(-1, 3), waters.reshape(-1, 3)]))
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=300)
        return context.getState(positions=True).getPositions()

    def _paths(self, length: int) -> list[tuple[str, list[int]]]:
        """The types and indices of each chain of so many bonded atoms, in every anion."""
        bonds = {pair for n, parent in enumerate(PARENTS, 1) for pair in ((n, parent), (parent, n))}
        chains = itertools.permutations(range(15), length)
        bonded = [c for c in chains if c[0] < c[-1] and bonds.issuperset(itertools.pairwise(c))]
        return [
            ("".join(ANION[n] for n in chain), [16 * ion + n for n in chain])
            for ion in range(self.ions)
            for chain in bonded
        ]

    def _water_pairs(self) -> list[list[int]]:
        return (self.atoms("Ow")[:, None, None] + [[0, 1], [0, 2], [1, 2]]).reshape(-1, 2).tolist()

    def _exceptions(self) -> list[tuple[Any, ...]]:
        close = [(p[0], p[-1]) for _, p in self._paths(2) + self._paths(3)] + self._water_pairs()
        rows: list[tuple[Any, ...]] = [(i, j, 0, 1, 0) for i, j in close]
        for _, (i, *_, j) in self._paths(4):
            q2, sigma2, epsilon2 = (
                x[i] * x[j] for x in (self._charges, self._sigma, self._epsilon)
            )
            rows.append((i, j, q2 / 2, np.sqrt(sigma2), np.sqrt(epsilon2) / 2))
        return rows

    def _pair_force(self, energy: str, cutoff: float, parameters: NDArray[Any]) -> openmm.Force:
        force = openmm.CustomNonbondedForce(energy)
        force.setNonbondedMethod(force.CutoffPeriodic)
        force.setCutoffDistance(cutoff)
        force.addPerParticleParameter("a")
        force.addPerParticleParameter("b")
        for row in parameters:
            force.addParticle(row)
        for i, j, *_ in self._exceptions():
            force.addExclusion(i, j)
        return force

    def _bonded(self) -> openmm.System:
        def look_up(table: dict[str, Any], types: str) -> Any:
            return table.get(types) or table[types[::-1]]

        system = openmm.System()
        system.setDefaultPeriodicBoxVectors(*self.edge * np.eye(3))
        for mass in self._masses:
            system.addParticle(mass)
        for i, j in self._water_pairs():
            system.addConstraint(i, j, 0.09572 if self.types[i] == "Ow" else 0.15139)
        bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
        torsions = openmm.PeriodicTorsionForce()
        for types, atoms in self._paths(2):
            bonds.addBond(*atoms, *look_up(BONDS, types))
        for types, atoms in self._paths(3):
            degrees, stiffness = look_up(ANGLES, types)
            angles.addAngle(*atoms, np.radians(degrees), stiffness)
        for types, atoms in self._paths(4):
            for n, height in enumerate(look_up(TORSIONS, types), start=1):
                if height:
                    torsions.addTorsion(*atoms, n, np.pi * (n == 2), height / 2)
        for force in (bonds, angles, torsions):
            system.addForce(force)
        return system
