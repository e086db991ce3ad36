"""P=500 with batch_cutoff="auto" in water, up to a million atoms: noise, mean force and heating."""

import functools
from typing import Any

import paths  # noqa: F401

# isort: split
import water
from common import arguments, print_table, remembered, rms, sized
from drift import drift
from rbsog_openmm import replace_pme

KEYWORDS: dict[str, Any] = {"P": 500, "batch_cutoff": "auto", "seed": 1, "threads": 1}


def noise(atoms: int) -> list[Any]:
    """Against the default's sum on the whole grid."""
    box = water.Water.sized(atoms)
    frame, engine = box.frame, box.engine(part="far", coulomb_cutoff=7, **KEYWORDS)
    exact = box.engine(part="far", coulomb_cutoff=7, threads=1).compute(*frame).forces
    total, squares, means = 0 * exact, 0.0, []
    for count in range(1, sized(301, 11)):
        error = engine.compute(*frame).forces - exact
        total, squares = total + error, squares + rms(error) ** 2
        if count in (10, 100, 300):
            means.append(f"{rms(total / count):.1e}")
    summary = engine.summary()
    return [f"{box.atoms:,}", summary.batch_cutoff, f"{(squares / count) ** 0.5:.4f}", *means]


def heating(atoms: int) -> list[float]:
    box = water.Water.sized(atoms)
    noisy, exact = replace_pme(box.system(), **KEYWORDS), replace_pme(box.system(), threads=1)
    return [3 * x / atoms for x in drift(noisy, box, water.TIMESTEP, sized(4.0, 0.04), exact)]


def main() -> None:
    arguments(__doc__).parse_args()
    sizes = 21342, *sized([72981, *water.TILINGS], [])
    print_table(
        ("atoms", "R (Å)", "noise (eV/Å)", "error of the mean of 10", "100", "300"),
        [remembered(f"quiet/noise-{n}", functools.partial(noise, n)) for n in sizes],
    )
    slope, error = remembered("quiet/heating", functools.partial(heating, 72981))
    print(f"\n72,981 atoms gain {slope:.4f} ± {error:.4f} kJ/mol per molecule per ps.")


if __name__ == "__main__":
    main()
