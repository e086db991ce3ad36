"""The solvers that speed.py compares. Each runs Langevin dynamics at 2 fs with a 1 nm cutoff.

`forces` are those of the first frame, in kJ/mol/nm. `run` returns milliseconds per step.
"""

import contextlib
import ctypes
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import openmm

import water
from common import seconds
from rbsog.runtime.memory import Array
from water import Water


def converged(system: openmm.System, positions: Any) -> tuple[float, Array]:
    """The energy and forces by the Reference platform's PME at a tolerance of 1e-6."""
    tight = openmm.XmlSerializer.clone(system)
    for force in tight.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setEwaldErrorTolerance(1e-6)
    context = openmm.Context(
        tight, water.langevin(), openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(positions)
    state = context.getState(energy=True, forces=True)
    return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value


class OpenMM:
    """With PME or, given a swapped System, with RBSOG."""

    def __init__(self, system: openmm.System, state: Any, threads: int) -> None:
        self.context = water.start(system, water.langevin(), state, threads)
        self.context.setStepCount(1)  # RBSOG is exact at step 0
        self.forces: Array = self.context.getState(forces=True).getForces(asNumpy=True)._value

    def run(self, steps: int) -> float:
        return 1e3 * seconds(lambda: self.context.getIntegrator().step(steps)) / steps


class Lammps:
    """PPPM at 1e-4 with SHAKE, and the wheel's fastest CPU styles."""

    def __init__(self, box: Water, threads: int, folder: Path) -> None:
        with contextlib.suppress(OSError):  # the mpich wheel's library is not on the loader's path
            ctypes.CDLL(str(Path(sys.prefix, "lib", "libmpi.so.12")), ctypes.RTLD_GLOBAL)
        from lammps import lammps

        self._log, self.kspace = folder / "lammps.log", list[float]()
        styles = ["-sf", "omp", "-pk", "omp", str(threads)] if threads > 1 else ["-sf", "opt"]
        self._lammps = lammps(cmdargs=["-screen", "none", "-nocite", *styles, "-log", "none"])
        self._lammps.commands_string(self.force_field(box, folder) + "run 0")
        self.forces = np.reshape(self._lammps.gather_atoms("f", 1, 3), (-1, 3)) * 41.84
        self._lammps.commands_string(f"""
            fix move all nve
            fix bath all langevin {water.TEMPERATURE} {water.TEMPERATURE} 1000 1
            fix rigid all shake 1e-5 20 0 b 1 a 1
            timestep {1000 * water.TIMESTEP}
        """)

    def run(self, steps: int) -> float:
        """By LAMMPS's own clock, which leaves out the set-up of each run."""
        self._lammps.commands_list([f"log {self._log}", f"run {steps}", "log none"])
        log = self._log.read_text()
        self.kspace.append(1e3 * _number(r"Kspace\s*\|\s*(\S+)", log) / steps)
        return 1e3 * _number(r"Loop time of (\S+)", log) / steps

    @classmethod
    def force_field(cls, box: Water, folder: Path) -> str:
        """The commands that set up the box, from a data file in this folder."""
        (folder / "water.data").write_text(cls._data(box))
        return f"""
            units real
            atom_style full
            bond_style zero
            angle_style zero
            read_data {folder / "water.data"}
            pair_style lj/cut/coul/long {10 * water.CUTOFF}
            pair_coeff * * 0 1
            pair_coeff 1 1 {water.EPSILON / 4.184} {10 * water.SIGMA}
            bond_coeff 1 {10 * water.OH}
            angle_coeff 1 109.47
            kspace_style pppm 1e-4
        """

    @staticmethod
    def _data(box: Water) -> str:
        count = box.atoms // 3
        lines = ["water\n", f"{box.atoms} atoms\n{2 * count} bonds\n{count} angles"]
        lines += ["2 atom types\n1 bond types\n1 angle types"]
        lines += [f"0 {10 * edge} {d}lo {d}hi" for d, edge in zip("xyz", box.edges, strict=True)]
        lines += [f"\nMasses\n\n1 {water.MASSES[0]}\n2 {water.MASSES[1]}\n\nAtoms # full\n"]
        for n, (x, y, z) in enumerate(10 * box.positions):
            lines.append(
                f"{n + 1} {n // 3 + 1} {1 + (n % 3 > 0)} {water.CHARGES[n % 3]} {x} {y} {z}"
            )
        lines += ["\nVelocities\n"]
        lines += [f"{n + 1} {x} {y} {z}" for n, (x, y, z) in enumerate(box.velocities / 100)]
        lines += ["\nBonds\n"]
        lines += [
            f"{2 * n + h} 1 {3 * n + 1} {3 * n + 1 + h}" for n in range(count) for h in (1, 2)
        ]
        lines += ["\nAngles\n"]
        lines += [f"{n + 1} 1 {3 * n + 2} {3 * n + 1} {3 * n + 3}" for n in range(count)]
        return "\n".join(lines) + "\n"


class Gromacs:
    """PME with its default grid, order and list buffer."""

    def __init__(self, box: Water, threads: int, folder: Path) -> None:
        from MDAnalysis.lib.formats.libmdaxdr import TRRFile

        self._folder, self._threads = folder, threads
        self.simd = re.findall(r"SIMD instructions:\s*(\S+)", self._gmx("--version"))[0]
        (folder / "conf.g96").write_text(self._coordinates(box))
        (folder / "topol.top").write_text(
            '#include "oplsaa.ff/forcefield.itp"\n#include "oplsaa.ff/spce.itp"\n'
            f"[ system ]\nwater\n[ molecules ]\nSOL {box.atoms // 3}\n"
        )
        (folder / "grompp.mdp").write_text(
            f"integrator = sd\ndt = {water.TIMESTEP}\ncoulombtype = PME\nrcoulomb = {water.CUTOFF}\n"
            f"rvdw = {water.CUTOFF}\ntc-grps = System\ntau-t = 1\nref-t = {water.TEMPERATURE}\n"
            "continuation = yes\nnstfout = 1000000\n"
        )
        self._gmx("grompp", "-c", "conf.g96")
        self._mdrun(0)
        with TRRFile(str(folder / "traj.trr")) as frames:
            self.forces = frames.read().f.astype(float)

    def run(self, steps: int) -> float:
        """By GROMACS's own clock, after a start-up of 10 steps."""
        self._mdrun(10 + steps, "-resetstep", "10")
        nanoseconds_per_day = _number(
            r"Performance:\s*(\S+)", (self._folder / "md.log").read_text()
        )
        return 86400 * water.TIMESTEP / nanoseconds_per_day

    def _mdrun(self, steps: int, *options: str) -> None:
        threads = "-ntmpi", "1", "-ntomp", str(self._threads)
        self._gmx("mdrun", "-nsteps", str(steps), "-notunepme", "-noconfout", *threads, *options)

    def _gmx(self, *arguments: str) -> str:
        command = ["gmx", "-nobackup", *arguments]
        return subprocess.run(
            command, cwd=self._folder, capture_output=True, text=True, check=True
        ).stdout

    @staticmethod
    def _coordinates(box: Water) -> str:
        def block(name: str, rows: Array) -> str:
            lines = (
                f"{(n // 3 + 1) % 10**5:5d} SOL   {('OW', 'HW1', 'HW2')[n % 3]:<5}{n + 1:7d}"
                + "".join(f"{x:15.9f}" for x in row)
                for n, row in enumerate(rows)
            )
            return "\n".join([name, *lines, "END\n"])

        edges = "".join(f"{edge:15.9f}" for edge in box.edges)
        blocks = block("POSITION", box.positions) + block("VELOCITY", box.velocities)
        return f"TITLE\nwater\nEND\n{blocks}BOX\n{edges}\nEND\n"


def _number(pattern: str, text: str) -> float:
    return float(re.findall(pattern, text)[-1])
