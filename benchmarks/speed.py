"""Whole MD steps: RBSOG in OpenMM, beside OpenMM's PME, LAMMPS and, if `gmx` is found, GROMACS.

    python benchmarks/speed.py [--dhfr 5dfr_solv-cube_equil.pdb]

Each case runs in a process of its own, confined to as many cores as it has threads.
"""

import json
import shutil
import statistics
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import trange

import molecules
import water
from common import QUICK, arguments, in_subprocess, panels, print_table, rms, save, sized, use_cores
from peers import Gromacs, Lammps, OpenMM, converged
from rbsog import NoiseWarning
from rbsog_openmm import get_summary, replace_pme

AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
STAGES = ("list", "near", "far", "host")
_SLICES = sized(10, 1)


def measure(
    case: str, threads: int, others: bool, rounds: int, folder: Path
) -> list[dict[str, Any]]:
    use_cores(threads)
    warnings.simplefilter("ignore", NoiseWarning)
    box = water.Water.of(int(case)) if case.isdigit() else None
    system, state = (box.system(), box) if box else molecules.build(case)[1:]
    sizes: dict[str, Any] = {"RBSOG": "auto", **dict.fromkeys(["RBSOG, P=500"] * others, 500)}
    ours = {
        name: OpenMM(replace_pme(system, P=P, threads=threads, seed=1), state, threads)
        for name, P in sizes.items()
    }
    solvers: dict[str, Any] = {**ours, "OpenMM PME": OpenMM(system, state, threads)}
    if box and others:
        solvers["LAMMPS PPPM"] = Lammps(box, threads, folder)
        if shutil.which("gmx"):
            gromacs = Gromacs(box, threads, folder)
            solvers[f"GROMACS PME ({gromacs.simd})"] = gromacs

    # Our outer lists last 25 to 80 steps, and the peers' lists 10 or fewer.
    steps = 3 * _SLICES * sized(max(4, 50_000 // system.getNumParticles()), 1)
    for solver in ours.values():
        solver.run(steps)
    before = {name: get_summary(solver.context) for name, solver in ours.items()}
    sliced = [*ours, "OpenMM PME"]
    log: dict[str, list[float]] = {name: [] for name in solvers}

    for _ in trange(rounds, leave=False, disable=None):
        # The machine's pace changes within seconds, so the windows in OpenMM are interleaved.
        slices = [
            [solvers[name].run(steps // _SLICES // (1 if name in ours else 3)) for name in sliced]
            for _ in range(_SLICES)
        ]
        window = dict(zip(sliced, np.mean(slices, axis=0).tolist(), strict=True))
        for name, solver in solvers.items():
            log[name].append(window.get(name) or solver.run(steps // 3))
    times = {name: statistics.median(each) for name, each in log.items()}
    reference, rows = converged(system, state.positions)[1], []
    for name, solver in solvers.items():
        row: dict[str, Any] = {
            "solver": name,
            "ms": times[name],
            "error": rms(solver.forces - reference) / rms(reference),
        }
        if name in ours:  # the stages' shares of the mean step, scaled to the median one
            summary = get_summary(solver.context)
            scale = 1e3 * times[name] / (steps * sum(log[name]))
            row |= {s: scale * (summary.seconds[s] - before[name].seconds[s]) for s in STAGES[:3]}
            row["host"] = times[name] - sum(row[stage] for stage in STAGES[:3])
        if isinstance(solver, Lammps):
            row["far"] = statistics.median(solver.kspace)
        rows.append(row)
    return rows


def report(results: dict[str, list[dict[str, Any]]]) -> None:
    columns = ("error", *STAGES)
    print_table(
        ("case", "solver", "ms/step", "vs RBSOG", "force error", *STAGES),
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
    parser = arguments(__doc__)
    parser.add_argument("--dhfr", help="the DHFR box from OpenMM's benchmarks, as PDB")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument(
        "--case", help="run just this one: a number of atoms, a name, or DHFR's file"
    )
    parser.add_argument("--threads", type=int, default=1, help="with --case")
    parser.add_argument(
        "--others", type=int, default=0, help="with --case: 1 adds LAMMPS and GROMACS"
    )
    options = parser.parse_args()
    if options.case:
        with tempfile.TemporaryDirectory() as folder:
            given = options.case, options.threads, bool(options.others), options.rounds
            print(json.dumps(measure(*given, Path(folder))))
        return

    cases: dict[str, tuple[Any, int, int, dict[str, str]]] = {
        **{f"{atoms:,} atoms": (atoms, 1, 1, {}) for atoms in (2652, 21342, 72981)},
        "21,342 atoms, 2 threads": (21342, 2, 0, {}),
        "21,342 atoms, AVX2": (21342, 1, 0, AVX2),
        **({"DHFR": (options.dhfr, 1, 0, {})} if options.dhfr else {}),
        **{name: (name, 1, 0, {}) for name in molecules.SHIPPED},
    }
    if QUICK:
        cases = {"a small box": (water.SMALLEST, 1, 1, {})}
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
