"""RBSOGModule against torch-pme, on one thread and in float32: python benchmarks/torch_speed.py

Every call sees a new configuration of shaken, strained caesium chloride. torch-pme gets its neighbours
from vesin and its parameters from its own tuners, for each of its methods at several cutoffs. The
quickest of those whose forces are within 1% is the peer. The tuning is remembered.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
import torchpme
import vesin
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torchpme import tuning

from common import alternate, arguments, print_table, remembered, seconds
from rbsog_torch import RBSOGModule

# From (structures, atoms, 3) positions, cells and (structures, atoms) charges, the total energy
Solver = Callable[[Tensor, Tensor, Tensor], Tensor]
Sample = tuple[Tensor, Tensor, Tensor]

SIZES = (32, 3), (1, 8), (1, 16)  # structures, and unit cells along an edge
CUTOFFS = 7.0, 9.0, 11.0
ACCURACY = 1e-4  # that the tuners are asked for
TOLERANCES = 2e-4, 1e-4, 1e-5  # ours: the first is nearest to that, and the second is the default
METHODS = {
    "P3M": (tuning.tune_p3m, torchpme.P3MCalculator),
    "PME": (tuning.tune_pme, torchpme.PMECalculator),
    "Ewald": (tuning.tune_ewald, torchpme.EwaldCalculator),
}


def samples(structures: int, edge: int) -> Iterator[Sample]:
    corners = torch.cartesian_prod(*[torch.arange(edge)] * 3)
    sites = torch.cat([corners, corners + 0.5]) / edge
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(len(corners))
    generator = torch.Generator().manual_seed(0)
    while True:
        strains = 0.02 * torch.randn(structures, 3, 3, generator=generator)
        cells = 4.12 * edge * (torch.eye(3) + strains)
        order = torch.randperm(len(sites), generator=generator)
        shaking = 0.3 * torch.randn(structures, len(sites), 3, generator=generator)
        yield sites[order] @ cells + shaking, cells, signs[order].repeat(structures, 1)


def ours(tolerance: float, threads: int = 1) -> Solver:
    module = RBSOGModule(tolerance=tolerance, threads=threads)

    def energy(positions: Tensor, cells: Tensor, charges: Tensor) -> Tensor:
        batch = torch.arange(len(cells)).repeat_interleave(charges.shape[1])
        return module(positions.flatten(0, 1), cells, charges.flatten(), batch).sum()

    return energy


def neighbours(finder: Any, positions: Tensor, cell: Tensor) -> tuple[Tensor, Tensor]:
    points, box = (each.detach().double().numpy() for each in (positions, cell))
    found = finder.compute(points, box, periodic=True, quantities="PS", copy=False)
    pairs, shifts = torch.from_numpy(found[0].astype(np.int64)), torch.from_numpy(found[1]).float()
    first, second = (positions.index_select(0, each) for each in pairs.T)
    return pairs, (second - first + shifts @ cell).norm(dim=1)


def theirs(method: str, cutoff: float, smearing: float, options: dict[str, Any]) -> Solver:
    potential = torchpme.CoulombPotential(smearing, prefactor=torchpme.prefactors.eV_A)
    calculator = METHODS[method][1](potential, **options).float()
    finder = vesin.NeighborList(cutoff=cutoff, full_list=False, n_threads=1)

    def energy(positions: Tensor, cells: Tensor, charges: Tensor) -> Tensor:
        lists = [neighbours(finder, *each) for each in zip(positions, cells, strict=True)]
        inputs = charges[..., None], cells, positions
        if method == "Ewald":  # the one that can take a batch at once
            padded = [pad_sequence(list(each), True, 1) for each in zip(*lists, strict=True)]
            real = torch.arange(padded[1].shape[1]) < torch.tensor([[len(r)] for _, r in lists])
            modes = torchpme.lib.compute_batched_kvectors(options["lr_wavelength"], cells)
            each = torch.vmap(lambda *a: calculator(*a[:5], pair_mask=a[5], kvectors=a[6]))
            potentials = each(*inputs, *padded, real, modes)
        else:
            every = zip(*inputs, *zip(*lists, strict=True), strict=True)
            potentials = torch.stack([calculator(*each) for each in every])
        return (inputs[0] * potentials).sum()

    return energy


def forces(solver: Solver, sample: Sample, training: bool = False) -> Tensor:
    positions = sample[0].detach().requires_grad_()
    return -torch.autograd.grad(solver(positions, *sample[1:]), positions, create_graph=training)[0]


def train(solver: Solver, sample: Sample) -> None:
    """The gradient, by the charges, of a loss on the forces."""
    charges = sample[2].detach().requires_grad_()
    forces(solver, (*sample[:2], charges), training=True).square().mean().backward()


def error_of(solver: Solver, sample: Sample) -> float:
    right = forces(ours(1e-10), (sample[0].double(), sample[1].double(), sample[2].double()))
    return float((forces(solver, sample) - right).norm() / right.norm())


def tune(sample: Sample, cutoffs: tuple[float, ...]) -> tuple[Any, ...]:
    """The arguments of `theirs`."""
    positions, cell, charges = (each[0] for each in sample)
    methods = [name for name in METHODS if name != "Ewald" or len(charges) < 500]
    finest = round(math.log2(cell.norm(dim=1).min()))  # a spacing of about 2 A
    timed = []
    for method, cutoff in itertools.product(methods, cutoffs):
        listed = neighbours(vesin.NeighborList(cutoff=cutoff, full_list=False), positions, cell)
        limits = {} if method == "Ewald" else {"mesh_hi": finest}
        with warnings.catch_warnings(
            action="ignore"
        ):  # that it falls short, which is measured below
            smearing, options, _ = METHODS[method][0](
                charges[:, None], cell, positions, cutoff, *listed, accuracy=ACCURACY, **limits
            )
        chosen = method, cutoff, smearing, options
        solver = theirs(*chosen)
        if error_of(solver, sample) < 0.01:
            timed.append(
                (min(seconds(functools.partial(forces, solver, sample)) for _ in range(5)), chosen)
            )
    return min(timed, key=lambda each: each[0])[1]


def compare(structures: int, edge: int, quick: bool) -> Iterator[list[Any]]:
    stream = samples(structures, edge)
    first = next(stream)
    cutoffs = CUTOFFS[1:2] if quick else CUTOFFS
    chosen = remembered(f"torch-pme-{structures}-{edge}", lambda: tune(first, cutoffs))
    solvers = {"torch-pme {} at {:g} Å".format(*chosen): theirs(*chosen)}
    solvers |= {f"rbsog at {tolerance:.0e}": ours(tolerance) for tolerance in TOLERANCES}

    def timed(work: Callable[[Solver, Sample], Any], solver: Solver) -> float:
        """The mean over a few calls in a row, as a loop over data makes them."""
        fresh = list(itertools.islice(stream, 1 if quick else max(3, 10_000 // first[2].numel())))
        return seconds(lambda: [work(solver, each) for each in fresh]) / len(fresh)

    tasks = {
        (name, work): functools.partial(timed, work, solver)
        for work in (forces, train)
        for name, solver in solvers.items()
    }
    times, peer = alternate(tasks, rounds=1 if quick else 5), next(iter(solvers))
    for name, solver in solvers.items():
        row: list[Any] = [f"{structures} x {2 * edge**3}", name, f"{error_of(solver, first):.1e}"]
        for work in (forces, train):
            row += [1e3 * times[name, work], times[peer, work] / times[name, work]]
        yield row


def spread_over_threads(structures: int, edge: int, rounds: int) -> None:
    """A batch's structures are dealt out whole."""
    fresh = list(itertools.islice(samples(structures, edge), 5))

    def timed(threads: int) -> float:
        solver = ours(1e-4, threads)
        return seconds(lambda: [forces(solver, each) for each in fresh]) / len(fresh)

    times = alternate({threads: functools.partial(timed, threads) for threads in (1, 2)}, rounds)
    rows = [[f"{structures} x {2 * edge**3}", n, 1e3 * time] for n, time in times.items()]
    print_table(("atoms", "threads", "forces, ms"), rows)


def main() -> None:
    quick = arguments(__doc__).parse_args().quick
    torch.set_num_threads(1)
    header = "atoms", "solver", "force error", "forces, ms", "speed", "training, ms", "speed"
    sizes = [(2, 2)] if quick else SIZES
    print_table(header, [row for size in sizes for row in compare(*size, quick)])
    spread_over_threads(*((2, 2, 1) if quick else (256, 3, 9)))


if __name__ == "__main__":
    main()
