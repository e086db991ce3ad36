"""The operators' derivatives. Importing this module registers them.

Each is written with the operators themselves, so that it can be differentiated in turn. Only
`curvature` ends the chain. E = q . A q / 2, where A depends on the positions and the cell.
"""

from typing import Any, NoReturn

import torch
from torch import Tensor

from rbsog_torch.operators import curvature, equilibrium, gradient

Gradients = tuple[Tensor | None, ...]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.set_materialize_grads(False)
    ctx.settings = inputs[4]
    ctx.save_for_backward(*inputs[:4], *inputs[5:], *output)


def _through_gradient(ctx: Any, weights: Tensor | None, *along: Tensor | None) -> Gradients:
    *structures, step, charges, _, by_positions, by_cells, by_charges = ctx.saved_tensors
    system = *structures, ctx.settings, step
    terms: list[tuple[Tensor, ...]] = []
    if weights is not None:  # of the energies, whose derivatives came with them
        each = weights.index_select(1, structures[2])
        terms.append(
            (each[..., None] * by_positions, weights[..., None, None] * by_cells, each * by_charges)
        )
    if along[0] is not None or along[1] is not None:
        directions = map(_or_zeros, along, (by_positions, by_cells, by_charges))
        terms.append(curvature(*system, charges, *directions))
    elif along[2] is not None:
        terms.append(_polarise(system, charges, along[2]))
    if not terms:
        return (None,) * 7
    positions, cells, charges = (sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
    return _all_channels(positions), _all_channels(cells), None, None, None, None, charges


def _through_equilibrium(
    ctx: Any, by_charges: Tensor | None, by_levels: Tensor | None
) -> Gradients:
    """(A + hardness) q + chi = level, at a fixed total, is symmetric. So it is its own adjoint."""
    *structures, _, hardness, _, charges, levels = ctx.saved_tensors
    drive, totals = _or_zeros(by_charges, charges), _or_zeros(by_levels, levels)
    adjoint, level = equilibrium(*structures, ctx.settings, drive, hardness, totals)
    positions = cells = None
    if any(ctx.needs_input_grad[:2]):
        by_channel = _polarise((*structures, ctx.settings, None), charges, adjoint)
        positions, cells = map(_all_channels, by_channel[:2])
    return positions, cells, None, None, None, adjoint, adjoint * charges, level


def _through_curvature(ctx: Any, *along: Tensor) -> NoReturn:
    raise NotImplementedError(
        "rbsog has no third derivatives: forces and stress can be differentiated once. For a product "
        "with the Hessian use torch.autograd.functional.vhp, which equals hvp and needs none."
    )


def _polarise(system: tuple[Any, ...], charges: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    """The derivatives of other . A q. The energy is quadratic in q, so this difference is exact.

    `other` is scaled to charges of about one in each structure, lest rounding swamp it.
    """
    _, cells, owners, *_ = system
    sizes = other.new_zeros(other.shape[0], cells.shape[0])
    sizes = sizes.scatter_reduce(1, owners.expand_as(other), other.detach().abs(), "amax")
    sizes = torch.where(sizes > 0, sizes, 1)
    each = sizes.index_select(1, owners)
    both = torch.cat([charges + other / each, charges - other / each])
    scales = each[..., None], sizes[..., None, None], each
    return tuple(
        torch.sub(*found.unflatten(0, (2, -1))) * (scale / 2)
        for found, scale in zip(gradient(*system, both)[1:], scales, strict=True)
    )


def _all_channels(tensor: Tensor) -> Tensor:
    return tensor.squeeze(0) if tensor.shape[0] == 1 else tensor.sum(0)


def _or_zeros(tensor: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if tensor is None else tensor


gradient.register_autograd(_through_gradient, setup_context=_remember)
equilibrium.register_autograd(_through_equilibrium, setup_context=_remember)
curvature.register_autograd(_through_curvature)
