"""The deterministic sum against a plain Ewald sum, and the mean of the random one against it.

--nist takes a folder with the SPC/E configurations of the NIST Standard Reference Simulation Website.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase.geometry import cellpar_to_cell

import paths  # noqa: F401

# isort: split
import water
from common import arguments, print_table, rms, sized
from rbsog import Engine, NoiseWarning
from reference import ewald
from systems import CELLS, disordered, frame_of, rock_salt

TOLERANCES = sized((1e-4, 1e-5, 1e-7, 1e-10), (1e-4,))


def read_nist(path: Path) -> tuple[Any, Any]:
    """Lengths, perhaps angles, the number of molecules, and then the atoms."""
    rows = [line.split() for line in path.read_text().splitlines() if line.strip()]
    header = [float(x) for row in rows if len(row) == 3 for x in row]
    positions = np.array([row[1:4] for row in rows if len(row) == 5], float)
    box = water.Water(positions, positions, np.ones(3))
    return (positions, cellpar_to_cell(header), box.charges), box.pairs


def errors(frame: Any, exclusions: Any = ()) -> Any:
    energy, forces = ewald(*frame, exclusions)
    results = [
        Engine(P="all", tolerance=t, exclusions=exclusions).compute(*frame) for t in TOLERANCES
    ]
    return np.array(
        [(abs(r.energy / energy - 1), rms(r.forces - forces) / rms(forces)) for r in results]
    )


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--nist", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", NoiseWarning)

    small = water.Water.of(sized(2652, 192))
    found = {
        "water, 2,652 atoms": errors(small.frame, small.pairs),
        "rattled rock salt": errors(frame_of(rock_salt(3, rattle=0.3))),
        "disordered, triclinic, charged": errors(disordered(CELLS["triclinic"], net_charge=3)),
    }
    if options.nist:
        each = [errors(*read_nist(path)) for path in options.nist.glob("*.txt")]
        found[f"the worst of {len(each)} NIST configurations"] = np.max(each, axis=0)
    rows = ([name, *(f"{e:.0e} / {f:.0e}" for e, f in table)] for name, table in found.items())
    print_table(("energy / force error at tolerance", *(f"{t:.0e}" for t in TOLERANCES)), rows)

    box, means = water.Water.sized(21342), []
    for keywords in ({"P": 500}, {"P": 500, "sampler": "metropolis"}):
        # The mesh has an error of its own, which would hide the last digits.
        engine = box.engine(part="far", seed=1, far_sum="direct", **keywords)
        exact, total, row = engine.compute(*box.frame, exact=True).forces, 0.0, [str(keywords)]
        for count in range(1, sized(1001, 11)):
            total += engine.compute(*box.frame).forces - exact
            if count in (1, 10, 100, 1000):
                row.append(f"{rms(np.divide(total, count)):.1e}")
        means.append(row)
    print_table(("error of the mean force (eV/Å) over steps", "1", "10", "100", "1000"), means)


if __name__ == "__main__":
    main()
