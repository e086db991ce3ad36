"""Time per atom and peak memory, from 21,342 atoms to a million: whole OpenMM steps, one thread.

Each large box takes turns with the small one, in a process of its own.
"""

import argparse
import functools
import json
import resource
from typing import Any

import water
from common import alternate, arguments, in_subprocess, print_table, sized, use_cores
from peers import OpenMM
from rbsog_openmm import replace_pme
from rbsog_openmm.translation.units import FORCE_FACTOR


def measure(atoms: int, rounds: int, threads: int) -> list[Any]:
    use_cores(threads)
    boxes, steps = [water.Water.sized(21342), water.Water.of(atoms)], sized((300, 50), (2, 2))
    runs = [OpenMM(replace_pme(box.system(), threads=threads), box, 1) for box in boxes]
    for run in runs:  # past the first search
        run.run(2)
    times = alternate({n: functools.partial(runs[n].run, steps[n]) for n in (0, 1)}, rounds)
    small, large = (1e3 * times[n] / boxes[n].atoms for n in (0, 1))
    peak, forces = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, runs.pop().forces
    error = boxes[1].force_error(forces / FORCE_FACTOR)
    return [f"{atoms:,}", large, f"{large / small - 1:+.0%}", f"{error:.1e}", peak]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1, help="of ours; OpenMM keeps one")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(measure(*json.loads(options.child))))
        return
    cases = [(water.Water.sized(n).atoms, options.rounds, options.threads) for n in water.TILINGS]
    print_table(
        ("atoms", "µs per atom", "against 21,342 atoms", "force error", "peak GiB"),
        [in_subprocess(__file__, "--child", json.dumps(case)) for case in cases],
    )


if __name__ == "__main__":
    main()
