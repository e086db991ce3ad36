"""Fit a charge model to forces in rock salt, plot its loss, and run it under ASE.

A small network gives each ion an electronegativity from its neighbours, and the charges equilibrate.
The forces to fit are made up: they come from such a model with a formula in the network's place.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.calculator import Calculator
from ase.calculators.mixing import SumCalculator
from ase.md import VelocityVerlet
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from rbsog_ase import RBSOGCalculator
from rbsog_torch import RBSOGModule

CRYSTAL = bulk("NaCl", "rocksalt", a=5.64, cubic=True).repeat(2)
CELL = torch.tensor(CRYSTAL.cell.array)
SIGNS = torch.tensor(np.where(CRYSTAL.symbols == "Na", 1.0, -1.0))
HARDNESS, WIDTH, RANGE = 14.0, 0.6, 4.0  # eV / e^2, and angstrom
REPULSION: dict[str, Any] = {"Na-Cl": {"form": "buckingham", "A": 1400.0, "rho": 0.3, "C": 0.0}}

Electronegativity = Callable[
    [Tensor], Tensor
]  # (frames, atoms), from (frames, atoms, atoms) distances


def fading(distances: Tensor) -> Tensor:
    return (1 - distances / RANGE).clamp(min=0) ** 3


def formula(distances: Tensor) -> Tensor:
    """Ions that are squeezed give some of their charge back."""
    return -SIGNS * (5.0 - 3.0 * fading(distances).sum(-1))


class Network(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.centres = torch.linspace(2.0, 3.5, 4)
        layers = torch.nn.Linear(5, 16), torch.nn.SiLU(), torch.nn.Linear(16, 1)
        self.layers = torch.nn.Sequential(*layers)

    def forward(self, distances: Tensor) -> Tensor:
        shells = torch.exp(-((distances[..., None] - self.centres) ** 2))
        counts = 10 * (shells * fading(distances)[..., None]).sum(-2)
        features = torch.cat([counts, SIGNS.expand(len(counts), -1)[..., None]], -1)
        return -SIGNS * (3.0 + self.layers(features)[..., 0])


class Model:
    def __init__(self, electronegativity: Electronegativity) -> None:
        self.electronegativity, self.coulomb = electronegativity, RBSOGModule()

    def __call__(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The total energy, the forces and the charges of (frames, atoms, 3) positions."""
        frames = frames.detach().requires_grad_()
        apart = frames[:, :, None] - frames[:, None]
        apart = apart - (apart @ CELL.inverse()).round() @ CELL
        distances = (apart.square().sum(-1) + RANGE**2 * torch.eye(len(SIGNS))).sqrt()
        chi = self.electronegativity(distances).flatten()

        positions, cells = frames.flatten(0, 1), CELL.expand(len(frames), 3, 3)
        batch = torch.arange(len(frames)).repeat_interleave(len(SIGNS))
        q = self.coulomb.equilibrate(positions, cells, chi, HARDNESS, batch=batch, widths=WIDTH)
        energy = (
            chi @ q + HARDNESS / 2 * q @ q + self.coulomb(positions, cells, q, batch, WIDTH).sum()
        )
        (gradient,) = torch.autograd.grad(energy, frames, create_graph=True)
        return energy, -gradient, q


class ModelCalculator(Calculator):
    implemented_properties = ("energy", "forces", "charges")

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def calculate(self, atoms: Atoms, *arguments: Any) -> None:
        super().calculate(atoms, *arguments)
        energy, forces, q = (
            each.detach() for each in self.model(torch.tensor(atoms.positions)[None])
        )
        self.results = {"energy": energy.item(), "forces": forces[0].numpy(), "charges": q.numpy()}


def labelled(count: int) -> tuple[Tensor, Tensor]:
    frames = torch.tensor(CRYSTAL.positions) + 0.15 * torch.randn(count, len(CRYSTAL), 3)
    return frames, Model(formula)(frames)[1].detach()


def fit(steps: int) -> tuple[Model, list[float]]:
    network, (frames, forces) = Network(), labelled(64)
    model, losses = Model(network), []
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=0.05, total_steps=steps)
    for _ in trange(steps, desc="fitting", disable=None):
        picked = torch.randint(len(frames), (4,))
        loss = (model(frames[picked])[1] - forces[picked]).square().mean()
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        losses.append(loss.item())
    return model, losses


def plot(losses: list[float], path: str) -> None:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.semilogy(losses)
    axes.set(xlabel="training step", ylabel="mean square force error, (eV/Å)²")
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")


def run_dynamics(model: Model, steps: int) -> None:
    atoms, learned = CRYSTAL.copy(), ModelCalculator(model)
    atoms.rattle(0.1, seed=0)
    repulsion = RBSOGCalculator(
        charges=0, pair_potentials=REPULSION | {"Na-Na": None, "Cl-Cl": None}
    )
    atoms.calc = SumCalculator([learned, repulsion])
    energies = [atoms.get_total_energy() for _ in VelocityVerlet(atoms, 2 * units.fs).irun(steps)]
    sodium = learned.get_charges(atoms)[atoms.symbols == "Na"]
    print(f"after {2 * steps} fs: {atoms.get_temperature():.0f} K")
    print(f"sodium's charge is {sodium.mean():.3f} e, with a spread of {sodium.std():.3f} e")
    print(f"the energy stayed within {1e3 * np.ptp(energies) / len(atoms):.3f} meV per atom")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few steps, to see that it runs")
    parser.add_argument("--plot", default="learned_charges.png", help="where to draw the loss")
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)

    model, losses = fit(10 if options.quick else 200)
    frames, forces = labelled(8)
    error = (model(frames)[1] - forces).square().mean().sqrt()
    size = forces.square().mean().sqrt()
    print(f"on new frames the force error is {error:.4f} eV/A, of {size:.4f} eV/A")
    plot(losses, options.plot)
    run_dynamics(model, 10 if options.quick else 250)


if __name__ == "__main__":
    main()
