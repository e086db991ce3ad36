"""What the module's methods do: read the inputs, call an operator, and shape its result.

Both functions are operators too, made of the others, which is how TorchScript reaches them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rbsog_torch.derivatives import UNKNOWN, Problem, energies, equilibrium, gradient
from rbsog_torch.inputs import read
from rbsog_torch.steps import next_step

_library = torch.library.Library("rbsog", "FRAGMENT")


def composite(schema: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register a function of tensors as the operator `rbsog::name`, and leave it as it is."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        _library.impl(_library.define(schema), function, "CompositeImplicitAutograd")
        return function

    return register


@composite(
    "evaluate(str result, str for_float32, str for_float64, Tensor(a!)? counter, Tensor positions, "
    "Tensor? cell, Tensor charges, Tensor? batch, Tensor? widths, Tensor? dipoles) -> Tensor"
)
def evaluate(
    result: str,
    for_float32: str,
    for_float64: str,
    counter: Tensor | None,
    positions: Any,
    cell: Any,
    charges: Any,
    batch: Any,
    widths: Any,
    dipoles: Any,
) -> Tensor:
    """The `result` "energy", "potentials" or "fields", under the settings for the inputs' type.

    With an integer P, the `counter` numbers the random batches.
    """
    inputs = read(positions, cell, "charges", charges, batch, widths)
    if isinstance(dipoles, Tensor):
        inputs = inputs._replace(dtype=torch.promote_types(inputs.dtype, dipoles.dtype))
    moments = inputs.moments(dipoles)
    if result == "fields" and dipoles is None:
        moments = torch.nn.functional.pad(moments, (0, 3))
    positions, cells, owners, widths = inputs.structures
    settings = for_float64 if inputs.dtype == torch.float64 else for_float32
    step = None if counter is None else next_step(counter, settings)
    by_widths = widths is not None and widths.requires_grad
    problem = Problem(positions, cells, widths, moments, owners, settings, step, by_widths)
    if result == "energy":
        found = energies(*problem)[0]
        return inputs.restore(found) if inputs.batched else inputs.restore(found)[0]
    ones = cells.new_ones(moments.shape[0], cells.shape[0])
    by_moments = gradient(*problem, ones, *UNKNOWN)[3]
    return inputs.restore(by_moments[..., 0] if result == "potentials" else -by_moments[..., 1:])


@composite(
    "equilibrate(str settings, Tensor positions, Tensor? cell, Tensor electronegativity, "
    "Tensor hardness, Tensor total_charge, Tensor? batch, Tensor? widths) -> Tensor"
)
def equilibrate(
    settings: str,
    positions: Any,
    cell: Any,
    electronegativity: Any,
    hardness: Any,
    total_charge: Any,
    batch: Any,
    widths: Any,
) -> Tensor:
    """The charges of least energy."""
    inputs = read(positions, cell, "electronegativity", electronegativity, batch, widths)
    hardness = inputs.spread("hardness", hardness, positions.shape[0])
    totals = inputs.spread("total_charge", total_charge, inputs.structures[1].shape[0])
    problem = inputs.values, hardness, totals
    return inputs.restore(equilibrium(*inputs.structures, settings, *problem, None, None)[0])
