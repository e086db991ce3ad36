"""Dipoles, channels and latent Ewald in PyTorch, on one thread: python benchmarks/torch_latent.py

Every call sees a new configuration in float32, at the density of water's atoms. The peer is a dense sum
over waves, written here, with latent Ewald's defaults: sigma = 1 A, and waves of 2 A or longer. Times
are CPU times, and the solvers take turns.
"""

import functools
import itertools
import json
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from common import alternate, arguments, in_subprocess, print_table, sized
from rbsog.units import COULOMB
from rbsog_torch import LatentEwald, RBSOGModule

SPACING, SIGMA, SHORTEST = 2.2, 1.0, 2.0  # angstrom
WIDTH = SIGMA / math.sqrt(2)
LES = SimpleNamespace(sigma=SIGMA, norm_factor=2 * math.pi * COULOMB, remove_self_interaction=True)
# Atoms times modes at once. Whole arrays are slower, and take 1 GB each at 10,000 atoms.
BLOCK = 2**20
MOST_BLOCKS = 100  # that are timed. A longer dense sum's time is scaled up from these.


class Sample(NamedTuple):
    positions: Tensor
    cells: Tensor
    batch: Tensor
    charges: Tensor  # (atoms, channels)
    dipoles: Tensor


Energy = Callable[[Sample], Tensor]


def sample(structures: int, atoms: int, channels: int = 1) -> Sample:
    """Atoms on random sites of a shaken cubic lattice."""
    edge = math.ceil(atoms ** (1 / 3) - 1e-9)
    sites = torch.cartesian_prod(*[torch.arange(float(edge))] * 3)
    length, count = SPACING * atoms ** (1 / 3), structures * atoms
    chosen = torch.cat([sites[torch.randperm(len(sites))[:atoms]] for _ in range(structures)])
    positions = chosen * length / edge + 0.25 * torch.randn(count, 3)
    return Sample(
        positions.requires_grad_(),
        length * torch.eye(3).repeat(structures, 1, 1),
        torch.arange(structures).repeat_interleave(atoms),
        torch.randn(count, channels, requires_grad=True),
        torch.randn(count, channels, 3, requires_grad=True),
    )


def waves(cell: Tensor) -> Tensor:
    """Half of the wavevectors of a cubic cell."""
    most = int(cell[0, 0] / SHORTEST)
    k = torch.cartesian_prod(*[torch.arange(-most, most + 1.0)] * 3) * (2 * math.pi / cell[0, 0])
    k = k[len(k) // 2 + 1 :]
    return k[k.norm(dim=1) <= 2 * math.pi / SHORTEST]


def wave_energy(positions: Tensor, cell: Tensor, charges: Tensor, k: Tensor) -> Tensor:
    k2, phases = k.square().sum(1), positions @ k.T
    power = (charges.T @ phases.cos()).square() + (charges.T @ phases.sin()).square()
    factor = 4 * math.pi * COULOMB / cell[0, 0] ** 3
    return factor * (power * (torch.exp(-k2 * SIGMA**2 / 2) / k2)).sum()


def dense(s: Sample) -> Tensor:
    count = len(s.cells)
    each = zip(s.positions.chunk(count), s.cells, s.charges.chunk(count), strict=True)
    return torch.stack([wave_energy(x, cell, q, waves(cell)) for x, cell, q in each]).sum()


def ours(width: float | None, dipolar: bool = False, **keywords: Any) -> Energy:
    module = RBSOGModule(**keywords)
    return lambda s: module(
        s.positions, s.cells, s.charges, s.batch, width, s.dipoles if dipolar else None
    ).sum()


def one_by_one(energy: Energy) -> Energy:
    """With a call for each channel."""
    return lambda s: sum(energy(s._replace(charges=q)) for q in s.charges.split(1, dim=1))


def latent(dipolar: bool) -> Energy:
    module = LatentEwald(LES)
    return lambda s: module(
        s.charges, s.positions, s.cells, s.batch, s.dipoles if dipolar else None
    )[0]


def forces(energy: Energy, s: Sample, training: bool = False) -> Tensor:
    return -torch.autograd.grad(energy(s), s.positions, create_graph=training)[0]


def train(energy: Energy, s: Sample) -> None:
    forces(energy, s, training=True).square().sum().backward()


def milliseconds(work: Callable[[Sample], Any], shape: tuple[int, ...]) -> float:
    """The mean over a few calls in a row, as a loop over data makes them."""
    fresh = [sample(*shape) for _ in range(sized(1 + 3000 // (shape[0] * shape[1]), 1))]
    start = time.process_time()
    for each in fresh:
        work(each)
    return 1e3 * (time.process_time() - start) / len(fresh)


def compare(
    works: Mapping[Any, Callable[[Sample], Any]], shape: tuple[int, ...]
) -> dict[Any, float]:
    for work in works.values():
        work(sample(*shape))
    tasks = {name: functools.partial(milliseconds, work, shape) for name, work in works.items()}
    return alternate(tasks, sized(5, 1))


def dipole_rows() -> Iterator[list[Any]]:
    shapes = sized([(32, 64), (1, 1000), (1, 10_000), (1, 100_000)], [(2, 8)])
    for shape, width in itertools.product(shapes, (None, WIDTH)):
        row: list[Any] = ["{} x {:,}".format(*shape), "Gaussian" if width else "point"]
        for work in (forces, train):
            times = compare(
                {d: functools.partial(work, ours(width, d)) for d in (False, True)}, shape
            )
            row += [times[False], times[True] / times[False]]
        yield row


def channel_rows() -> Iterator[list[Any]]:
    shared = ours(WIDTH, tolerance=1e-3)
    for shape in sized([(8, 64, 8), (1, 512, 8), (1, 4096, 8)], [(2, 8, 2)]):
        energies = {"dense": dense, "shared": shared, "apart": one_by_one(shared)}
        times = compare({name: functools.partial(train, e) for name, e in energies.items()}, shape)
        speed = times["dense"] / times["shared"]
        yield ["{} x {:,}".format(*shape), times["dense"], times["apart"], times["shared"], speed]


def dense_milliseconds(s: Sample) -> float:
    """Of the forces, block by block."""
    start = time.process_time()
    blocks = waves(s.cells[0]).split(BLOCK // len(s.batch))
    listed = time.process_time()
    for k in blocks[:MOST_BLOCKS]:
        torch.autograd.grad(wave_energy(s.positions, s.cells[0], s.charges, k), s.positions)
    summed = (time.process_time() - listed) * max(1, len(blocks) / MOST_BLOCKS)
    return 1e3 * (listed - start + summed)


def latent_rows() -> Iterator[list[Any]]:
    works = {d: functools.partial(forces, latent(d)) for d in (False, True)}
    for atoms in sized([200, 1000, 3000, 10_000, 30_000, 100_000], [20]):
        times = compare(works, (1, atoms))
        peer = min(dense_milliseconds(sample(1, atoms)) for _ in range(sized(3, 1)))
        memory = in_subprocess(__file__, "--memory", atoms)
        yield [f"{atoms:,}", peer, times[False], peer / times[False], times[True], memory]


def memory_of(atoms: int) -> float:
    """The most megabytes that NumPy's arrays take for the forces of charges and dipoles."""
    energy, s = latent(True), sample(1, atoms)
    forces(ours(WIDTH, True, far_sum="mesh"), sample(1, 8))  # which loads the kernels
    forces(ours(WIDTH, True, far_sum="direct"), sample(1, 8))
    forces(energy, sample(1, 8))
    tracemalloc.start()
    forces(energy, s)
    return tracemalloc.get_traced_memory()[1] / 1e6


TABLES = {
    "dipoles": (
        dipole_rows,
        ("atoms", "kind", "forces, ms", "times with dipoles", "training, ms", "times with dipoles"),
    ),
    "channels": (channel_rows, ("atoms", "dense, ms", "a call each, ms", "one call, ms", "speed")),
    "latent": (latent_rows, ("atoms", "dense, ms", "rbsog, ms", "speed", "with dipoles, ms", "MB")),
}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=TABLES, help="make just this table")
    parser.add_argument("--memory", type=int, metavar="ATOMS", help="print the memory alone, in MB")
    options = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    if options.memory:
        print(json.dumps(memory_of(options.memory)))
        return
    for name in [options.only] if options.only else TABLES:
        rows, header = TABLES[name]
        print_table(header, list(rows()))


if __name__ == "__main__":
    main()
