"""The hydration free energy of N-methylacetamide by MBAR, with OpenMM's PME and with rbsog.

The two runs are independent, so they agree only within their errors. PME also evaluates the frames of
rbsog's run, which takes the sampling out of the comparison.
"""

import argparse
import functools
import os
import time
from typing import Any

os.environ.setdefault("OPENMM_CPU_THREADS", "1")

import numpy as np
import openmm

import paths  # noqa: F401
from common import panels, print_table, remembered, save
from free_energy import STATES, free_energies, in_vacuum, in_water, reduced_energies, sample, start
from rbsog_openmm import replace_pme

EDGE = 2.05  # nm
SHARED = "PME on rbsog's frames"


def run(solver: str, frames: int, steps: int) -> dict[str, Any]:
    """The reduced energies, as `sample` has them, by the name of what evaluated them."""
    system, positions = in_water(EDGE)
    visited: list[openmm.State] = []
    if solver == "rbsog":
        judge = start(in_water(EDGE)[0], positions)
        replace_pme(system, in_place=True)
    context, started = start(system, positions, len(solver)), time.process_time()
    found = {solver: sample(context, frames, steps, visited).tolist()}
    seconds = time.process_time() - started
    if solver == "rbsog":
        energies = []
        for state in visited:
            judge.setState(state)
            energies.append(reduced_energies(judge))
        found[SHARED] = np.reshape(energies, np.shape(found[solver])).tolist()
    return {"energies": found, "seconds": seconds}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100, help="for each state; PME gets a third")
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    options = parser.parse_args()
    if options.quick:
        runs = {solver: run(solver, 3, 2) for solver in ("rbsog", "PME")}
    else:
        runs = {
            solver: remembered(f"hydration-{solver}-{n}", functools.partial(run, solver, n, 100))
            for solver, n in (("rbsog", options.frames), ("PME", options.frames // 3))
        }
    vacuum = in_vacuum(*((10, 5) if options.quick else (1000, 50)))
    curves = {}
    for each in runs.values():
        for name, energies in each["energies"].items():
            water = free_energies(np.array(energies))
            curves[name] = water[0] - vacuum[0], np.hypot(water[1], vacuum[1])
    print_table(
        ["solver", "hydration free energy (kJ/mol)", "CPU seconds"],
        [
            [
                name,
                f"{-f[-1]:.2f} ± {error[-1]:.2f}",
                round(runs.get(name, {}).get("seconds", 0)) or "",
            ]
            for name, (f, error) in curves.items()
        ],
    )
    gap = curves["rbsog"][0][-1] - curves["PME"][0][-1]
    errors = abs(gap) / np.hypot(curves["rbsog"][1][-1], curves["PME"][1][-1])
    print(f"\nThe two runs differ by {errors:.1f} standard errors.")
    if not options.quick:
        plot(curves)
        raise SystemExit(bool(errors > 2))


def plot(curves: dict[str, tuple[Any, Any]]) -> None:
    figure, (whole, gaps) = panels(1, 2, 4.8, 3.6)
    states, (ours, error) = np.arange(len(STATES)), curves["rbsog"]
    whole.errorbar(states, *curves["PME"], fmt="s", color="C1", mfc="none", ms=8, label="PME")
    whole.errorbar(states, ours, error, fmt=".-", color="C0", label="rbsog")
    both = np.hypot(error, curves["PME"][1])
    gaps.errorbar(states, curves["PME"][0] - ours, both, fmt="s", color="C1", label="PME's own run")
    gaps.plot(states, curves[SHARED][0] - ours, ".-", color="C2", label=SHARED)
    gaps.axhline(0, color="gray", linewidth=0.5)
    for axes, label in ((whole, "free energy of decoupling"), (gaps, "difference from rbsog")):
        axes.set_xticks(states, [f"{q:g}\n{s:g}" for q, s in STATES], fontsize=8)
        axes.set(xlabel="λ of the charges, and of the soft core", ylabel=f"{label} (kJ/mol)")
        axes.legend()
    save(figure, "hydration")


if __name__ == "__main__":
    main()
