"""The module's values and derivatives, against a dense Ewald sum and finite differences."""

import functools

import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

from rbsog_torch import RBSOGModule
from reference import slab_ewald
from torch_systems import (
    WIDTHS,
    assert_near,
    crystal,
    dense_energy,
    dense_equilibrium,
    dense_matrix,
    joined,
    leaves,
)

TIGHT = {"tolerance": 1e-10}
ROUTES = {"small": TIGHT, "engine": TIGHT | {"far_sum": "mesh"}}


@pytest.fixture(params=ROUTES)
def module(request):
    return RBSOGModule(**ROUTES[request.param])


def force_loss(energy_of, positions, cell, weights):
    """What training minimises, with charges that depend on the positions."""
    strain = torch.zeros(3, 3, dtype=torch.float64, requires_grad=True)
    x, h = (each + each @ strain for each in (positions, cell))
    energy = energy_of(x, h, torch.sin(x @ weights))
    by_positions, by_strain = grad(energy, (positions, strain), create_graph=True)
    return energy**2 / 10 + ((by_positions - 1) ** 2).sum() + (by_strain**2).sum() / 10


@pytest.mark.parametrize("widths", [None, WIDTHS], ids=["points", "smeared"])
def test_energy_and_gradient_are_those_of_ewald(module, widths):
    inputs = leaves(*crystal())
    found, right = module(*inputs, widths=widths), dense_energy(*inputs, widths)
    assert found.shape == ()
    assert_near([found, *grad(found, inputs)], [right, *grad(right, inputs)], 1e-6)
    potentials = module.potentials(*inputs, widths=widths)
    assert_near([potentials], [dense_matrix(*inputs[:2], widths) @ inputs[2]], 1e-6)


@pytest.mark.parametrize("widths", [None, WIDTHS], ids=["points", "smeared"])
def test_a_loss_on_forces_and_stress_has_the_gradient_of_ewald(module, widths):
    inputs = leaves(*crystal()[:2], torch.tensor([0.7, -0.4, 1.1], dtype=torch.float64))
    found, right = (
        grad(force_loss(functools.partial(energy_of, widths=widths), *inputs), inputs)
        for energy_of in (module, dense_energy)
    )
    assert_near(found, right, 1e-5)


@pytest.mark.parametrize("method", ["forward", "potentials"])
def test_gradcheck_and_gradgradcheck(module, method):
    function, inputs = getattr(module, method), leaves(*crystal(cells=(1, 1, 1)))
    assert gradcheck(function, inputs, nondet_tol=1e-8)
    assert gradgradcheck(function, inputs, nondet_tol=1e-6)


@pytest.mark.slow
def test_gradgradcheck_of_a_mixed_batch_with_channels_and_widths():
    """At the default tolerance, for a crystal, a slab and a molecule."""
    positions, cells, charges, batch = joined([crystal(n, (1, 1, 1)) for n in range(3)])
    periodic = torch.tensor([[1, 1, 1], [1, 0, 1], [0, 0, 0]])[..., None]
    module, charges = RBSOGModule(), torch.stack([charges, charges.flip(0) ** 2], 1)

    def energy(positions, cells, charges):
        return module(positions, cells * periodic, charges, batch, widths=0.8)

    inputs = leaves(positions, cells, charges)
    assert gradcheck(energy, inputs)
    assert gradgradcheck(energy, inputs)


def test_structures_and_channels_are_independent(module):
    structures = [crystal(n, cells) for n, cells in enumerate([(1, 1, 2), (1, 1, 1), (2, 2, 3)])]
    positions, cells, charges, batch = joined(structures)
    order = torch.randperm(len(batch), generator=torch.Generator().manual_seed(0))
    cells = torch.cat([cells, cells[:1]])  # which has no atoms
    inputs = leaves(positions[order], cells, torch.stack([charges, charges**2], 1)[order])
    found, batch = module(*inputs, batch[order]), batch[order]
    right = [
        dense_energy(inputs[0][batch == n], inputs[1][n], inputs[2][batch == n, channel])
        for n in range(3)
        for channel in range(2)
    ]
    right = torch.cat([torch.stack(right).view(3, 2), torch.zeros(1, 2)])
    weights = torch.arange(1.0, 9).view(4, 2).double()
    assert_near(
        [found, *grad(found, inputs, weights)], [right, *grad(right, inputs, weights)], 1e-6
    )


def test_shapes_have_only_the_axes_that_were_given():
    module, (positions, cell, charges) = RBSOGModule(), crystal()
    batch = torch.zeros(4, dtype=torch.int32)
    assert module(positions, cell, charges[:, None]).shape == (1,)
    assert module(positions, cell[None], charges, batch).shape == (1,)
    assert module(positions, cell[None], charges[:, None].expand(4, 3), batch).shape == (1, 3)
    assert module.potentials(positions, cell, charges[:, None].expand(4, 3)).shape == (4, 3)
    assert module(positions[:0], cell, charges[:0]) == 0


@pytest.mark.parametrize("widths", [None, WIDTHS], ids=["points", "smeared"])
def test_no_cell_is_the_plain_sum(widths):
    positions, _, charges = crystal()
    module, inputs = RBSOGModule(**TIGHT), leaves(positions + 100, charges)
    found = module(inputs[0], None, inputs[1], widths=widths)
    right = dense_energy(inputs[0], None, inputs[1], widths)
    error = 1e-12 if widths is None else 1e-7
    assert_near([found, *grad(found, inputs)], [right, *grad(right, inputs)], error)
    two = module(positions.repeat(2, 1), None, charges.repeat(2), torch.arange(8) // 4, widths=None)
    assert_near(two, [dense_energy(positions, None, charges)] * 2, 1e-12)


@pytest.mark.parametrize("widths", [None, 0.7])
def test_a_slab_is_parrys_sum(module, widths):
    positions, cell, charges = crystal()
    cell[:, 2] = cell[2] = 0
    right = slab_ewald(positions.numpy(), cell.numpy(), charges.numpy())
    if widths:  # they change only the pairs that are near
        shifts = torch.cartesian_prod(*[torch.arange(-3.0, 4)] * 2).double() @ cell[:2]
        r = (positions[:, None] - positions + shifts[:, None, None]).norm(dim=-1)
        smeared = torch.where(r > 0, torch.erfc(r / (2 * widths)) / r, 0).sum(0)
        right -= 14.399645 * (charges @ smeared @ charges).item() / 2
    assert module(positions, cell, charges, widths=widths).item() == pytest.approx(right, abs=1e-6)
    cell[2, 2] = 40
    given = RBSOGModule(boundary="slab", **TIGHT)(positions, cell, charges, widths=widths)
    assert given.item() == pytest.approx(right, abs=1e-6)


def test_the_default_keeps_the_stress_of_an_oxide():
    """Strontium titanate with formal charges, where the ripple of a coarser split adds up."""
    sites = torch.tensor([[0, 0, 0], [1, 1, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]]).double() / 2
    charges, edge = torch.tensor([2.0, 4, -2, -2, -2]).double(), torch.tensor(3.905).double()
    inputs = edge.requires_grad_() * sites, edge * torch.eye(3).double(), charges
    (slope,) = grad(RBSOGModule()(*inputs) - dense_energy(*inputs), edge)
    assert abs(slope) / (3 * edge**2) * 160.2 < 0.01  # GPa


def test_gaussians_and_channels_keep_it_too():
    """Magnesium oxide: in its own cell with widths, and in 512 cells with channels, on the mesh."""
    sites = torch.cartesian_prod(*[torch.arange(16.0)] * 3).double() / 2
    charges, unit = 2 - 4 * (2 * sites.sum(1) % 2), torch.eye(3).double()
    edge, own = torch.tensor(4.21).double().requires_grad_(), (sites < 1).all(1)
    inputs, widths = (edge * sites[own], edge * unit, charges[own]), torch.full((8,), 0.5).double()
    many = RBSOGModule()(edge * sites, 8 * edge * unit, charges[:, None].expand(-1, 8)).mean() / 512
    for found, each in ((RBSOGModule()(*inputs, widths=widths), widths), (many, None)):
        (slope,) = grad(found - dense_energy(*inputs, each), edge, retain_graph=True)
        assert abs(slope) / (3 * edge**2) * 160.2 < 0.02  # GPa


def test_zero_widths_are_points():
    module, inputs = RBSOGModule(), crystal()
    assert_close(module(*inputs, widths=0.0), module(*inputs), rtol=1e-14, atol=0)


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_second_derivatives_hold_at_any_scale_of_the_loss(size):
    """Each structure has its own scale, so one with a large error does not drown the rest."""
    module, (*inputs, batch) = RBSOGModule(), joined([crystal(0), crystal(1)])
    inputs, scales = leaves(*inputs), torch.tensor([1, size], dtype=torch.float64)[batch]
    (by_positions,) = grad(module(*inputs, batch).sum(), inputs[0], create_graph=True)
    for values in ((by_positions**2).sum(1), module.potentials(*inputs, batch) ** 2):
        (plain,) = grad(values.sum(), inputs[2], retain_graph=True)
        (scaled,) = grad(values @ scales, inputs[2])
        assert_close(scaled / scales, plain, rtol=1e-7, atol=0)


def test_a_random_batch_is_unbiased_and_follows_its_seed():
    inputs = leaves(*crystal(cells=(4, 4, 4)))
    keywords = {"P": 30, "seed": 1, "noise": 10.0}
    module, exact = RBSOGModule(**keywords), RBSOGModule(**keywords | {"P": 10**6})

    def sample(module):
        energy = module(*inputs)
        (by_positions,) = grad(energy, inputs[0], create_graph=True)
        (second,) = grad(by_positions[0, 0], inputs[2])
        return torch.stack([energy, by_positions[0, 0], second[5]]).detach()

    samples = torch.stack([sample(module) for _ in range(100)])
    assert (samples.std(0) > 1e-4).all()
    assert ((samples.mean(0) - sample(exact)).abs() < 4 * samples.std(0) / 10).all()
    assert_close(sample(RBSOGModule(**keywords)), samples[0])


def equilibrium_problem():
    positions, cell, charges = crystal()
    hardness = torch.tensor([11.0, 14.0, 9.0, 17.0], dtype=torch.float64)
    return leaves(positions, cell, -3 * charges, hardness, torch.tensor(0.7, dtype=torch.float64))


@pytest.mark.parametrize("widths", [None, WIDTHS], ids=["points", "smeared"])
def test_equilibrium_and_its_derivatives_are_those_of_a_dense_solve(module, widths):
    inputs = equilibrium_problem()

    def results(equilibrate):
        charges = equilibrate(*inputs, widths=widths)
        first = grad((charges**3).sum(), inputs, create_graph=True)
        return charges, *first, *grad(sum((each**2).sum() for each in first), inputs)

    assert_near(results(module.equilibrate), results(dense_equilibrium), 1e-5)


def test_gradcheck_of_the_equilibrium():
    module, inputs = RBSOGModule(), equilibrium_problem()
    assert gradcheck(module.equilibrate, inputs)
    assert gradgradcheck(module.equilibrate, inputs, fast_mode=True)


def test_equilibrium_of_a_batch_with_channels():
    lone = crystal(2)[0][:1], crystal(2)[1], torch.ones(1)
    positions, cells, charges, batch = joined([crystal(0), crystal(1, (2, 2, 2)), lone])
    cells[1], chi = 0, torch.stack([-3 * charges, 5 + charges**2], 1)
    totals = torch.tensor([[0, 1], [-2, 0.5], [1, 0]], dtype=torch.float64)
    hardness = torch.linspace(12, 20, len(batch), dtype=torch.float64)
    hardness[5] = 1e7  # which holds an atom neutral
    found = RBSOGModule(P=10, **TIGHT).equilibrate(positions, cells, chi, hardness, totals, batch)
    for n, channel in torch.cartesian_prod(torch.arange(3), torch.arange(2)):
        own, cell = batch == n, None if n == 1 else cells[n]
        problem = chi[own, channel], hardness[own], totals[n, channel]
        right = dense_equilibrium(positions[own], cell, *problem)
        assert_close(found[own, channel], right, rtol=0, atol=1e-7)


@pytest.mark.parametrize("margin", [0.01, -0.01])
def test_a_saddle_point_is_told_from_a_minimum(margin):
    """With like atoms, zero charges are stationary at any hardness."""
    positions = 2.8 * torch.cartesian_prod(*[torch.arange(4.0)] * 3).double()
    cell, module = 11.2 * torch.eye(3).double(), RBSOGModule(**TIGHT)
    critical = 1.747564594633 * 14.399645 / 2.8  # from rock salt's Madelung constant
    arguments = positions, cell, torch.full((64,), 3.0), critical + margin
    if margin > 0:
        assert module.equilibrate(*arguments).abs().max() < 1e-12
    else:
        with pytest.raises(ValueError, match="no minimum"):
            module.equilibrate(*arguments)


def test_a_failure_to_converge_is_an_error(monkeypatch):
    monkeypatch.setattr("rbsog.charges.equilibration.MAX_ITERATIONS", 2)
    with pytest.raises(RuntimeError, match="did not converge in 2 iterations"):
        RBSOGModule().equilibrate(*equilibrium_problem())


def test_unsupported_derivatives_raise():
    module, (positions, cell, charges) = RBSOGModule(), leaves(*crystal())
    (first,) = grad(module(positions, cell, charges), positions, create_graph=True)
    (second,) = grad((first**2).sum(), charges, create_graph=True)
    with pytest.raises(NotImplementedError, match="third derivatives"):
        second.sum().backward()

    def energy(x):
        return module(x, cell.detach(), charges.detach())

    x = positions.detach()
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(energy, (x,), (x,))
    with torch.autograd.forward_ad.dual_level(), pytest.raises(NotImplementedError):
        energy(torch.autograd.forward_ad.make_dual(x, x))


def test_the_hessian_is_that_of_ewald():
    positions, cell, charges = crystal()
    found, right = (
        torch.autograd.functional.hessian(lambda x, f=f: f(x, cell, charges), positions)
        for f in (RBSOGModule(**TIGHT), dense_energy)
    )
    assert_near([found], [right], 1e-5)
