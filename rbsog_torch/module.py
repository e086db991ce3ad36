"""The module: tensors in, differentiable tensors out."""

import json
from dataclasses import asdict
from typing import Unpack

import torch
from torch import Tensor

from rbsog.hosting import Keywords, Settings, StructureSolver, shared_keywords
from rbsog_torch import calls


class RBSOGModule(torch.nn.Module):
    """Coulomb's energy of point or Gaussian charges and dipoles, in eV, angstrom and e.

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
        The standard deviations of Gaussian charges and dipoles, one or (n,).
    dipoles
        (n, 3) or (n, channels, 3), in e angstrom: a vector for each charge.

    An atom's energy in its own field is left out.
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
        dipoles: Tensor | None = None,
    ) -> Tensor:
        """The energy, of shape (structures, channels) less the axes that were not given."""
        return self._evaluate("energy", positions, cell, charges, batch, widths, dipoles)

    @torch.jit.export
    def potentials(
        self,
        positions: Tensor,
        cell: Tensor | None,
        charges: Tensor,
        batch: Tensor | None = None,
        widths: Tensor | float | None = None,
        dipoles: Tensor | None = None,
    ) -> Tensor:
        """dE/dq in volts, of the charges' shape. Without dipoles, E is half of q . potentials."""
        return self._evaluate("potentials", positions, cell, charges, batch, widths, dipoles)

    @torch.jit.export
    def fields(
        self,
        positions: Tensor,
        cell: Tensor | None,
        charges: Tensor,
        batch: Tensor | None = None,
        widths: Tensor | float | None = None,
        dipoles: Tensor | None = None,
    ) -> Tensor:
        """The electric field at the atoms, -dE/d(dipoles) in V/A: a vector for each charge."""
        return self._evaluate("fields", positions, cell, charges, batch, widths, dipoles)

    @torch.jit.export
    def equilibrate(
        self,
        positions: Tensor,
        cell: Tensor | None,
        electronegativity: Tensor,
        hardness: Tensor | float,
        total_charge: Tensor | float = 0.0,
        batch: Tensor | None = None,
        widths: Tensor | float | None = None,
    ) -> Tensor:
        """The charges that minimise electronegativity . q + hardness . q^2 / 2 + E.

        They have the shape of `electronegativity`. `hardness` is one number or one for each atom, and
        `total_charge` one or one for each structure. The sum is exact, whatever P is. It is a
        ValueError if there is no minimum, and a RuntimeError if the iterations do not reach it.
        """
        if torch.jit.is_scripting():
            given = _as_tensor(hardness), _as_tensor(total_charge), batch, _optional_tensor(widths)
            return torch.ops.rbsog.equilibrate(
                self._exact, positions, cell, electronegativity, *given
            )
        else:
            problem = electronegativity, hardness, total_charge
            return calls.equilibrate(self._exact, positions, cell, *problem, batch, widths)

    def extra_repr(self) -> str:
        usual = {**Settings.defaults(), "seed": 0 if self._step is None else None}
        chosen = (
            f"{name}={value!r}" for name, value in self._keywords.items() if value != usual[name]
        )
        return ", ".join(chosen)

    def _evaluate(
        self,
        result: str,
        positions: Tensor,
        cell: Tensor | None,
        charges: Tensor,
        batch: Tensor | None,
        widths: Tensor | float | None,
        dipoles: Tensor | None,
    ) -> Tensor:
        """TorchScript cannot compile `calls`, and so reaches it as an operator."""
        state = self._for_float32, self._for_float64, self._step
        if torch.jit.is_scripting():
            given = positions, cell, charges, batch, _optional_tensor(widths), dipoles
            return torch.ops.rbsog.evaluate(result, *state, *given)
        else:
            return calls.evaluate(result, *state, positions, cell, charges, batch, widths, dipoles)


def _as_tensor(value: Tensor | float) -> Tensor:
    return value if isinstance(value, Tensor) else torch.full((), value, dtype=torch.float64)


def _optional_tensor(value: Tensor | float | None) -> Tensor | None:
    if isinstance(value, float):
        return _as_tensor(value)
    if isinstance(value, Tensor):
        return value
    return None
