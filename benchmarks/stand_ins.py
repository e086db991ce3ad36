"""One rank of a large job of water, among stand-ins for the others, which send nothing.

The rank runs the engine's own compiled step, on a brick of a real trajectory and its ghosts. So its
work and its bytes are real. The time of its messages, and what migration costs, are a model.
"""

import itertools
import math
import time
from typing import Any, NamedTuple

import numpy as np

import water
from rbsog import SpecialPairs
from rbsog.far.gaussians import coulomb_gaussians
from rbsog.far.mesh.window import grid_for
from rbsog.geometry.cell import Cell
from rbsog.geometry.tracking import Tracker
from rbsog.interactions.short_range import ShortRange
from rbsog.mpi.halo import GhostCopies, MPIHalo
from rbsog.near.layout import Composition
from rbsog.near.local_atoms import LocalAtoms
from rbsog.near.skin import WIDE_SKIN
from rbsog.result import Request
from rbsog.runtime.communicator import Communicator, Exchange, Messages
from rbsog.runtime.memory import Array
from rbsog.runtime.threads import Chunk, Job, task
from rbsog.settings import Settings
from rbsog.split import base_for, solve_split
from rbsog.state import CLOCKS
from rbsog.step.driver import Driver
from rbsog.step.partition import Call, Partition, Reach

LIST_LIFE = 36  # steps: the more atoms a job has, the sooner one of them has used up the skin
# Assumed: seconds for a round of messages and for each message in it, and a rank's bytes per second.
LATENCY, OVERHEAD, BANDWIDTH = 2e-6, 0.5e-6, 5e9
# What a rebuild of real ranks adds: seconds, and small reductions.
MIGRATION = 2e-3
COLLECTIVES = 7
TILT = np.array([[1, 0, 0], [0.3, 1, 0], [0.2, -0.3, 1]])


class Step(NamedTuple):
    """What a rank does in a step, on average over the life of its lists."""

    ranks: int
    milliseconds: float
    far: float  # those of the far field
    summed: int  # bytes in the far field's reduction
    rounds: list[list[int]]  # the bytes of each message

    @property
    def sent(self) -> int:
        return sum(map(sum, self.rounds))

    @property
    def modelled(self) -> float:
        """Milliseconds, with no overlap of messages and work, and no imbalance."""
        direct = sum(LATENCY + OVERHEAD * len(each) + sum(each) / BANDWIDTH for each in self.rounds)
        tree = 2 * math.log2(self.ranks) * LATENCY * (1 + COLLECTIVES / LIST_LIFE)
        return self.milliseconds + 1e3 * (
            direct + tree + 2 * self.summed / BANDWIDTH + MIGRATION / LIST_LIFE
        )


class StandIns(Communicator):
    """The first of a grid of ranks with like domains, whose far field has so many `points`."""

    def __init__(self, grid: Array, points: tuple[int, ...]) -> None:
        self.size, places = int(grid.prod()), np.indices(tuple(grid)).reshape(3, -1).T
        self._origins = np.rint(places / grid * points).astype(int)
        self.ghosts = self.arriving = np.empty((0, 4))  # their coordinates and charges
        self.reductions: list[Array] = []  # their lengths, as the last step left them
        self.rounds: list[tuple[Array, list[int]]] = []  # whether each has run, and its bytes

    def gather(self, values: Array) -> Array:
        """Only patches are gathered: their origins and extents."""
        return values + np.stack([self._origins, 0 * self._origins], axis=1)

    def swap(self, ranks: Array, rows: Array, partners: Any) -> tuple[Array, Array]:
        return ranks, rows

    def summing(self, values: Array, count: Array | None = None) -> list[Job]:
        self.reductions.append(np.array([len(values)]) if count is None else count)
        return []

    def exchanging(self, sent: Messages, received: Messages) -> Exchange:
        if received.buffer.shape == self.ghosts.shape:
            self.arriving = received.buffer
            self.arriving[:] = self.ghosts
        has_run = np.zeros(1, bool)
        self.rounds.append((has_run, [sent.buffer[rows].nbytes for rows in sent.rows.values()]))
        return Exchange([_raise_flag(has_run)], [])


@task
def _raise_flag(chunk: Chunk, flag: Array) -> None:
    flag[0] = True


class Brick(Partition):
    """The atoms within these `edges` in endless water, and as ghosts those ahead of them."""

    keeps_forces = True

    def __init__(
        self, box: water.Water, first: Array, edges: Array, reach: Reach, comm: Any
    ) -> None:
        self._terms, self._comm, period = box.lennard_jones, comm, 10 * box.edges
        images = np.array(list(itertools.product(range(-1, 2), repeat=3)))[:, None]
        shifts = ((images - np.floor(first / period)) * period).reshape(-1, 3)
        atoms = np.arange(len(shifts)) % box.atoms
        points = first[atoms] + shifts
        domains = points // edges
        gaps = np.linalg.norm(np.maximum(np.maximum(-points, points - edges), 0), axis=1)
        near = gaps < np.where(atoms % 3, reach.coulomb, reach.longest)
        owned = np.flatnonzero(gaps == 0)
        ghosts = np.flatnonzero(near & (domains @ [1e4, 100, 1] > 0))
        self.given_atoms, self._rows = len(owned), np.append(owned, ghosts)
        self._senders = np.sort(np.unique(domains[ghosts], axis=0, return_inverse=True)[1].ravel())
        self.atoms, self.shifts = atoms[self._rows], shifts[self._rows]
        places = np.full(len(points), -1)
        places[self._rows] = np.arange(len(self._rows))
        partners = places[owned - owned % 3 + (owned + 1) % 3]
        self._pairs = SpecialPairs(np.column_stack([places[owned], partners])[partners >= 0])

    def composition(self, atoms: int) -> Composition:
        return Composition(3, 3, 1)

    def rebuild(
        self, call: Call, tracker: Tracker, reach: Reach
    ) -> tuple[Call, Tracker, LocalAtoms]:
        rows, owned, ghosts = self._rows, self.given_atoms, len(self._rows) - self.given_atoms
        short_range = ShortRange(self._terms).take(self.atoms)
        table = self._pairs.table(short_range.lennard_jones)
        copies = GhostCopies(
            np.arange(ghosts) % owned, self._senders, np.zeros((ghosts, 3)), ghosts
        )
        halo = MPIHalo(self._comm, copies, np.empty((owned, 0)), None)
        listed = table.pairs, None, table
        local = LocalAtoms(
            rows, owned, len(rows), np.zeros(3, bool), short_range, None, *listed, halo
        )
        return call, tracker, local


class OneRank:
    """Of a cubic job with so many `atoms` on a `grid` of ranks. The cell may be `tilted`. Under a
    `barostat` it changes in every step, and the virial is wanted."""

    def __init__(
        self,
        box: water.Water,
        frames: list[Array],
        atoms: int,
        grid: tuple[int, int, int],
        barostat: bool = False,
        tilted: bool = False,
        P: int | str = "auto",
    ) -> None:
        self._frames = frames[:LIST_LIFE]
        self._barostat = barostat
        self._shear = TILT if tilted else np.eye(3)
        edge = (atoms / box.atoms * np.prod(10 * box.edges)) ** (1 / 3)
        cutoff = 7.0 if P == "auto" else 10.0
        self._cell, skin = edge * self._shear, 10 * WIDE_SKIN
        gaussians = coulomb_gaussians(solve_split(cutoff, base_for(1e-4)), 1e-4)
        self._comm = StandIns(np.array(grid), grid_for(Cell.of(self._cell), gaussians.reach))
        self._brick = Brick(
            box, frames[0], edge / np.array(grid), Reach(cutoff + skin, 10 + skin), self._comm
        )
        settings = Settings(P=P, noise=1e9, far_sum="mesh", coulomb_cutoff=cutoff, threads=1)
        self._driver = Driver(settings, self._comm, in_lockstep=True)
        self._driver.state["wants_totals"], self._charges = barostat, box.charges[self._brick.atoms]
        self._driver.take(self._brick)
        self()  # after which the engine knows that it follows a trajectory

    def __call__(self) -> Step:
        """Run from one rebuild to the next."""
        comm, clocks = self._comm, self._driver.state["nanoseconds"]
        self._driver.take(self._brick, exchanged=True)
        before = clocks.copy()
        for has_run, _ in comm.rounds:
            has_run[0] = False
        seconds = sum(map(self._step, self._frames)) / len(self._frames)
        far = 1e-6 * (clocks - before)[CLOCKS.index("far")] / len(self._frames)
        summed = 8 * int(comm.reductions[0][0])
        rounds = [sizes for has_run, sizes in comm.rounds if has_run[0] and sizes]
        return Step(comm.size, 1e3 * seconds, far, summed, rounds)

    def _step(self, frame: Array) -> float:
        driver, brick, comm, owned = self._driver, self._brick, self._comm, self._brick.given_atoms
        strain = 1 + 1e-4 * self._barostat * math.sin(driver.next_step)
        positions = (frame[brick.atoms] + brick.shifts) @ self._shear * strain
        cell, request = Cell.of(self._cell * strain), Request(driver.next_step, False, False, False)
        comm.ghosts = np.column_stack([positions @ cell.inverse, self._charges])[owned:]
        if comm.arriving.shape == comm.ghosts.shape:
            comm.arriving[:] = comm.ghosts
        call = Call(positions[:owned], cell, self._charges[:owned], request)
        start = time.perf_counter()
        driver.compute(lambda: call, call.positions, cell.given, call.charges, None, request[1:])
        return time.perf_counter() - start
