"""The operators with their derivatives.

Each derivative is written with the operators themselves, so that it can be differentiated in turn, and
only `curvature` ends the chain. E = m . A m / 2, where the m are the moments and A depends on the
positions, the cell and the widths.

No formula differentiates through a saved output. Tracing a backward pass detaches those, and the traced
forces would silently lose their share of a training gradient. So an output is only ever handed on as a
`known` constant, to an operator that takes the inputs again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from rbsog_torch import operators

Gradients = tuple[Tensor | None, ...]
Operator = Callable[..., tuple[Tensor, ...]]

UNKNOWN = None, None, None, None  # in place of a known gradient


class Problem(NamedTuple):
    """The arguments with which `energies`, `gradient` and `curvature` begin."""

    positions: Tensor
    cells: Tensor
    widths: Tensor | None
    moments: Tensor
    owners: Tensor
    settings: str
    step: Tensor | None
    by_widths: bool


def _differentiable(
    operator: Any, remember: Callable[..., None], backward: Callable[..., Gradients]
) -> Operator:
    """Register an operator's derivative, and return a function that `torch.func` can transform too.

    A custom operator cannot be, and a `torch.autograd.Function` cannot be exported, so it takes both.
    """

    def padded(ctx: Any, *along: Tensor | None) -> Gradients:
        found, count = backward(ctx, *along), len(ctx.needs_input_grad)
        wanted = zip(found, ctx.needs_input_grad, strict=False)
        return (*(each if needed else None for each, needed in wanted), *[None] * count)[:count]

    operator.register_autograd(padded, setup_context=remember)
    operator.register_vmap(functools.partial(_one_by_one, operator))
    methods = {"forward": _forward_of(operator), "setup_context": remember, "backward": padded}
    methods["vmap"] = lambda *arguments: _one_by_one(call, *arguments)
    methods["jvp"] = refuse_forward_mode
    members = {name: staticmethod(each) for name, each in methods.items()}
    function: Any = type("RBSOG", (torch.autograd.Function,), members)

    def call(*arguments: Any) -> tuple[Tensor, ...]:
        transformed = torch._C._are_functorch_transforms_active()
        return (function.apply if transformed else operator)(*arguments)

    return call


def _forward_of(operator: Operator) -> Operator:
    return lambda *arguments: operator(*arguments)


def _one_by_one(
    operator: Operator, info: Any, axes: tuple[int | None, ...], *arguments: Any
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The rule for `torch.vmap`."""
    pairs = list(zip(arguments, axes, strict=True))
    found = [
        operator(*(each if axis is None else each.select(axis, n) for each, axis in pairs))
        for n in range(info.batch_size)
    ]
    return tuple(map(torch.stack, zip(*found, strict=True))), (0,) * len(found[0])


def refuse_forward_mode(*_: Any) -> NoReturn:
    raise NotImplementedError(
        "rbsog has no forward-mode derivatives. Use backward(), torch.autograd.grad, or "
        "torch.func.grad and jacrev."
    )


def _remember(ctx: Any, inputs: tuple[Any, ...], *others: Tensor | None) -> None:
    ctx.set_materialize_grads(False)
    problem = Problem(*inputs[:8])
    ctx.settings, ctx.by_widths = problem.settings, problem.by_widths
    ctx.save_for_backward(*problem[:5], problem.step, *others)


def _recall(ctx: Any) -> tuple[Problem, tuple[Tensor, ...]]:
    """A graph that was traced with fixed widths may still be asked for the derivative by them."""
    saved, by_widths = ctx.saved_tensors, ctx.by_widths or ctx.needs_input_grad[2]
    return Problem._make((*saved[:5], ctx.settings, saved[5], by_widths)), saved[6:]


def _remember_energies(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.mark_non_differentiable(*output[1:])
    _remember(ctx, inputs, *output[1:])


def _through_energies(ctx: Any, weights: Tensor | None, *_: Tensor | None) -> Gradients:
    if weights is None:
        return ()
    problem, known = _recall(ctx)
    return gradient(*problem, weights, *(known if problem.by_widths == ctx.by_widths else UNKNOWN))


def _remember_gradient(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    _remember(ctx, inputs, inputs[8], *(output if operators.is_single(inputs[5]) else UNKNOWN))


def _through_gradient(ctx: Any, *along: Tensor | None) -> Gradients:
    problem, (weights, *known) = _recall(ctx)
    if any(each is not None for each in along[:3]):
        likes = problem.positions, problem.cells, problem.positions[:, 0], problem.moments
        usable = problem.by_widths == ctx.by_widths and not ctx.needs_input_grad[8]
        direction = map(_or_zeros, along, likes)
        by_weights, *changes = curvature(
            *problem, weights, *direction, *(known if usable else UNKNOWN)
        )
        return *changes, None, None, None, None, by_weights
    if along[3] is None:
        return ()
    found = _polarise(problem, weights, along[3])
    if not ctx.needs_input_grad[8]:
        return found
    potentials = gradient(*problem, torch.ones_like(weights), *UNKNOWN)[3]
    products = (along[3] * potentials).sum(2)
    by_weights = torch.zeros_like(weights).index_add(1, problem.owners, products)
    return *found, None, None, None, None, by_weights


def _remember_equilibrium(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.set_materialize_grads(False)
    ctx.settings = inputs[4]
    ctx.save_for_backward(*inputs[:4], *inputs[5:8], *output)


def _through_equilibrium(
    ctx: Any, by_charges: Tensor | None, by_levels: Tensor | None
) -> Gradients:
    """(A + hardness) q + chi = level, at a fixed total, is symmetric. So it is its own adjoint."""
    positions, cells, owners, widths, chi, hardness, totals, *known = ctx.saved_tensors
    solve = functools.partial(equilibrium, positions, cells, owners, widths, ctx.settings)
    charges, levels = solve(chi, hardness, totals, *known)
    drive, by_levels = _or_zeros(by_charges, charges), _or_zeros(by_levels, levels)
    adjoint, level = solve(drive, hardness, by_levels, None, None)
    found: Gradients = UNKNOWN
    if any(ctx.needs_input_grad[:4]):
        rest = owners, ctx.settings, None, ctx.needs_input_grad[3]
        problem = Problem(positions, cells, widths, charges[..., None], *rest)
        found = _polarise(problem, torch.ones_like(totals), adjoint.unsqueeze(2))
    return found[0], found[1], None, found[2], None, adjoint, adjoint * charges, level


def _through_curvature(ctx: Any, *along: Tensor | None) -> NoReturn:
    raise NotImplementedError(
        "rbsog has no third derivatives: forces and stress can be differentiated once. For a product "
        "with the Hessian use torch.autograd.functional.vhp, which equals hvp and needs none."
    )


def _polarise(problem: Problem, weights: Tensor, other: Tensor) -> tuple[Tensor, ...]:
    """The gradient of other . A m, with `weights`. The energy is quadratic, so a difference is exact.

    `other` is scaled to moments of about one in each structure, lest rounding swamp it. The scale's
    exponent is an integer, and so has no derivative.
    """
    largest, owners = other.abs().amax(2), problem.owners.expand(other.shape[:2])
    sizes = torch.zeros_like(weights).scatter_reduce(1, owners, largest, "amax")
    sizes = torch.exp2(torch.log2(sizes + (sizes == 0)).long().double())
    move = other / sizes.index_select(1, problem.owners).unsqueeze(2)
    ahead, behind = (
        gradient(*problem._replace(moments=end), weights * sizes / 2, *UNKNOWN)
        for end in (problem.moments + move, problem.moments - move)
    )
    return tuple(map(torch.sub, ahead, behind))


def _or_zeros(tensor: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if tensor is None else tensor


energies = _differentiable(operators.energies, _remember_energies, _through_energies)
gradient = _differentiable(operators.weighted_gradient, _remember_gradient, _through_gradient)
curvature = _differentiable(
    operators.weighted_curvature, lambda ctx, inputs, output: None, _through_curvature
)
equilibrium = _differentiable(operators.equilibrium, _remember_equilibrium, _through_equilibrium)
