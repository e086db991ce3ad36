"""SPC/E water with OpenMM's PME and with RBSOG: structure, dynamics, fluctuations and density.

The paper's size is `--atoms 72981 --blocks 500`. Run it again to resume; `--only` picks runs by
name, so that several processes can share the work.
"""

import functools
import itertools
import re
import warnings
from typing import Any

import numpy as np
import openmm
from scipy import stats

import paths  # noqa: F401

# isort: split
import water
from blocks import Block, autocorrelation, mean_and_error
from common import RESULTS, arguments, panels, print_table, save, sized
from liquid import RADII, analyse, band, diffusion, run_context
from rbsog import NoiseWarning
from rbsog_openmm import replace_pme

STEPS, FRAME_STRIDE, VACF_LAGS = sized((2000, 50, 100), (10, 2, 3))  # a block is 4 ps
SAMPLE_STRIDE, VELOCITY_STRIDE, HIGHEST_INDEX = 10, 2, 7
GAS_CONSTANT, COULOMB = 0.00831446, 138.935458
SOLVERS: dict[str, dict[str, Any] | None] = {
    "PME": None,
    "default": {},
    **{f"stratified {P}": {"P": P} for P in sized((500, 200, 100), (100,))},
    **{
        f"metropolis {P}": {"P": P, "sampler": "metropolis"} for P in sized((500, 200, 100), (100,))
    },
}
THERMOSTATS = {
    "Nose-Hoover": lambda: openmm.NoseHooverIntegrator(water.TEMPERATURE, 10, water.TIMESTEP),
    "Langevin": water.langevin,
}


def system_for(box: water.Water, solver: str) -> openmm.System:
    keywords = SOLVERS[solver]
    return (
        box.system()
        if keywords is None
        else replace_pme(box.system(), threads=1, seed=1, **keywords)
    )


def charge_fluctuations(box: water.Water, positions: Any) -> Any:
    """4 pi |rho(k)|^2 / (V k^2 kT), which tends to 1 - 1/epsilon, in shells of integer |m|."""
    modes = np.indices((2 * HIGHEST_INDEX + 3,) * 3) - HIGHEST_INDEX - 1
    indices = np.arange(-HIGHEST_INDEX - 1, HIGHEST_INDEX + 2)[:, None]
    x, y, z = np.exp(2j * np.pi * indices * positions.T[:, None] / box.edges[0])
    rho = (x[:, None] * y) @ (box.charges * z).T
    lengths = np.sqrt((modes**2).sum(axis=0))
    scale = COULOMB / (np.pi * box.edges[0] * GAS_CONSTANT * water.TEMPERATURE)
    shells = (np.rint(lengths) == m for m in range(1, HIGHEST_INDEX + 1))
    return [scale * np.mean(abs(rho[shell]) ** 2 / lengths[shell] ** 2) for shell in shells]


def observe(box: water.Water, context: openmm.Context) -> Block:
    frames, velocities, waves, energies, temperatures = [], [], [], [], []
    for step in range(VELOCITY_STRIDE, STEPS + 1, VELOCITY_STRIDE):
        context.getIntegrator().step(VELOCITY_STRIDE)
        state = context.getState(velocities=True, positions=True, energy=step % FRAME_STRIDE == 0)
        velocities.append(state.getVelocities(asNumpy=True)._value[:1500].astype(np.float32))
        if step % SAMPLE_STRIDE == 0:
            waves.append(charge_fluctuations(box, state.getPositions(asNumpy=True)._value))
        if step % FRAME_STRIDE == 0:
            frames.append(state.getPositions(asNumpy=True)._value)
            energies.append(3 * state.getPotentialEnergy()._value / box.atoms)
            temperatures.append(state.getKineticEnergy()._value / (box.atoms * GAS_CONSTANT))
    o, h = (np.flatnonzero(box.charges * sign > 0) for sign in (-1, 1))
    pairs = {"O-O": (o, o), "O-H": (o, h), "H-H": (h[::2], h)}
    vacf = {
        f"VACF of {a}": autocorrelation(np.array(velocities)[:, n::3], VACF_LAGS)
        for n, a in enumerate("OH")
    }
    return analyse(np.array(frames), box.edges[0], pairs, o, 8) | {
        **{name: values / values[0] for name, values in vacf.items()},
        "waves": np.mean(waves, axis=0),
        "energy": energies,
        "temperature": np.mean(temperatures),
    }


def density(box: water.Water, context: openmm.Context) -> Block:
    volumes = []
    for _ in range(STEPS // SAMPLE_STRIDE):
        context.getIntegrator().step(SAMPLE_STRIDE)
        volumes.append(context.getState().getPeriodicBoxVolume()._value)
    return {"density": sum(water.MASSES) * box.atoms / 3 / 602.214 / np.mean(volumes)}


def run(box: water.Water, thermostat: str, solver: str, blocks: int) -> Block:
    """The first block is equilibration, and is dropped."""
    system, pressure = system_for(box, solver), thermostat == "NPT"
    if pressure:
        system.addForce(openmm.MonteCarloBarostat(1, water.TEMPERATURE, 10))
    context = water.start(system, THERMOSTATS["Langevin" if pressure else thermostat](), box)
    block = functools.partial(density if pressure else observe, box, context)
    found = run_context(
        RESULTS / f"water-{box.atoms}" / f"{thermostat} {solver}", 1 + blocks, context, block
    )
    return {name: values[1:] for name, values in found.items()}


def report(thermostat: str, runs: dict[str, Block], edge: float) -> None:
    def deviation(run: Block, name: str) -> str:
        """The largest along the curve, and the standard error there."""
        ours, theirs = run[name], runs["PME"][name]
        gaps = abs(ours.mean(axis=0) - theirs.mean(axis=0))
        error = np.hypot(stats.sem(ours), stats.sem(theirs))[gaps.argmax()]
        return "" if ours is theirs else f"{gaps.max():.3f} ± {error:.3f}"

    header = ("T (K)", "energy", "its spread", "D", "Δg O-O", "ΔVACF H", "longest waves")
    rows = [
        (
            solver,
            mean_and_error(run["temperature"], 1),
            mean_and_error(run["energy"].mean(axis=1), 2),
            f"{run['energy'].std():.2f}",
            mean_and_error(diffusion(run["msd"], FRAME_STRIDE * water.TIMESTEP), 2),
            *(deviation(run, name) for name in ("O-O", "VACF of H")),
            mean_and_error(run["waves"][:, 0], 2),
        )
        for solver, run in runs.items()
    ]
    print_table((thermostat, *header), rows)

    figure, axes = panels(2, 4, width=3.5, height=3.0)
    lags = np.arange(VACF_LAGS) * VELOCITY_STRIDE * water.TIMESTEP
    curves = {
        **{
            pair: ((RADII[1:] + RADII[:-1]) / 2, "r (Å)", f"g(r), {pair}")
            for pair in ("O-O", "O-H", "H-H")
        },
        "msd": (
            np.arange(STEPS // FRAME_STRIDE) * FRAME_STRIDE * water.TIMESTEP,
            "time (ps)",
            "MSD (Å²)",
        ),
        **{name: (lags, "time (ps)", name) for name in ("VACF of O", "VACF of H")},
    }
    k = 2 * np.pi * np.arange(1, HIGHEST_INDEX + 1) / (10 * edge)
    for n, (solver, run) in enumerate(runs.items()):
        style = {"color": f"C{n - 1}" if n else "k", "linestyle": ":" if "metro" in solver else "-"}
        for axis, (name, (x, xlabel, ylabel)) in zip(axes, curves.items(), strict=False):
            band(axis, x, run[name], label=solver, **style)
            axis.set(xlabel=xlabel, ylabel=ylabel)
        band(axes[6], k, run["waves"] / runs["PME"]["waves"].mean(axis=0), **style)
        energies = np.linspace(run["energy"].min() - 0.1, run["energy"].max() + 0.1)
        axes[7].plot(
            energies, stats.gaussian_kde(run["energy"].ravel())(energies), linewidth=1, **style
        )
    axes[2].set_ylim(0, 1.6)  # without the peak of the molecule's own pair
    axes[6].set(xlabel="k (1/Å)", ylabel="|ρ(k)|² relative to PME")  # noqa: RUF001
    axes[7].set(xlabel="energy (kJ/mol per molecule)", ylabel="probability density")
    axes[0].legend(fontsize="x-small", title=thermostat)
    save(figure, f"water-{thermostat.lower()}")


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--atoms", type=int, default=8100)
    parser.add_argument("--blocks", type=int, default=sized(5, 2), help="of 4 ps")
    parser.add_argument("--npt-atoms", type=int, default=2652)
    parser.add_argument("--npt-blocks", type=int, default=sized(24, 6))
    parser.add_argument("--only", default="", help='a regular expression, such as "Langevin PME"')
    options = parser.parse_args()
    warnings.simplefilter("ignore", NoiseWarning)

    results: dict[str, dict[str, Block]] = {name: {} for name in (*THERMOSTATS, "NPT")}
    for thermostat, solver in itertools.product(results, SOLVERS):
        if re.search(options.only, f"{thermostat} {solver}"):
            npt = thermostat == "NPT"
            box = water.Water.sized(options.npt_atoms if npt else options.atoms)
            results[thermostat][solver] = run(
                box, thermostat, solver, options.npt_blocks if npt else options.blocks
            )
    for thermostat in THERMOSTATS:
        if len(results[thermostat]) == len(SOLVERS):
            report(thermostat, results[thermostat], water.Water.sized(options.atoms).edges[0])
    # The volume forgets in a few picoseconds, so the error bars come from blocks of 12.
    densities = {
        s: r["density"][len(r["density"]) % 3 :].reshape(-1, 3) for s, r in results["NPT"].items()
    }
    print_table(
        ("NPT", "density (g/cm³)"),
        ((s, mean_and_error(d.mean(axis=1), 4)) for s, d in densities.items()),
    )


if __name__ == "__main__":
    main()
