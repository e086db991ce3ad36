"""The operators that graphs exported by version 0.1.0 call, in terms of today's.

They give each channel's derivatives apart, with the channels first, and know only charges.
"""

from typing import Any

import torch
from torch import Tensor

from rbsog_torch import derivatives
from rbsog_torch.calls import composite

_SYSTEM = (
    "Tensor positions, Tensor cells, Tensor owners, Tensor? widths, str settings, Tensor? step"
)


@composite(f"gradient({_SYSTEM}, Tensor charges) -> (Tensor, Tensor, Tensor, Tensor)")
def _gradient(*arguments: Any) -> tuple[Tensor, ...]:
    found = []
    for problem in _by_channel(*arguments):
        energies, *known = derivatives.energies(*problem)
        x, cells, _, moments = derivatives.gradient(*problem, torch.ones_like(energies), *known)
        found.append((energies[0], x, cells, moments[0, :, 0]))
    return tuple(map(torch.stack, zip(*found, strict=True)))


@composite(
    f"curvature({_SYSTEM}, Tensor charges, Tensor along_positions, Tensor along_cells, "
    "Tensor along_charges) -> (Tensor, Tensor, Tensor)"
)
def _curvature(*arguments: Any) -> tuple[Tensor, ...]:
    found = []
    for problem, x, cells, q in zip(_by_channel(*arguments[:7]), *arguments[7:], strict=True):
        along = x, cells, torch.zeros_like(q), q[None, :, None], *derivatives.UNKNOWN
        _, x, cells, _, moments = derivatives.curvature(*problem, q.new_ones(1, len(cells)), *along)
        found.append((x, cells, moments[0, :, 0]))
    return tuple(map(torch.stack, zip(*found, strict=True)))


def _by_channel(
    positions: Tensor,
    cells: Tensor,
    owners: Tensor,
    widths: Tensor | None,
    settings: str,
    step: Tensor | None,
    charges: Tensor,
) -> list[derivatives.Problem]:
    rest = owners, settings, step, False
    return [derivatives.Problem(positions, cells, widths, q[None, :, None], *rest) for q in charges]
