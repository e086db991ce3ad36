"""Time per atom and peak memory, from 21,342 atoms to a million: whole OpenMM steps, one thread.

Each large box takes turns with the small one, in a process of its own.
"""

import argparse
import functools
import json
import resource
import warnings
from typing import Any

import water
from common import alternate, in_subprocess, print_table, use_cores
from peers import OpenMM
from rbsog import NoiseWarning
from rbsog_openmm import replace_pme
from rbsog_openmm.units import FORCE_FACTOR

SOLVERS: dict[str, dict[str, Any]] = {"the default": {}, "P=500": {"P": 500}}


def measure(atoms: int, solver: str, rounds: int) -> list[Any]:
    use_cores(1)
    warnings.simplefilter("ignore", NoiseWarning)
    boxes, steps = [water.Water.of(21342), water.Water.of(atoms)], (500, 60)
    runs = [
        OpenMM(replace_pme(box.system(), threads=1, **SOLVERS[solver]), box, 1) for box in boxes
    ]
    times = alternate({n: functools.partial(runs[n].run, steps[n]) for n in (0, 1)}, rounds)
    small, large = (1e3 * times[n] / boxes[n].atoms for n in (0, 1))
    peak, forces = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, runs.pop().forces
    error = boxes[1].force_error(forces / FORCE_FACTOR)
    return [solver, f"{atoms:,}", large, f"{large / small - 1:+.0%}", f"{error:.1e}", peak]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(*json.loads(options.child))))
        return
    cases = [(water.Water.of(n).atoms, s, options.rounds) for s in SOLVERS for n in water.TILINGS]
    print_table(
        ("solver", "atoms", "µs per atom", "against 21,342 atoms", "force error", "peak GiB"),
        [in_subprocess(__file__, "--child", json.dumps(case)) for case in cases],
    )


if __name__ == "__main__":
    main()
