"""The module: tensors in, differentiable tensors out."""

import json
from dataclasses import asdict
from typing import Unpack

import torch
from torch import Tensor

from rbsog.hosting import DEFAULTS, Keywords, Settings, StructureSolver, shared_keywords
from rbsog_torch import derivatives  # noqa: F401
from rbsog_torch.inputs import Inputs, read
from rbsog_torch.operators import equilibrium, gradient


class RBSOGModule(torch.nn.Module):
    """Coulomb's energy of point or Gaussian charges, in eV, angstrom and e.

    >>> module = RBSOGModule(tolerance=1e-5)
    >>> energy = module(positions, cell, charges)
    >>> (gradient,) = torch.autograd.grad(energy, positions, create_graph=True)

    The keywords are in docs/reference.md. The methods share these arguments:

    positions
        (n, 3), wrapped or not. The results are on their device.
    cell
        (3, 3) with a vector per row or, with `batch`, (structures, 3, 3). One vector of zeros makes a
        slab. Three, or None, give the plain sum over pairs.
    charges
        (n,), or (n, channels) for several sets that do not interact.
    batch
        (n,): the structure of each atom, counted from 0.
    widths
        The standard deviations of Gaussian charges, one or (n,). Their self-energy is left out.
    """

    _step: Tensor | None

    @shared_keywords()
    def __init__(self, **keywords: Unpack[Keywords[float]]) -> None:
        super().__init__()
        settings = Settings.of(keywords)
        StructureSolver.check(settings)
        self._keywords, sampled = asdict(settings), isinstance(settings.P, int)
        # Exact sums need no seed. Without it, like modules share their engines and compiled graphs.
        self._keywords["seed"] = settings.seed if sampled else 0
        double = {"precision": "double"} if settings.precision == "auto" else {}
        self._for_float32 = json.dumps(self._keywords)
        self._for_float64 = json.dumps(self._keywords | double)
        self._exact = json.dumps(self._keywords | {"P": "all", "precision": "double"})
        self.register_buffer("_step", torch.tensor(0) if sampled else None, persistent=False)

    def forward(
        self,
        positions: Tensor,
        cell: Tensor | None,
        charges: Tensor,
        batch: Tensor | None = None,
        widths: Tensor | float | None = None,
    ) -> Tensor:
        """The energy, of shape (structures, channels) less the axes that were not given."""
        inputs = read(positions, cell, "charges", charges, batch, widths)
        energies = inputs.restore(self._evaluate(inputs)[0])
        return energies if inputs.batched else energies[0]

    def potentials(
        self,
        positions: Tensor,
        cell: Tensor | None,
        charges: Tensor,
        batch: Tensor | None = None,
        widths: Tensor | float | None = None,
    ) -> Tensor:
        """dE/dq in volts, of the charges' shape. The energy is half of q . potentials."""
        inputs = read(positions, cell, "charges", charges, batch, widths)
        return inputs.restore(self._evaluate(inputs)[3])

    def equilibrate(
        self,
        positions: Tensor,
        cell: Tensor | None,
        electronegativity: Tensor,
        hardness: Tensor | float,
        total_charge: Tensor | float = 0,
        batch: Tensor | None = None,
        widths: Tensor | float | None = None,
    ) -> Tensor:
        """The charges that minimise electronegativity . q + hardness . q^2 / 2 + E.

        They have the shape of `electronegativity`. `hardness` is one number or one for each atom, and
        `total_charge` one or one for each structure. The sum is exact, whatever P is. It is a
        ValueError if there is no minimum, and a RuntimeError if the iterations do not reach it.
        """
        inputs = read(positions, cell, "electronegativity", electronegativity, batch, widths)
        hardness = inputs.spread("hardness", hardness, positions.shape[0])
        totals = inputs.spread("total_charge", total_charge, inputs.structures[1].shape[0])
        charges, _ = equilibrium(*inputs.structures, self._exact, inputs.values, hardness, totals)
        return inputs.restore(charges)

    def extra_repr(self) -> str:
        usual = {**DEFAULTS, "seed": 0 if self._step is None else None}
        chosen = (
            f"{name}={value!r}" for name, value in self._keywords.items() if value != usual[name]
        )
        return ", ".join(chosen)

    def _evaluate(self, inputs: Inputs) -> tuple[Tensor, ...]:
        settings = self._for_float64 if inputs.dtype == torch.float64 else self._for_float32
        step = None
        if self._step is not None:
            step = self._step.to("cpu", copy=True)
            self._step += 1
        return gradient(*inputs.structures, settings, step, inputs.values)
