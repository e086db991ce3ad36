"""Force noise and heating of SPC/E water against its size and P, for both samplers.

Heating is the drift of the total energy without a thermostat. Run it again to resume.
"""

import functools
import itertools
import warnings
from typing import Any

import numpy as np
import openmm
from scipy import stats
from tqdm import tqdm

import paths  # noqa: F401

# isort: split
import water
from common import arguments, panels, print_table, remembered, rms, save, sized
from rbsog import NoiseWarning
from rbsog_openmm import replace_pme

SAMPLERS, BATCH_SIZES = ("stratified", "metropolis"), sized((100, 200, 500, 1000), (30,))
KELVIN_PER_HEATING = 1 / (6 * 0.00831446)  # at friction 1/ps: heating = 6 k_B friction excess


def measure(atoms: int, sampler: str, P: Any, steps: int) -> dict[str, Any]:
    box, keywords = water.Water.of(atoms), {"P": P, "sampler": sampler, "seed": 1, "threads": 1}
    engine = box.engine(part="far", **keywords)
    exact = engine.compute(*box.frame, exact=True).forces
    errors = np.array([engine.compute(*box.frame).forces - exact for _ in range(50)])

    integrator = openmm.VerletIntegrator(water.TIMESTEP)
    context, energies = water.start(replace_pme(box.system(), **keywords), integrator, box), []
    judge = water.start(replace_pme(box.system(), threads=1), water.langevin(), box)
    for _ in range(11):  # the exact potential energy, so that only real heating shows
        integrator.step(steps // 10)
        state = context.getState(positions=True, energy=True)
        judge.setPositions(state.getPositions(asNumpy=True))
        total = judge.getState(energy=True).getPotentialEnergy() + state.getKineticEnergy()
        energies.append(3 * total._value / atoms)
        if len(energies) > 2 and energies[-1] - energies[0] > 3:  # 30 K hotter: it would run away
            break
    fit = stats.linregress(np.arange(len(energies)) * (steps // 10) * water.TIMESTEP, energies)
    summary = engine.summary()
    found = {
        "noise": rms(errors),
        "estimate": summary.noise,
        "heating": fit.slope,
        "error": fit.stderr,
    }
    return found | {"modes": summary.modes, "P": summary.batch_size or "all"}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument(
        "--atoms", type=int, nargs="+", default=sized([2652, 8100, 21342], [water.SMALLEST])
    )
    parser.add_argument("--steps", type=int, default=sized(1000, 10))
    options = parser.parse_args()
    warnings.simplefilter("ignore", NoiseWarning)

    kinds = itertools.product(SAMPLERS, BATCH_SIZES)
    results = {}
    for atoms, (sampler, P) in tqdm(list(itertools.product(options.atoms, kinds)), disable=None):
        case = atoms, sampler, P, options.steps
        results[case[:3]] = remembered(
            "heating/" + "-".join(map(str, case)), functools.partial(measure, *case)
        )

    print_table(
        ("atoms", "sampler", "P", "noise (eV/Å)", "its estimate", "heating", "excess at 1/ps (K)"),
        (
            [f"{atoms:,} ({r['modes']:,} modes)", sampler, P]
            + [
                f"{r['noise']:.4f}",
                f"{r['estimate']:.4f}",
                f"{r['heating']:.3f} ± {r['error']:.3f}",
            ]
            + [f"{KELVIN_PER_HEATING * r['heating']:.1f}"]
            for (atoms, sampler, P), r in results.items()
        ),
    )
    figure, axes = panels(1, 2, width=5, height=3.6)
    for (n, atoms), sampler in itertools.product(enumerate(options.atoms), SAMPLERS):
        rows = [r for P in BATCH_SIZES if (r := results[atoms, sampler, P])["noise"] > 1e-3]
        sizes, noises, heating, errors = (
            [r[key] for r in rows] for key in ("P", "noise", "heating", "error")
        )
        line = {"color": f"C{n}", "fmt": "o-" if sampler == "stratified" else "s:", "markersize": 4}
        axes[0].errorbar(sizes, noises, label=f"{atoms:,} atoms, {sampler}", **line)
        axes[1].errorbar(noises, heating, errors, **line)
    axes[0].axhline(0.01, color="0.5", linewidth=0.8)
    axes[0].set(xscale="log", yscale="log", xlabel="P", ylabel="RMS force noise (eV/Å)")
    axes[0].set_xticks(BATCH_SIZES, map(str, BATCH_SIZES))
    axes[0].set_xticks([], minor=True)
    axes[1].set(xscale="log", yscale="log", xlabel="RMS force noise (eV/Å)", ylim=(1e-3, None))
    axes[1].set(ylabel="heating (kJ/mol per molecule per ps)")
    axes[1].legend(*axes[0].get_legend_handles_labels(), fontsize="small")
    save(figure, "heating")


if __name__ == "__main__":
    main()
