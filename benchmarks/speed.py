"""Whole MD steps: RBSOG in OpenMM, beside OpenMM's PME, LAMMPS and, if `gmx` is found, GROMACS.

    python benchmarks/speed.py [--dhfr 5dfr_solv-cube_equil.pdb]

Each case runs in a process of its own, confined to as many cores as it has threads.
"""

import argparse
import functools
import gzip
import json
import shutil
import statistics
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import openmm
from openmm import app

import water
from common import alternate, in_subprocess, panels, print_table, rms, save, use_cores
from peers import Gromacs, Lammps, OpenMM
from rbsog import NoiseWarning
from rbsog_openmm import get_noise, get_summary, replace_pme

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
STAGES = ("list", "near", "far", "host")


def protein(path: str) -> tuple[openmm.System, Any]:
    with (gzip.open if path.endswith(".gz") else open)(path, "rt") as stream:
        pdb = app.PDBFile(stream)
    forcefield = app.ForceField("amber99sb.xml", "tip3p.xml")
    system = forcefield.createSystem(pdb.topology, app.PME, water.CUTOFF, app.HBonds)
    state = SimpleNamespace(positions=pdb.positions, velocities=np.zeros((len(pdb.positions), 3)))
    context = water.start(replace_pme(system), water.langevin(friction=50), state)
    context.getIntegrator().step(200)
    warm = context.getState(positions=True, velocities=True)
    return system, SimpleNamespace(positions=warm.getPositions(), velocities=warm.getVelocities())


def converged_forces(system: openmm.System, state: Any) -> Any:
    tight = openmm.XmlSerializer.clone(system)
    for force in tight.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setEwaldErrorTolerance(1e-6)
    context = openmm.Context(
        tight, water.langevin(), openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(state.positions)
    return context.getState(forces=True).getForces(asNumpy=True)._value


def measure(
    case: str, threads: int, others: bool, rounds: int, folder: Path
) -> list[dict[str, Any]]:
    use_cores(threads)
    warnings.simplefilter("ignore", NoiseWarning)
    box = water.Water.of(int(case)) if case.isdigit() else None
    system, state = (box.system(), box) if box else protein(case)
    ours = {
        name: OpenMM(replace_pme(system, P=P, threads=threads, seed=1), state, threads)
        for name, P in [("RBSOG", "auto"), *[("RBSOG, P=500", 500)] * others]
    }
    solvers: dict[str, Any] = {**ours, "OpenMM PME": OpenMM(system, state, threads)}
    if box and others:
        solvers["LAMMPS PPPM"] = Lammps(box, threads, folder)
        if shutil.which("gmx"):
            gromacs = Gromacs(box, threads, folder)
            solvers[f"GROMACS PME ({gromacs.simd})"] = gromacs

    # Long enough for several pair searches by everyone.
    steps = max(30, 600_000 // system.getNumParticles())
    for solver in ours.values():
        solver.run(steps)
    before = {name: get_summary(solver.context) for name, solver in ours.items()}
    log: dict[str, list[float]] = {name: [] for name in solvers}

    def run(name: str) -> float:
        log[name].append(solvers[name].run(steps))
        return log[name][-1]

    times = alternate({name: functools.partial(run, name) for name in solvers}, rounds)
    reference, rows = converged_forces(system, state), []
    for name, solver in solvers.items():
        row: dict[str, Any] = {
            "solver": name,
            "ms": times[name],
            "error": rms(solver.forces - reference) / rms(reference),
        }
        if name in ours:  # the stages' shares of the mean step, scaled to the median one
            summary, scale = (
                get_summary(solver.context),
                1e3 * times[name] / (steps * sum(log[name])),
            )
            row |= {s: scale * (summary.seconds[s] - before[name].seconds[s]) for s in STAGES[:3]}
            row["host"] = times[name] - sum(row[stage] for stage in STAGES[:3])
            row |= {
                "noise": get_noise(solver.context)._value,
                "P": summary.batch_size or summary.method,
            }
        if isinstance(solver, Lammps):
            row["far"] = statistics.median(solver.kspace)
        rows.append(row)
    return rows


def report(results: dict[str, list[dict[str, Any]]]) -> None:
    columns = ("P", "error", "noise", *STAGES)
    print_table(
        ("case", "solver", "ms/step", "vs RBSOG", "P", "force error", "noise", *STAGES),
        (
            ["" if n else case, row["solver"], row["ms"], row["ms"] / rows[0]["ms"]]
            + [f"{row[c]:.1e}" if c == "error" else row.get(c, "") for c in columns]
            for case, rows in results.items()
            for n, row in enumerate(rows)
        ),
    )
    shown = {case: rows for case, rows in results.items() if len(rows) > 2}
    figure, axes = panels(1, len(shown), width=4.6, height=2.8)
    for axis, (case, rows) in zip(axes, shown.items(), strict=True):
        names, left = [row["solver"] for row in rows], np.zeros(len(rows))
        bars = axis.barh(names, [row["ms"] for row in rows], color="0.7")
        axis.bar_label(bars, fmt="%.3g", padding=2)
        for stage in STAGES:
            widths = [row[stage] if "host" in row else 0 for row in rows]
            axis.barh(names, widths, left=left, label=stage)
            left += widths
        axis.set(title=case, xlabel="ms per step", xlim=(0, 1.18 * max(row["ms"] for row in rows)))
        axis.invert_yaxis()
    axes[-1].legend(loc="upper right", ncols=2, fontsize="small")
    save(figure, "speed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dhfr", help="the DHFR box from OpenMM's benchmarks, as PDB")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--case", help="run just this one: a number of atoms, or a PDB file")
    parser.add_argument("--threads", type=int, default=1, help="with --case")
    parser.add_argument(
        "--others", type=int, default=0, help="with --case: 1 adds LAMMPS and GROMACS"
    )
    options = parser.parse_args()
    if options.case:
        with tempfile.TemporaryDirectory() as folder:
            arguments = options.case, options.threads, bool(options.others), options.rounds
            print(json.dumps(measure(*arguments, Path(folder))))
        return

    cases: dict[str, tuple[Any, int, int, dict[str, str]]] = {
        **{f"{atoms:,} atoms": (atoms, 1, 1, {}) for atoms in (2652, 21342, 72981)},
        **{f"{atoms:,} atoms, 2 threads": (atoms, 2, 0, {}) for atoms in (21342, 72981)},
        "21,342 atoms, AVX2": (21342, 1, 0, AVX2),
        **({"DHFR": (options.dhfr, 1, 0, {})} if options.dhfr else {}),
    }
    results = {}
    for name, (case, threads, others, environment) in cases.items():
        print(name, flush=True)
        flags = "--case", case, "--threads", threads, "--others", others, "--rounds", options.rounds
        environment = environment | {
            "OPENMM_CPU_THREADS": str(threads),
            "OMP_NUM_THREADS": str(threads),
        }
        results[name] = in_subprocess(__file__, *flags, launcher=(), **environment)
    report(results)


if __name__ == "__main__":
    main()
