"""The hydration free energy of N-methylacetamide by MBAR, with OpenMM's PME and with rbsog.

The two runs are independent, so they agree only within their errors. PME also evaluates the frames of
rbsog's run, which takes the sampling out of the comparison.
"""

import functools
import os
from typing import Any

os.environ.setdefault("OPENMM_CPU_THREADS", "1")

import numpy as np
import openmm

import paths  # noqa: F401
from common import arguments, panels, print_table, remembered, save, sized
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
    context = start(system, positions, seed={"rbsog": 5, "PME": 3}[solver])
    found = {solver: sample(context, frames, steps, visited).tolist()}
    if solver == "rbsog":
        energies = []
        for state in visited:
            judge.setState(state)
            energies.append(reduced_energies(judge))
        found[SHARED] = np.reshape(energies, np.shape(found[solver])).tolist()
    return found


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--frames", type=int, default=sized(100, 6), help="PME gets a third")
    options, steps = parser.parse_args(), sized(100, 2)
    runs = [
        remembered(f"hydration-{solver}-{n}", functools.partial(run, solver, n, steps))
        for solver, n in (("rbsog", options.frames), ("PME", options.frames // 3))
    ]
    vacuum = in_vacuum(*sized((150, 50), (10, 5)))
    curves = {}
    for each in runs:
        for name, energies in each.items():
            water = free_energies(np.array(energies))
            curves[name] = water[0] - vacuum[0], np.hypot(water[1], vacuum[1])
    rows = [[name, f"{-f[-1]:.2f} ± {error[-1]:.2f}"] for name, (f, error) in curves.items()]
    print_table(["solver", "hydration free energy (kJ/mol)"], rows)
    gap = curves["rbsog"][0][-1] - curves["PME"][0][-1]
    errors = abs(gap) / np.hypot(curves["rbsog"][1][-1], curves["PME"][1][-1])
    print(f"\nThe two runs differ by {errors:.1f} standard errors.")
    plot(curves)
    raise SystemExit(bool(errors > 2 and not options.quick))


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
