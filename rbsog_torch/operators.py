"""The engine as operators, which `torch.compile`, `torch.export` and TorchScript treat as their own.

They take and give float64 on the CPU, with the channels first. `moments` are (channels, atoms, 1 or 4):
a charge, and perhaps a dipole. The settings come as JSON, so that a graph holds all that it needs, and
a module holds no engine. A gradient has four parts: by the positions, the cells, the widths and the
moments. That by the widths is valid only if `by_widths` asks for it.

Saved graphs name these operators, so their signatures may only gain arguments with defaults.
"""

import functools
import json
import os
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.library import custom_op

from rbsog.hosting import Array, Settings, Structures, StructureSolver, for_lattices


@custom_op("rbsog::energies", mutates_args=())
def energies(
    positions: Tensor,
    cells: Tensor,
    widths: Tensor | None,
    moments: Tensor,
    owners: Tensor,
    settings: str,
    step: Tensor | None,
    by_widths: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The (channels, structures) energies, and the gradient of their sum as a constant."""
    structures = _structures(positions, cells, owners, widths, by_widths)
    found, gradient = _solver(settings).gradient(structures, _array(moments), None, _number(step))
    return torch.from_numpy(found), *_tensors(gradient)


@custom_op("rbsog::weighted_gradient", mutates_args=())
def weighted_gradient(
    positions: Tensor,
    cells: Tensor,
    widths: Tensor | None,
    moments: Tensor,
    owners: Tensor,
    settings: str,
    step: Tensor | None,
    by_widths: bool,
    weights: Tensor,
    known_positions: Tensor | None,
    known_cells: Tensor | None,
    known_widths: Tensor | None,
    known_moments: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gradient of the sum of the energies, with (channels, structures) `weights`.

    If the plain sum's is `known`, and each structure's channels weigh alike, it only scales that.
    """
    known, w = (known_positions, known_cells, known_widths, known_moments), _array(weights)
    if known_positions is not None and len(w) and (w == w[0]).all():
        each = w[0, _array(owners)]
        scales = each[:, None], w[0, :, None, None], each, each[:, None]
        return _tensors(_array(a) * b for a, b in zip(known, scales, strict=True))
    structures = _structures(positions, cells, owners, widths, by_widths)
    return _tensors(_solver(settings).gradient(structures, _array(moments), w, _number(step))[1])


@custom_op("rbsog::weighted_curvature", mutates_args=())
def weighted_curvature(
    positions: Tensor,
    cells: Tensor,
    widths: Tensor | None,
    moments: Tensor,
    owners: Tensor,
    settings: str,
    step: Tensor | None,
    by_widths: bool,
    weights: Tensor,
    along_positions: Tensor,
    along_cells: Tensor,
    along_widths: Tensor,
    along_moments: Tensor,
    known_positions: Tensor | None,
    known_cells: Tensor | None,
    known_widths: Tensor | None,
    known_moments: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """How the energies, and the gradient of their weighted sum, change along a direction.

    If that gradient is `known`, it takes half the time, is only as good as single
    precision, and leaves the energies' change at zero.
    """
    structures, solver = _structures(positions, cells, owners, widths, by_widths), _solver(settings)
    along = list(map(_array, (along_positions, along_cells, along_widths, along_moments)))
    problem = structures, _array(moments), _array(weights), along, _number(step)
    if known_positions is None:
        slopes, product = solver.curvature(*problem)
    else:
        known = known_positions, known_cells, known_widths, known_moments
        product = solver.rough_curvature(*problem, list(map(_array, known)))
        slopes = np.zeros(weights.shape)
    return torch.from_numpy(slopes), *_tensors(product)


@custom_op("rbsog::equilibrium", mutates_args=())
def equilibrium(
    positions: Tensor,
    cells: Tensor,
    owners: Tensor,
    widths: Tensor | None,
    settings: str,
    electronegativity: Tensor,
    hardness: Tensor,
    totals: Tensor,
    known_charges: Tensor | None = None,
    known_levels: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The (channels, atoms) charges of least energy, and the structures' chemical potentials.

    If they are `known` as constants, it gives them their derivatives and solves nothing.
    """
    if known_charges is not None and known_levels is not None:
        return known_charges.clone(), known_levels.clone()
    charges, levels = _solver(settings).equilibrate(
        _structures(positions, cells, owners, widths, False),
        *map(_array, (electronegativity, hardness, totals)),
    )
    return torch.from_numpy(charges), torch.from_numpy(levels)


@weighted_gradient.register_fake
def _gradient_shapes(
    positions: Tensor, cells: Tensor, _: Tensor | None, moments: Tensor, *others: object
) -> tuple[Tensor, ...]:
    shapes = positions.shape, cells.shape, positions.shape[:1], moments.shape
    return tuple(positions.new_empty(shape) for shape in shapes)


@energies.register_fake
@weighted_curvature.register_fake
def _energy_and_gradient_shapes(*arguments: Tensor) -> tuple[Tensor, ...]:
    _, cells, _, moments, *_ = arguments
    return cells.new_empty(moments.shape[0], cells.shape[0]), *_gradient_shapes(*arguments)


@equilibrium.register_fake
def _equilibrium_shapes(*arguments: Tensor) -> tuple[Tensor, ...]:
    return tuple(each.new_empty(each.shape) for each in arguments[6:8])


@functools.lru_cache(maxsize=8)
def is_single(settings: str) -> bool:
    """Whether results that are as good as single precision meet these settings."""
    keywords = json.loads(settings)
    return keywords["precision"] != "double" and keywords["tolerance"] >= Settings.finest_tolerance(
        "single"
    )


def _solver(settings: str) -> StructureSolver:
    return _solver_on(settings, torch.get_num_threads())


@functools.lru_cache(maxsize=8)
def _solver_on(settings: str, threads: int) -> StructureSolver:
    """The solver for these settings. It is kept for its engines, whose lists serve the next frame."""
    keywords = json.loads(settings)
    keywords["threads"] = keywords["threads"] or threads
    return StructureSolver(for_lattices(Settings.of(keywords)))


if hasattr(
    os, "register_at_fork"
):  # a child may find a solver halfway through another thread's sum
    os.register_at_fork(after_in_child=_solver_on.cache_clear)


def _structures(
    positions: Tensor, cells: Tensor, owners: Tensor, widths: Tensor | None, by_widths: bool
) -> Structures:
    arrays = _array(positions), _array(cells), _array(owners)
    return Structures.of(*arrays, None if widths is None else _array(widths), by_widths)


def _array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def _number(step: Tensor | None) -> int | None:
    return None if step is None else int(step)


def _tensors(gradient: Iterable[Array]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    by_positions, by_cells, by_widths, by_moments = map(torch.from_numpy, gradient)
    return by_positions, by_cells, by_widths, by_moments
