"""Dipoles, learned widths and channels, against dense sums and published lattice sums."""

import math

import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

from rbsog_torch import RBSOGModule
from reference import COULOMB, slab_ewald
from torch_systems import (
    WIDTHS,
    assert_near,
    crystal,
    dense_dipolar_energy,
    dense_energy,
    dense_equilibrium,
    joined,
    leaves,
    random_like,
)

FAR_SUMS = ["direct", "mesh"]


@pytest.fixture(params=FAR_SUMS)
def module(request):
    return RBSOGModule(tolerance=1e-9, far_sum=request.param)


def polar(seed=0, cells=(1, 1, 2)):
    positions, cell, charges = crystal(seed, cells)
    return positions, cell, charges, 0.5 * random_like(positions, seed=seed + 100)


def energy_of(module):
    return lambda x, cell, q, mu, widths=None: module(x, cell, q, widths=widths, dipoles=mu)


@pytest.mark.parametrize("periodic", [True, False], ids=["crystal", "molecule"])
@pytest.mark.parametrize("widths", [(), (WIDTHS,)], ids=["points", "smeared"])
def test_two_derivatives_are_those_of_ewald(module, widths, periodic):
    inputs = leaves(*polar(), *widths)
    varied = inputs if periodic else (inputs[0], *inputs[2:])

    def results(energy):
        energy = energy(inputs[0], inputs[1] if periodic else None, *inputs[2:])
        first = grad(energy, varied, create_graph=True)
        return energy, *first, *grad(energy**2 + sum((each**2).sum() for each in first), varied)

    assert_near(results(energy_of(module)), results(dense_dipolar_energy), 2e-6)


@pytest.mark.parametrize("with_dipoles", [True, False])
def test_fields_and_potentials_are_the_derivatives_by_the_moments(module, with_dipoles):
    x, cell, q, mu = polar()
    inputs = x, cell, q, mu = leaves(x, cell, q, mu * with_dipoles)
    by_q, by_mu = grad(dense_dipolar_energy(*inputs), (q, mu), create_graph=True)
    dipoles = mu if with_dipoles else None
    found = [method(x, cell, q, dipoles=dipoles) for method in (module.potentials, module.fields)]
    assert_near(found, [by_q, -by_mu], 1e-7)

    def training(field):
        """Of a model with induced dipoles, whose forces already hold the field's derivative."""
        (by_positions,) = grad(field.square().sum(), x, create_graph=True)
        return grad(by_positions.square().sum(), inputs[:3])

    assert_near(training(found[1]), training(by_mu), 1e-5)


@pytest.mark.parametrize("far_sum", FAR_SUMS)
@pytest.mark.parametrize(
    ("periodic", "axis", "striped", "constant"),
    [
        ((1, 1, 1), 2, False, -2 * math.pi / 3),  # Lorentz's field
        ((1, 1, 1), 2, True, -2.6768),  # the ground state: Luttinger and Tisza, Phys. Rev. 70, 954
        ((1, 1, 0), 2, False, 9.033622 / 2),  # Topping's sum of 1/r^3 over a square lattice
        ((1, 1, 0), 0, False, -9.033622 / 4),
    ],
)
def test_lattice_sums(far_sum, periodic, axis, striped, constant):
    sites = torch.tensor([[0, 0, 0], [0, 1, 0], [1, 0, 0], [1, 1, 0]]).double()
    cell, dipoles = (torch.tensor([2.0, 2, 1]) * torch.tensor(periodic)).diag(), 0 * sites
    dipoles[:, axis] = (-1) ** (striped * sites.sum(1))
    energy = RBSOGModule(tolerance=1e-6, far_sum=far_sum)(
        3 * sites, 3 * cell, [0] * 4, dipoles=dipoles
    )
    assert energy.item() / 4 * 27 / COULOMB == pytest.approx(
        constant, abs=5e-5 if striped else 5e-6
    )


def test_a_charged_slab_is_parrys_sum_over_close_pairs_of_charges(module):
    x, cell, q, mu = polar()
    cell[:, 2] = cell[2] = 0

    def parry(size):
        ends, charges = size * mu, torch.cat([q / 2 + 0.5 / size, q / 2 - 0.5 / size])
        within = COULOMB * (charges[:4] * charges[4:] / (2 * ends.norm(dim=1))).sum().item()
        return (
            slab_ewald(torch.cat([x + ends, x - ends]).numpy(), cell.numpy(), charges.numpy())
            - within
        )

    right = (4 * parry(0.02) - parry(0.04)) / 3
    assert module(x, cell, q, dipoles=mu).item() == pytest.approx(right, abs=1e-5)
    cell[2, 2], x[1, 2] = 40, x[1, 2] + 80
    given = RBSOGModule(boundary="slab", tolerance=1e-9)(x, cell, q, dipoles=mu)
    assert given.item() == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("far_sum", FAR_SUMS)
def test_gradgradcheck_of_a_mixed_batch_with_channels(far_sum):
    """At the default tolerance, for a crystal, a slab and a molecule, with a weight for each energy."""
    x, cells, q, batch = joined([crystal(n, (1, 1, 1)) for n in range(3)])
    periodic = torch.tensor([[1, 1, 1], [1, 0, 1], [0, 0, 0]])[..., None]
    module = RBSOGModule(far_sum=far_sum)

    def energy(x, cells, q, widths, mu):
        return module(x, cells * periodic, q, batch, widths, mu)

    inputs = leaves(
        x, cells, random_like(q, 2), torch.linspace(0.4, 1, 6).double(), random_like(q, 2, 3)
    )
    assert gradcheck(energy, inputs, rtol=1e-4, atol=1e-6)
    torch.manual_seed(0)
    assert gradgradcheck(energy, inputs, fast_mode=True)


def test_a_slab_in_a_given_cell_has_the_derivative_by_all_three_vectors():
    x, cell, q, mu = polar()
    cell[2] *= 4
    x[0] -= cell[2]
    assert gradcheck(energy_of(RBSOGModule(boundary="slab")), leaves(x, cell, q, mu))


@pytest.mark.parametrize("far_sum", FAR_SUMS)
@pytest.mark.parametrize("width", [None, 0.7])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6, 1e-8])
def test_the_tolerance_is_met(tolerance, width, far_sum):
    x, cell, q, mu = polar(3, (2, 2, 3))
    widths = None if width is None else torch.full_like(q, width)
    x, cell, q, mu = inputs = leaves(x, cell, 0 * q, mu)
    found = grad(
        RBSOGModule(tolerance=tolerance, far_sum=far_sum)(x, cell, q, None, width, mu), inputs
    )
    assert_near(found, grad(dense_dipolar_energy(*inputs, widths), inputs), 3 * tolerance)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_supercell_has_the_fields_of_its_cell(threads):
    """3,000 atoms in two channels, which take the mesh and many bins."""
    x, cell, q, _ = polar()
    q, mu = random_like(q, 2), random_like(q, 2, 3)
    shifts = torch.cartesian_prod(
        torch.arange(10.0), torch.arange(15.0), torch.arange(5.0)
    ).double()
    many = (x + (shifts @ cell)[:, None]).flatten(0, 1), torch.tensor([[10], [15], [5]]) * cell

    def results(x, cell, copies):
        own = leaves(x, q.repeat(copies, 1), WIDTHS.repeat(copies), mu.repeat(copies, 1, 1))
        energy = RBSOGModule(tolerance=1e-6, threads=threads)(own[0], cell, own[1], None, *own[2:])
        return energy / copies, *grad(energy, own, torch.tensor([1.0, -2.0]))

    energy, *right = results(x, cell, 1)
    assert_near(results(*many, 750), [energy, *(torch.cat([each] * 750) for each in right)], 3e-6)


@pytest.mark.parametrize("keywords", [{}, {"far_sum": "mesh"}, {"P": 20}])
def test_widths_are_learned_from_forces(keywords):
    """With no dipoles, and one width for all atoms."""
    x, cell, q, width = leaves(*crystal(), torch.tensor(0.8, dtype=torch.float64))

    def results(energy):
        (by_positions,) = grad(energy, x, create_graph=True)
        return *grad(energy, width, retain_graph=True), *grad(by_positions.square().sum(), width)

    found = results(RBSOGModule(tolerance=1e-8, **keywords)(x, cell, q, widths=width))
    assert_near(found, results(dense_energy(x, cell, q, width.expand(4))), 1e-5)


@pytest.mark.parametrize(
    "keywords", [{"far_sum": "direct"}, {"far_sum": "mesh"}, {"near_kernel": "table"}]
)
@pytest.mark.parametrize("extras", [0, 2], ids=["charges", "widths and dipoles"])
def test_training_in_float32_is_training_in_float64(keywords, extras):
    """It takes a one-sided difference, for a weighted sum of two channels of two structures."""
    x, cells, q, batch = joined([crystal(0), crystal(1)])
    given = x, cells, random_like(q, 2), 0.3 + q.abs() / 2, random_like(q, 2, 3)

    def results(dtype):
        inputs = leaves(*(each.float().to(dtype) for each in given[: 3 + extras]))
        energies = RBSOGModule(**keywords)(*inputs[:3], batch, *inputs[3:])
        first = grad(energies, inputs, torch.tensor([[1.0, -2], [0, 3]]), create_graph=True)
        return grad(sum(each.square().sum() for each in first), inputs)

    rough = keywords.get("far_sum") != "direct" and not extras  # an engine's forces are float32
    assert_near(results(torch.float32), results(torch.float64), 1e-4 if rough else 1e-5)


def test_widths_are_learned_through_the_equilibrium():
    x, cell, q, widths = leaves(*crystal(), WIDTHS + 0.2)

    def results(equilibrate):
        charges = equilibrate(x, cell, 3 * q, torch.full_like(q, 12.0), 0.5, widths=widths)
        first = grad((charges**3).sum(), (x, widths), create_graph=True)
        return first[1], *grad(first[0].square().sum(), widths)

    assert_near(results(RBSOGModule(tolerance=1e-9).equilibrate), results(dense_equilibrium), 1e-5)


def test_like_gaussians_need_no_pairs_and_agree_with_unlike_ones():
    x, cell, q, mu = leaves(*polar(cells=(2, 2, 2)))
    found = RBSOGModule(tolerance=1e-7)(x, cell, q, widths=1.5, dipoles=mu)
    right = dense_dipolar_energy(x, cell, q, mu, torch.full_like(q, 1.5))
    assert_near([found, *grad(found, (x, cell, mu))], [right, *grad(right, (x, cell, mu))], 1e-6)


def test_gaussians_may_share_a_site():
    x, charges = leaves(torch.zeros(2, 3).double(), torch.tensor([1.0, -2.0]).double())
    dipoles, s = torch.tensor([[0.0, 0, 1], [0, 1, 3]]).double(), math.sqrt(2 * (0.5**2 + 0.8**2))
    energy = RBSOGModule(tolerance=1e-8)(x, None, charges, None, [0.5, 0.8], dipoles)
    curvature = 4 * COULOMB / (3 * math.sqrt(math.pi) * s**3)
    assert energy.item() == pytest.approx(-4 * COULOMB / (math.sqrt(math.pi) * s) + 3 * curvature)
    assert_close(grad(energy, x)[0][0], curvature * (dipoles[1] + 2 * dipoles[0]))


@pytest.mark.parametrize("periodic", [True, False])
def test_padding_may_share_a_site_and_close_points_have_their_energy(periodic):
    module, (x, cell, q) = RBSOGModule(tolerance=1e-8), crystal()
    cell = cell if periodic else None
    padded, charges = leaves(torch.cat([x, x[:1], x[:1]]), torch.cat([q, torch.zeros(2)]))
    energy = module(padded, cell, charges)
    assert_close(energy, module(x, cell, q))
    (by_positions,) = grad(energy, padded, create_graph=True)
    assert by_positions[4:].eq(0).all()
    assert grad(by_positions.square().sum(), charges)[0].isfinite().all()
    x[1] = x[0] + 1e-4
    assert_close(module(x, cell, q), dense_energy(x, cell, q), rtol=1e-9, atol=0)


def test_point_dipoles_on_one_site_are_an_error():
    with pytest.raises(ValueError, match="atoms 0 and 1 overlap"):
        RBSOGModule()(torch.zeros(2, 3), torch.eye(3), [0, 0], dipoles=torch.ones(2, 3))


def test_empty_space_is_cheap():
    x, _, q, mu = polar()
    found = RBSOGModule()(x, 1e6 * torch.eye(3), q - q.mean(), dipoles=mu)
    assert_close(found, dense_dipolar_energy(x, None, q - q.mean(), mu), rtol=1e-6, atol=0)


def test_an_atom_that_has_left_a_slab_for_good_is_refused():
    x, cell, q, mu = polar(cells=(4, 4, 4))
    cell[:, 2] = cell[2] = 0
    x[0, 2] = 1e8
    with pytest.raises(ValueError, match="no atom has left the slab"):
        RBSOGModule()(x, cell, q, dipoles=mu)


def test_a_part_of_the_sum_has_no_dipoles():
    with pytest.raises(ValueError, match="have no part='far'"):
        RBSOGModule(part="far").fields(*crystal())
