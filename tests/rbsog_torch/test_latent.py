"""`LatentEwald` against the definition of latent Ewald summation, as a dense sum under autograd."""

import io
import math
from types import SimpleNamespace

import pytest
import torch
from torch.autograd import grad
from torch.testing import assert_close

from rbsog_torch import LatentEwald
from reference import COULOMB
from torch_systems import assert_near, crystal, dense_dipolar_energy, joined, leaves, random_like

X, CELLS, Q, BATCH = joined([crystal(0), crystal(1)])
CELLS[1] = 0  # a molecule
OUTSIDE = torch.tensor([0.3, -0.2, 0.5], dtype=torch.float64)


def settings(**changes):
    usual = {"sigma": 1.1, "dl": 2.0, "norm_factor": 90.4756, "remove_self_interaction": True}
    return SimpleNamespace(**usual | changes)


def defined(ewald, x, cells, q, u, kappa, alpha):
    """For (n, channels) charges, and tensors as polarisabilities."""
    widths, energies = torch.full((4,), ewald.sigma / math.sqrt(2), dtype=torch.float64), []
    for n, cell in enumerate([cells[0], None]):
        own = n == BATCH
        channels = zip(q[own].T, u[own].transpose(0, 1), strict=True)
        energy = (
            sum(dense_dipolar_energy(x[own], cell, *each, widths) for each in channels) / COULOMB
        )
        if not ewald.remove_self_interaction:
            squares = q[own].square().sum() + u[own].square().sum() / (3 * ewald.sigma**2)
            energy = energy + squares / (math.sqrt(2 * math.pi) * ewald.sigma)
        energies.append(energy * ewald.norm_factor / (2 * math.pi))
    potential, by_dipoles = grad(sum(energies), (q, u), create_graph=True)
    charges = -kappa * potential
    dipoles = torch.einsum("nca,ncab->ncb", OUTSIDE - by_dipoles, alpha)
    induced = (charges * potential + (dipoles * by_dipoles).sum(2)).sum(1) / 2
    return torch.stack(energies).index_add(0, BATCH, induced), charges, dipoles


@pytest.mark.filterwarnings("ignore:`torch.jit:DeprecationWarning")
@pytest.mark.parametrize(
    ("ewald", "scripted"),
    [(settings(), False), (settings(remove_self_interaction=False, norm_factor=1.0), True)],
)
def test_results_and_training_gradients_are_those_of_the_definition(ewald, scripted):
    module, file = LatentEwald(ewald, tolerance=1e-9), io.BytesIO()
    if scripted:
        torch.jit.save(torch.jit.script(module), file)
        module = torch.jit.load(io.BytesIO(file.getvalue()))
    shapes = (2,), (2, 3), (2,), (2, 3, 3)
    learned = leaves(*(random_like(Q, *shape, seed=n) / 3 for n, shape in enumerate(shapes)))
    (q, u, kappa, alpha), (x, cells) = learned, leaves(X, CELLS)

    def with_training(results):
        by_positions, by_cells = grad(results[0].sum(), (x, cells), create_graph=True)
        loss = by_positions.square().sum() + by_cells.square().sum() + results[0].square().sum()
        return *results, by_positions, by_cells, *grad(loss, learned)

    found = module(q=q, r=x, cell=cells, batch=BATCH, u=u, kappa=kappa, alpha=alpha, e_ext=OUTSIDE)
    assert_near(with_training(found), with_training(defined(ewald, x, cells, *learned)), 1e-6)


def test_one_channel_needs_no_axis_and_a_polarisability_may_be_a_number():
    module, alpha = LatentEwald(settings()), Q.abs()
    tensors = (alpha[:, None, None] * torch.eye(3))[:, None]
    full = module(Q[:, None], X, CELLS, BATCH, X[:, None], kappa=Q[:, None], alpha=tensors)
    for each in (alpha, tensors[:, 0]):
        found = module(Q, X, CELLS, BATCH, X, kappa=Q, alpha=each)
        assert_close(found, (full[0], full[1][:, 0], full[2][:, 0]))


def test_charges_alone_induce_nothing_and_empty_structures_are_left_out():
    module = LatentEwald(settings())
    energies, charges, dipoles = module(Q, X, CELLS)
    assert (energies.shape, charges.shape, dipoles.shape) == ((1,), (8,), (8, 3))
    assert not charges.any()
    assert not dipoles.any()


def test_a_flat_cell_is_no_cell():
    module, flat = LatentEwald(settings()), CELLS[:1] * torch.tensor([[1], [1], [0]])
    assert_close(module(Q, X, flat), module(Q, X, None))


def test_what_it_cannot_do_is_an_error():
    with pytest.raises(NotImplementedError, match="no quadrupoles"):
        LatentEwald(settings())(Q, X, CELLS, BATCH, quad=torch.ones(8, 3, 3))
    with pytest.raises(ValueError, match="alpha must have shape"):
        LatentEwald(settings())(Q, X, CELLS, BATCH, alpha=torch.ones(8, 1, 3))
    with pytest.raises(NotImplementedError, match="exponent=6"):
        LatentEwald(settings(exponent=6))
    with pytest.raises(NotImplementedError, match="Upgrade `les`"):
        LatentEwald(settings(forward=lambda q, r, cell, batch: None))
    with pytest.raises(TypeError, match="this Linear has no sigma"):
        LatentEwald(torch.nn.Linear(1, 1))
