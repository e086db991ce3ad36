"""From a user's tensors to the operators', and back. The engine checks the values."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from rbsog_torch.derivatives import refuse_forward_mode


class Inputs(NamedTuple):
    """The structures of one call, and what its results must look like."""

    structures: tuple[Tensor, Tensor, Tensor, Tensor | None]  # positions, cells, owners, widths
    values: Tensor  # (channels, atoms): the charges or the electronegativities
    batched: bool
    has_channels: bool
    dtype: torch.dtype
    device: torch.device

    def restore(self, tensor: Tensor) -> Tensor:
        """A result whose channels come first, laid out as the user gave the values.

        It is a copy, so that it may be changed in place.
        """
        tensor = tensor.transpose(0, 1) if self.has_channels else tensor[0]
        return tensor.to(self.dtype, memory_format=torch.contiguous_format, copy=True).to(
            self.device
        )

    def moments(self, dipoles: Any) -> Tensor:
        """(channels, atoms, 1 or 4): the values as charges, and any `dipoles`."""
        charges = self.values.unsqueeze(2)
        if dipoles is None:
            return charges
        dipoles, (channels, atoms) = _double("dipoles", dipoles), self.values.shape
        wanted = (atoms, channels, 3) if self.has_channels else (atoms, 3)
        if _shape(dipoles) != wanted:
            raise ValueError(
                f"dipoles must have shape {wanted}, a vector for each charge, not {_shape(dipoles)}"
            )
        return torch.cat([charges, dipoles.reshape(atoms, channels, 3).transpose(0, 1)], 2)

    def spread(self, name: str, given: Any, count: int) -> Tensor:
        """(channels, count), from one number, one for each, or one for each in each channel."""
        tensor, channels = _double(name, given), self.values.shape[0]
        if tensor.ndim == 2 and tensor.shape == (count, channels) and self.has_channels:
            return tensor.T
        if (tensor.ndim == 1 and tensor.shape[0] == count) or tensor.ndim == 0:
            return tensor.expand(channels, count)
        with_channels = f" or {count, channels}" if self.has_channels else ""
        raise ValueError(
            f"{name} must be one number or have shape {(count,)}{with_channels}, not {_shape(tensor)}"
        )


def read(positions: Any, cell: Any, name: str, values: Any, batch: Any, widths: Any) -> Inputs:
    """Check the types and shapes of a method's arguments. Errors call the `values` by this `name`."""
    if not isinstance(positions, Tensor) or not positions.is_floating_point():
        kind = positions.dtype if isinstance(positions, Tensor) else type(positions).__name__
        raise TypeError(f"positions must be a tensor of floating-point numbers, not {kind}")
    if positions.ndim != 2 or positions.shape[1] != 3:
        raise ValueError(f"positions must have shape (n, 3), not {_shape(positions)}")
    atoms, dtype = positions.shape[0], positions.dtype
    if isinstance(values, Tensor):
        dtype = torch.promote_types(dtype, values.dtype)
    values = _double(name, values)
    if values.ndim not in (1, 2) or values.shape[0] != atoms:
        raise ValueError(
            f"{name} must have shape ({atoms},) or ({atoms}, channels), not {_shape(values)}"
        )
    owners = _owners(batch, atoms)
    cells = _cells(cell, None if batch is None else owners)
    structures = _double("positions", positions), cells, owners, _widths(widths, atoms)
    has_channels = values.ndim == 2
    values = values.T if has_channels else values[None]
    return Inputs(structures, values, batch is not None, has_channels, dtype, positions.device)


def _owners(batch: Any, atoms: int) -> Tensor:
    """Each atom's structure."""
    if batch is None:
        return torch.zeros(atoms, dtype=torch.int64, device="cpu")
    owners = torch.as_tensor(batch, device="cpu")
    if owners.is_floating_point() or owners.is_complex() or owners.dtype == torch.bool:
        raise TypeError(f"batch must hold each atom's structure as an integer, not {owners.dtype}")
    if owners.shape != (atoms,):
        raise ValueError(f"batch must have shape ({atoms},), not {_shape(owners)}")
    return owners.long()


def _cells(cell: Any, owners: Tensor | None) -> Tensor:
    """(structures, 3, 3), with zeros for no cell. `owners` is None if there is no batch."""
    if cell is None:
        count = 1 if owners is None else int(owners.max()) + 1 if owners.numel() else 0
        return torch.zeros(max(0, count), 3, 3, dtype=torch.float64, device="cpu")
    cells = _double("cell", cell)
    if owners is None and cells.shape != (3, 3):
        raise ValueError(
            f"cell must have shape (3, 3), a vector per row, not {_shape(cells)}. For several "
            "structures, give `batch` too."
        )
    if owners is not None and (cells.ndim != 3 or cells.shape[1:] != (3, 3)):
        raise ValueError(
            f"with `batch`, cell must have shape (structures, 3, 3), not {_shape(cells)}. If a "
            "loader has joined the cells' rows, pass cell.view(-1, 3, 3)."
        )
    return cells[None] if owners is None else cells


def _widths(given: Any, atoms: int) -> Tensor | None:
    if given is None:
        return None
    widths = _double("widths", given)
    if widths.ndim > 1 or (widths.ndim == 1 and widths.shape[0] not in (1, atoms)):
        raise ValueError(
            f"widths must be one number or have shape ({atoms},), not {_shape(widths)}"
        )
    return widths.expand(atoms)


def _double(name: str, given: Any) -> Tensor:
    """A float64 tensor on the CPU. It is moved first, since some devices have no float64."""
    if not isinstance(given, Tensor):
        try:
            return torch.tensor(given, dtype=torch.float64, device="cpu")
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a tensor of real numbers: {error}") from None
    if given.is_complex():
        raise TypeError(f"{name} must be real, not {given.dtype}")
    if forward_ad.unpack_dual(given).tangent is not None:  # an operator would drop it unseen
        refuse_forward_mode()
    return given.cpu().double()


def _shape(tensor: Tensor) -> tuple[int, ...]:
    return tuple(tensor.shape)
