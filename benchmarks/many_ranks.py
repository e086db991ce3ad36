"""One rank of a large job: its real far-field kernels and bytes, and a model of the whole step.

The rank has 5,000 atoms of water and the default keywords. The other ranks are stand-ins that send
nothing, so the engine plans from structure factors that follow the law measured in a real box.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from mpi4py import MPI
from numpy.typing import DTypeLike

import water
from common import alternate, arguments, print_table, seconds, sized, use_cores
from rbsog.far.batch import sampled
from rbsog.far.direct import DirectSum
from rbsog.far.field import FarField
from rbsog.far.modes import SIGNS, list_modes
from rbsog.geometry.cell import Cell
from rbsog.geometry.frame import Census, Frame
from rbsog.mpi import Domain
from rbsog.near.buffers import OUTER_BUFFER
from rbsog.result import Request
from rbsog.runtime.crew import complete
from rbsog.runtime.memory import Array
from rbsog.runtime.team import Team
from rbsog.settings import Settings
from rbsog.split import base_for, solve_split
from rbsog.sums import Sums

GRIDS = ((3, 3, 2), (3, 3, 3), (4, 4, 4), (6, 6, 6), (9, 9, 9), (13, 13, 12))  # of ranks
ATOMS, STEPS, ROUNDS = sized((5001, 25, 9), (water.SMALLEST, 1, 1))
COULOMB_CUTOFF = 7.0  # as the engine chooses for water
LATENCY, BANDWIDTH = 2e-6, 5e9  # assumed for the model: seconds per message, bytes per second


class OneOfMany(Team):
    """Rank 0 of a grid of ranks on several machines. It counts what a step would send."""

    def __init__(self, grid: tuple[int, int, int]) -> None:
        self._grid, self.size, self.machines = grid, math.prod(grid), 2
        self.points = np.zeros(3)  # of the mesh
        self.sent: collections.Counter[str] = collections.Counter()

    def start_sum(
        self, compute: Callable[[], Array], shape: tuple[int, ...], dtype: DTypeLike = float
    ) -> Callable[[], Array]:
        values = compute().astype(dtype)
        self.sent["global"] = max(self.sent["global"], values.nbytes)
        return lambda: values

    def gather(self, values: Array) -> Array:
        places = np.indices(self._grid).reshape(3, -1).T / self._grid
        return values + np.rint(places * self.points).astype(int)[:, None]

    def start_exchange(
        self,
        compute: Callable[[], Array],
        outgoing: dict[int, slice],
        incoming: dict[int, slice],
        received: Array,
    ) -> Callable[[], object]:
        self.sent["direct"] += compute().nbytes
        self.sent["messages"] += len(outgoing)
        return lambda: None

    def swap(self, sent: dict[int, Array], received: dict[int, Array]) -> None:
        self.sent["direct"] += sum(array.nbytes for array in sent.values())
        self.sent["messages"] += len(sent)
        for array in received.values():
            array.fill(0)


def frame_of(box: water.Water, grid: tuple[int, int, int]) -> Frame:
    positions, cell, charges = box.frame
    whole, copies = Cell.of(cell * np.array(grid)[:, None]), math.prod(grid)
    census = Census(copies * box.atoms, 0.0, copies * float(charges @ charges))
    fractional = positions % cell.diagonal() @ whole.inverse
    return Frame(fractional, np.zeros_like(fractional), positions, charges, whole, census, 1)


def squares(families: Array, cell: Cell) -> Array:
    return (((families[:, None] * SIGNS) @ cell.reciprocal) ** 2).sum(axis=-1)


def long_wave_strength() -> float:
    """|rho(k)|^2 / (k^2 sum q^2) in water, which is constant for long waves."""
    frame = frame_of(water.Water.sized(21342), (1, 1, 1))
    modes = list_modes(frame.cell, 0.6)
    rho = complete(DirectSum(np.float64, Team()).structure_factors(frame, modes.families), 1)
    ratios = (abs(rho) ** 2 / squares(modes.families, frame.cell).clip(1e-30))[modes.weights > 0]
    return float(ratios.mean()) / frame.census.square_charge


def far_field(
    box: water.Water, grid: tuple[int, int, int], strength: float
) -> tuple[Callable[[], float], OneOfMany, str]:
    """A task that returns ms per step, the team that counts its bytes, and what was chosen."""
    frame, team, steps = frame_of(box, grid), OneOfMany(grid), itertools.count(1)
    settings = Settings()
    split = solve_split(COULOMB_CUTOFF, base_for(settings.tolerance))
    far = FarField(settings, split, np.float32, team)

    def typical(families: Array) -> Array:
        return np.sqrt(strength * frame.census.square_charge * squares(families, frame.cell))

    with mock.patch.object(sampled, "_measurer", return_value=typical):
        far._find_route(frame)
    summation: Any = far._sampled
    chosen = "exact, whole grid"
    if summation:
        team.points, plan = np.array(summation.mesh.grid), summation.plan
        size = f"P = {plan.batch_size:,}, noise {plan.noise:.3f}" if plan.sampler else "exact"
        chosen = f"R = {summation.radius:.0f} Å, {size}"
        summation.watch.observe = lambda *_: None  # it would see this rank's charges alone

    def run() -> None:
        if summation:
            summation.mesh.forget_atoms()  # as after a migration
        for step in itertools.islice(steps, STEPS):
            team.sent.clear()
            sums, request = Sums(box.atoms), Request(step, False, False, False)
            complete((summation or far).add_to(sums, frame, request), 1)
            sums.assemble(1)

    run()
    return lambda: 1e3 * seconds(run) / STEPS, team, chosen


def near_field(box: water.Water) -> Callable[[], float]:
    """Lists, pairs and the fixed cost of a `Domain` with these atoms and no ghosts."""
    (positions, cell, charges), frames = box.frame, itertools.cycle(box.frames(3 * STEPS))
    model: dict[str, Any] = {"exclusions": box.pairs, "lennard_jones": box.lennard_jones}
    ids = np.arange(box.atoms)
    domain = Domain(
        MPI.COMM_SELF,
        ids,
        positions,
        cell,
        charges,
        **model,
        part="near",
        coulomb_cutoff=COULOMB_CUTOFF,
    )

    def run() -> None:
        for frame in itertools.islice(frames, 3 * STEPS):
            domain.positions = frame[domain.ids]
            domain.compute()

    run()
    return lambda: 1e3 * seconds(run) / (3 * STEPS)


def modelled(near: float, far: float, team: OneOfMany, edge: float) -> float:
    """Milliseconds per step, with no overlap of messages and work, and no imbalance."""
    ghosts = ATOMS * ((1 + 2 * 10 * (1 + OUTER_BUFFER) / edge) ** 3 - 1) / 2
    messages = 3 * 2 * math.log2(team.size) + 2 * 13 + team.sent["messages"]
    size = 2 * team.sent["global"] + team.sent["direct"] + 56 * ghosts
    # A ghost is placed, clustered and searched, which is about a sixth of an owned atom's work.
    return near * (1 + ghosts / ATOMS / 6) + far + 1e3 * (messages * LATENCY + size / BANDWIDTH)


def main() -> None:
    arguments(__doc__).parse_args()
    use_cores(1)
    box, strength = water.Water.of(ATOMS), long_wave_strength()
    jobs = {grid: far_field(box, grid, strength) for grid in sized(GRIDS, GRIDS[1:4:2])}
    tasks: dict[Any, Any] = {grid: job[0] for grid, job in jobs.items()}
    times = alternate(tasks | {"near": near_field(box)}, ROUNDS)
    model = functools.partial(modelled, times["near"], edge=10 * box.edges[0])
    print_table(
        (
            "ranks",
            "atoms",
            "chosen",
            "far field, ms",
            "kB summed over all",
            "kB to single ranks",
            "model: ms per step",
        ),
        (
            [f"{team.size:,}", f"{team.size * ATOMS:,}", chosen, times[grid]]
            + [round(team.sent[kind] / 1000) for kind in ("global", "direct")]
            + [model(times[grid], team)]
            for grid, (_, team, chosen) in jobs.items()
        ),
    )
    print(f"\nLists and pairs of {ATOMS:,} atoms take {times['near']:.2f} ms.")


if __name__ == "__main__":
    main()
