"""The engine as three operators, which `torch.compile` and `torch.export` treat as its own.

They take and give float64 on the CPU, with the channels first. The settings come as JSON, so that a
graph holds all that it needs, and a module holds no engine.
"""

import functools
import json

import torch
from torch import Tensor
from torch.library import custom_op

from rbsog.hosting import Array, Derivatives, Settings, Structures, StructureSolver, for_lattices


@custom_op("rbsog::gradient", mutates_args=())
def gradient(
    positions: Tensor,
    cells: Tensor,
    owners: Tensor,
    widths: Tensor | None,
    settings: str,
    step: Tensor | None,
    charges: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The energies, and their derivatives by the positions, the cells and the charges."""
    energies, derivatives = _solver(settings).gradient(
        _structures(positions, cells, owners, widths), _array(charges), _number(step)
    )
    return torch.from_numpy(energies), *_tensors(derivatives)


@custom_op("rbsog::curvature", mutates_args=())
def curvature(
    positions: Tensor,
    cells: Tensor,
    owners: Tensor,
    widths: Tensor | None,
    settings: str,
    step: Tensor | None,
    charges: Tensor,
    along_positions: Tensor,
    along_cells: Tensor,
    along_charges: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """How those derivatives change along a direction."""
    structures = _structures(positions, cells, owners, widths)
    along = Derivatives(_array(along_positions), _array(along_cells), _array(along_charges))
    return _tensors(_solver(settings).curvature(structures, _array(charges), along, _number(step)))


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
) -> tuple[Tensor, Tensor]:
    """The charges of least energy, and the structures' chemical potentials."""
    charges, levels = _solver(settings).equilibrate(
        _structures(positions, cells, owners, widths),
        *map(_array, (electronegativity, hardness, totals)),
    )
    return torch.from_numpy(charges), torch.from_numpy(levels)


@gradient.register_fake
def _gradient_shapes(positions: Tensor, cells: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
    channels, atoms = others[-1].shape
    shapes = cells.shape[:1], positions.shape, cells.shape, (atoms,)
    return tuple(positions.new_empty(channels, *shape) for shape in shapes)


@curvature.register_fake
def _curvature_shapes(*arguments: Tensor) -> tuple[Tensor, ...]:
    return tuple(each.new_empty(each.shape) for each in arguments[-3:])


@equilibrium.register_fake
def _equilibrium_shapes(*arguments: Tensor) -> tuple[Tensor, ...]:
    return tuple(each.new_empty(each.shape) for each in arguments[-2:])


def _solver(settings: str) -> StructureSolver:
    return _solver_on(settings, torch.get_num_threads())


@functools.lru_cache(maxsize=8)
def _solver_on(settings: str, threads: int) -> StructureSolver:
    """It is kept for its engines, whose lists serve the next frame of a trajectory."""
    keywords = json.loads(settings)
    keywords["threads"] = keywords["threads"] or threads
    return StructureSolver(for_lattices(Settings.of(keywords)))


def _structures(
    positions: Tensor, cells: Tensor, owners: Tensor, widths: Tensor | None
) -> Structures:
    arrays = _array(positions), _array(cells), _array(owners)
    return Structures.of(*arrays, None if widths is None else _array(widths))


def _array(tensor: Tensor) -> Array:
    return tensor.numpy(force=True)


def _number(step: Tensor | None) -> int | None:
    return None if step is None else int(step)


def _tensors(derivatives: Derivatives) -> tuple[Tensor, Tensor, Tensor]:
    by_positions, by_cells, by_charges = map(torch.from_numpy, derivatives)
    return by_positions, by_cells, by_charges
