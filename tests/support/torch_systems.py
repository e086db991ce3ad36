"""Small structures as tensors, and a dense Ewald sum under autograd that shares no code with us."""

import itertools
import math

import torch

from rbsog_torch import RBSOGModule
from reference import COULOMB


def crystal(seed=0, cells=(1, 1, 2), edge=4.0):
    """Positions, cell and charges of a shaken, strained caesium chloride that is not neutral."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    counts = torch.tensor(cells, dtype=torch.float64)
    corners = torch.cartesian_prod(*(torch.arange(n) for n in counts))
    cell = edge * counts[:, None] * (torch.eye(3) + 0.05 * normal(3, 3))
    positions = torch.cat([corners, corners + 0.5]) / counts @ cell
    signs = torch.tensor([1.0, -1.0]).repeat_interleave(len(corners))
    return positions + 0.25 * normal(len(signs), 3), cell, signs + 0.3 * normal(len(signs))


def joined(structures):
    """Positions, cells, charges and batch."""
    positions, cells, charges = zip(*structures, strict=True)
    batch = torch.repeat_interleave(torch.tensor([len(each) for each in charges]))
    return torch.cat(positions), torch.stack(cells), torch.cat(charges), batch


def dense_matrix(positions, cell, widths=None):
    """A in E = q . A q / 2, to about 1e-12. Without a cell, of the plain sum."""
    same = torch.eye(len(positions), dtype=torch.bool)
    apart = positions[:, None] - positions
    variances = None if widths is None else widths[:, None] ** 2 + widths**2

    def real_space(shifts, alpha):
        r2 = ((apart + shifts[:, None, None]) ** 2).sum(-1)
        itself = same & ~shifts.any(1)[:, None, None]
        r = r2.masked_fill(itself, 1).sqrt()
        smeared = 0 if widths is None else torch.erfc(r / (2 * variances).clamp(min=1e-6).sqrt())
        return ((torch.erfc(alpha * r) - smeared) / r).masked_fill(itself, 0).sum(0)

    if cell is None:
        return COULOMB * real_space(positions.new_zeros(1, 3), 0)
    volume, inverse = cell.det().abs(), cell.inverse()
    apart = apart - (apart @ inverse).round().detach() @ cell
    alpha = 2.2 / volume.item() ** (1 / 3)
    radius = 5.3 * max(1 / alpha, 0 if widths is None else 2 * widths.max().item())
    matrix = real_space(_box(radius * inverse.norm(dim=0) + 0.5) @ cell, alpha)
    modes = _box(5.3 * alpha / math.pi * cell.norm(dim=1))
    k = 2 * math.pi * modes[: len(modes) // 2] @ inverse.T
    k2, phases = (k**2).sum(1), positions @ k.T
    green = 8 * math.pi / volume * torch.exp(-k2 / (4 * alpha**2)) / k2
    for wave in (phases.cos(), phases.sin()):
        matrix = matrix + wave * green @ wave.T
    zero_mode = math.pi / volume * (1 / alpha**2 - (0 if widths is None else 2 * variances))
    return COULOMB * (matrix - zero_mode - 2 * alpha / math.sqrt(math.pi) * same.double())


def dense_energy(positions, cell, charges, widths=None):
    return charges @ dense_matrix(positions, cell, widths) @ charges / 2


def random_like(tensor, *more, seed=0):
    """Normal numbers of the tensor's shape, with `more` axes."""
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*tensor.shape, *more, generator=generator, dtype=torch.float64)


def dense_dipolar_energy(positions, cell, charges, dipoles, widths=None):
    """Of one channel. A dipole's terms are those of a charge, differentiated by autograd."""
    apart, shifts, alpha, energy = positions[:, None] - positions, torch.zeros(1, 3), 0, 0
    if cell is not None:
        volume, inverse = cell.det().abs(), cell.inverse()
        apart = apart - (apart @ inverse).round().detach() @ cell
        alpha = 2.6 / volume.item() ** (1 / 3)
        radius = 5.5 * max(1 / alpha, 0 if widths is None else 2 * widths.max().item())
        shifts = _box(radius * inverse.norm(dim=0) + 0.5) @ cell
        modes = _box(5.5 * alpha / math.pi * cell.norm(dim=1))
        k = 2 * math.pi * modes[: len(modes) // 2] @ inverse.T
        k2, waves = (k**2).sum(1), torch.exp(1j * (positions @ k.T))
        plain = (charges[:, None] * waves).sum(0)
        whole = plain + (1j * (dipoles @ k.T) * waves).sum(0)
        power = (whole * whole.conj() - plain * plain.conj()).real
        energy = 4 * math.pi / volume * (power * torch.exp(-k2 / (4 * alpha**2)) / k2).sum()
        energy = energy - 2 * alpha**3 / (3 * math.sqrt(math.pi)) * (dipoles**2).sum()

    itself = torch.eye(len(positions), dtype=torch.bool) & ~shifts.any(1)[:, None, None]
    d = apart + shifts[:, None, None]
    d = d if d.requires_grad else d.requires_grad_()
    r = (d**2).sum(-1).masked_fill(itself, 1).sqrt()
    kernel = torch.erfc(alpha * r)
    if widths is not None:
        variances = (widths[:, None] ** 2 + widths**2).clamp(min=1e-6)
        kernel = kernel - torch.erfc(r / (2 * variances).sqrt())
    (slope,) = torch.autograd.grad((kernel / r).masked_fill(itself, 0).sum(), d, create_graph=True)
    along = (slope * dipoles).sum(-1)  # the dipole of the second atom
    (bend,) = torch.autograd.grad(along.sum(), d, create_graph=True)
    energy = energy - (charges[:, None] * along).sum() - (bend * dipoles[:, None]).sum() / 2
    return COULOMB * energy + dense_energy(positions, cell, charges, widths)


def dense_equilibrium(positions, cell, electronegativity, hardness, total, widths=None):
    ones = positions.new_ones(len(positions), 1)
    matrix = dense_matrix(positions, cell, widths) + hardness.diag()
    free, shift = torch.linalg.solve(matrix, torch.cat([-electronegativity[:, None], ones], 1)).T
    return free + shift * (total - free.sum()) / shift.sum()


def _box(reaches):
    ranges = (range(-int(n), int(n) + 1) for n in reaches.tolist())
    return torch.tensor(list(itertools.product(*ranges)), dtype=torch.float64)


WIDTHS = torch.tensor([0.9, 0.0, 1.6, 0.5], dtype=torch.float64)  # they reach past the cutoff


def leaves(*tensors):
    return tuple(each.clone().requires_grad_() for each in tensors)


def assert_near(found, right, error):
    for a, b in zip(found, right, strict=True):
        assert (a - b).norm() < error * b.norm()


LARGE = (10, 10, 12)  # cells, for which an engine is the quicker


class Labelled(torch.utils.data.Dataset):
    """Here, where a spawned worker can import it."""

    def __init__(self):
        self.module = RBSOGModule(threads=2)

    def __len__(self):
        return 2

    def __getitem__(self, n):
        cells = [(3, 3, 3)] * 8 + [LARGE]
        return self.module(*joined([crystal(n, each) for each in cells]))
