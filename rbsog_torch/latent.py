"""The long-range term of latent Ewald models, in place of the `les` package's dense sum.

The method is B. Cheng's latent Ewald summation. This module follows the interface of `les`.
"""

import inspect
import math
from typing import Any, Unpack

import torch
from torch import Tensor

from rbsog.hosting import COULOMB, Keywords, checks, shared_keywords
from rbsog_torch.module import RBSOGModule

_FLAT = 1e-6  # cubic angstrom: `les` takes a cell with a smaller determinant for none
_SETTINGS = "sigma", "norm_factor", "remove_self_interaction"


class LatentEwald(torch.nn.Module):
    """Stands in for a `les.module.Ewald`, with its settings, its arguments and its results.

    >>> model.les.ewald = LatentEwald(model.les.ewald)

    The keywords are those of `RBSOGModule`. The sum converges to their `tolerance`, where the original
    stops at the wavelength `dl`.
    """

    @shared_keywords()
    def __init__(self, ewald: Any, **keywords: Unpack[Keywords[float]]) -> None:
        super().__init__()
        if missing := [name for name in _SETTINGS if not hasattr(ewald, name)]:
            raise TypeError(
                f"LatentEwald takes the Ewald module of a latent Ewald model, such as model.les.ewald, "
                f"but this {type(ewald).__name__} has no {missing[0]}"
            )
        if getattr(ewald, "exponent", 1) != 1:
            raise NotImplementedError(
                f"LatentEwald sums 1/r, and this module has exponent={ewald.exponent}. Keep it."
            )
        if hasattr(ewald, "forward") and "alpha" not in inspect.signature(ewald.forward).parameters:
            raise NotImplementedError(
                "LatentEwald returns the induced charges and dipoles with the energy, and this module "
                "is of a version of `les` that has none. Upgrade `les`, and load the model again."
            )
        self.sigma = checks.positive("sigma", ewald.sigma)
        self.norm_factor = checks.positive("norm_factor", ewald.norm_factor)
        self.remove_self_interaction = bool(ewald.remove_self_interaction)
        self.coulomb = RBSOGModule(**keywords)
        self._width, self._flat = self.sigma / math.sqrt(2), _FLAT
        self._scale = self.norm_factor / (2 * math.pi * COULOMB)
        # The potential of a unit charge at its own centre. Its dipole's field follows from that.
        own = 2 * self.norm_factor / (self.sigma * (2 * math.pi) ** 1.5)
        self._own = 0.0 if self.remove_self_interaction else own

    def forward(
        self,
        q: Tensor,
        r: Tensor,
        cell: Tensor | None,
        batch: Tensor | None = None,
        u: Tensor | None = None,
        quad: Tensor | None = None,
        kappa: Tensor | None = None,
        alpha: Tensor | None = None,
        e_ext: Tensor | None = None,
        compute_field: bool = False,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The energy of each structure that has atoms, and the induced charges and dipoles.

        q, u
            The charges, (n,) or (n, channels), and the dipoles, (n, 3) or (n, channels, 3).
        r, cell, batch
            The (n, 3) positions, the (structures, 3, 3) cells, and each atom's structure.
        kappa
            (n,) or (n, channels): a potential phi induces the charge -kappa phi.
        alpha, e_ext
            Polarisabilities, shaped as `kappa` or with two more axes of 3. A field E induces the
            dipole (E + e_ext) alpha. Induced moments feel the given ones, and not each other.
        compute_field
            It changes no result, here or in the original.
        """
        if quad is not None:
            raise NotImplementedError(
                "LatentEwald has no quadrupoles. Keep the model's own Ewald module, or train without."
            )
        if batch is None:
            batch = torch.zeros(r.shape[0], dtype=torch.int64, device=r.device)
        if cell is not None:
            cell = cell.reshape(-1, 3, 3)
            cell = cell * (torch.linalg.det(cell.detach()).abs() >= self._flat)[:, None, None]
        charges = q.unsqueeze(1) if q.dim() == 1 else q
        if u is not None and u.dim() == 2:
            u = u.unsqueeze(1)
        own_field = self._own / (3 * self.sigma**2)
        induced_q = torch.zeros_like(charges)
        induced_u = charges.new_zeros(charges.shape[0], charges.shape[1], 3)

        by_atom = self._own / 2 * charges.square()
        if u is not None:
            by_atom = by_atom + own_field / 2 * u.square().sum(2)
        if kappa is not None:
            phi = self.coulomb.potentials(r, cell, charges, batch, self._width, u)
            phi = self._scale * phi + self._own * charges
            induced_q = -(kappa.unsqueeze(1) if kappa.dim() == 1 else kappa) * phi
            by_atom = by_atom + phi * induced_q / 2
        if alpha is not None:
            field = self._scale * self.coulomb.fields(r, cell, charges, batch, self._width, u)
            if u is not None:
                field = field - own_field * u
            induced_u = _polarised(field if e_ext is None else field + e_ext, alpha)
            by_atom = by_atom - (field * induced_u).sum(2) / 2

        energies = self._scale * self.coulomb(r, cell, charges, batch, self._width, u).sum(1)
        energies = energies.index_add(0, batch, by_atom.sum(1).to(energies.dtype))[
            torch.unique(batch)
        ]
        if q.dim() == 1:
            return energies, induced_q.squeeze(1), induced_u.squeeze(1)
        return energies, induced_q, induced_u

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)}" for name in _SETTINGS)


def _polarised(field: Tensor, alpha: Tensor) -> Tensor:
    """The dipoles that an (n, channels, 3) field induces."""
    if alpha.dim() in (1, 3):
        alpha = alpha.unsqueeze(1)
    if alpha.dim() == 2:
        return field * alpha.unsqueeze(2)
    if alpha.dim() != 4 or alpha.shape[2] != 3 or alpha.shape[3] != 3:
        raise ValueError(
            "alpha must have shape (n,), (n, channels), (n, 3, 3) or (n, channels, 3, 3)"
        )
    return (field.unsqueeze(3) * alpha).sum(2)
