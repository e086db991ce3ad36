"""The module among PyTorch's machinery, and given bad input."""

import copy
import inspect
import io
import subprocess
import sys

import pytest
import torch
from torch.autograd import grad
from torch.testing import assert_close

from rbsog import Engine
from rbsog.near.layout import LATTICE_BASE
from rbsog.settings import SETTING_NAMES
from rbsog_torch import RBSOGModule, operators
from torch_systems import LARGE, Labelled, crystal, dense_energy, joined


class Model(torch.nn.Module):
    """It uses all three methods."""

    def __init__(self, **keywords):
        super().__init__()
        self.coulomb = RBSOGModule(**keywords)
        self.weights = torch.nn.Parameter(torch.tensor([0.7, -0.4, 1.1], dtype=torch.float64))

    def forward(self, positions, cells, batch):
        chi = torch.sin(positions @ self.weights)
        charges = self.coulomb.equilibrate(positions, cells, chi, 12.0, batch=batch, widths=0.5)
        charges = charges + self.coulomb.potentials(positions, cells, chi, batch) / 20
        return self.coulomb(positions, cells, charges, batch)


def sample(*seeds):
    positions, cells, _, batch = joined([crystal(seed, (1, 1, 1 + seed % 3)) for seed in seeds])
    return positions.requires_grad_(), cells.requires_grad_(), batch


def results(model, *inputs):
    energies = model(*inputs)
    return energies, *grad(energies.sum(), [*inputs[:2], *model.parameters()])


@pytest.mark.parametrize("cells", [(2, 2, 2), LARGE])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_gives_the_engines_result_in_the_type_given(dtype, cells):
    inputs = [each.to(dtype).requires_grad_() for each in crystal(cells=cells)]
    right = Engine(precision="double", base=LATTICE_BASE).compute(
        *(each.detach().numpy() for each in inputs)
    )
    energy = RBSOGModule()(*inputs)
    gradients = grad(energy, inputs, create_graph=True)
    assert {each.dtype for each in (energy, *gradients)} == {dtype}
    error = 1e-4 if dtype == torch.float32 else 1e-10
    assert energy.item() == pytest.approx(right.energy, rel=error)
    assert (gradients[0] + torch.tensor(right.forces)).abs().max() < 10 * error
    # Forces are quadratic in the charges, so q . dF/dq is 2 F. Rounding would spoil that.
    (second,) = grad(gradients[0], inputs[2], gradients[0].detach())
    assert_close(second @ inputs[2], 2 * (gradients[0] ** 2).sum(), rtol=error * 100, atol=0)


def test_plain_values_serve_for_all_but_the_positions():
    module, (positions, cell, _) = RBSOGModule(), crystal()
    right = module(positions, cell, torch.tensor([1.0, 1, -1, -1]))
    assert module(positions, cell.numpy(), [1, 1, -1, -1]) == right
    assert module(positions, cell.tolist(), torch.tensor([1, 1, -1, -1])) == right


def test_without_gradients():
    model, inputs = Model(), sample(0, 1)
    right = model(*inputs)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert not model(*inputs).requires_grad
            assert_close(model(*inputs), right.detach(), rtol=0, atol=0)


@pytest.mark.parametrize("keywords", [{"cutoff": 9.0}, {"P": 5, "noise": 10.0}])
def test_copies_and_saved_models_carry_on_alike(keywords):
    model, inputs, file = Model(**keywords), sample(0, 1), io.BytesIO()
    model(*inputs)
    torch.save(model, file)
    copies = copy.deepcopy(model), torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    right = model(*inputs)
    for each in copies:
        assert_close(each(*inputs), right)
    assert list(model.state_dict()) == ["weights"]


def test_it_shows_its_keywords():
    assert repr(RBSOGModule()) == "RBSOGModule()"
    assert repr(RBSOGModule(P=9, seed=3, cutoff=8)) == "RBSOGModule(P=9, cutoff=8.0, seed=3)"
    assert set(inspect.signature(RBSOGModule).parameters) == set(SETTING_NAMES)


def test_a_vast_cell_gives_the_energy_of_no_cell():
    module = RBSOGModule()
    for scale in (1e4, 1e5, 1e9):
        assert module(X, scale * H, Q, B) == pytest.approx(module(X, None, Q, B), abs=1e-3)


def test_a_change_in_place_is_noticed():
    positions, cell, charges = crystal()
    energy = RBSOGModule()(positions, cell, charges.requires_grad_())
    positions += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        energy.backward()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_in_the_workers_of_a_data_loader(start):
    data = Labelled()
    right = torch.stack([data[0], data[1]])  # so that a fork finds threads at work
    options = {"num_workers": 1, "multiprocessing_context": start, "timeout": 300}
    assert_close(torch.cat(list(torch.utils.data.DataLoader(data, **options))), right)


def test_it_takes_pytorchs_number_of_threads(monkeypatch):
    asked, solver, before = [], operators.StructureSolver, torch.get_num_threads()

    def spy(settings):
        asked.append(settings.threads)
        return solver(settings)

    monkeypatch.setattr(operators, "StructureSolver", spy)
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            RBSOGModule(cutoff=7.5)(*crystal())
        RBSOGModule(cutoff=7.5, threads=2)(*crystal())
    finally:
        torch.set_num_threads(before)
    assert asked == [1, 3, 2]


@pytest.mark.slow
def test_the_operators_pass_pytorchs_own_checks():
    (positions, cells, batch), settings = sample(0, 1), RBSOGModule()._exact
    widths = torch.full((6,), 0.5, dtype=torch.float64, requires_grad=True)
    moments = torch.linspace(-1, 1, 48).double().view(2, 6, 4).requires_grad_()
    weights, values = torch.arange(4.0).double().view(2, 2), moments[..., 0].detach().contiguous()
    problem = positions, cells, widths, moments, batch, settings, None, True
    torch.library.opcheck(operators.energies, problem)
    torch.library.opcheck(operators.weighted_gradient, (*problem, weights, *[None] * 4))
    along = tuple(each.detach() for each in problem[:4])
    torch.library.opcheck(
        operators.weighted_curvature, (*along, *problem[4:], weights, *along, *[None] * 4)
    )
    system = positions, cells, batch, widths, settings
    torch.library.opcheck(operators.equilibrium, (*system, values, 12 + values, weights))


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"P": 5, "seed": 0, "noise": 10.0}])
def test_one_compiled_graph_serves_all_sizes(keywords):
    torch.compiler.reset()
    compiled = torch.compile(Model(**keywords), fullgraph=True, dynamic=True, backend="aot_eager")
    model = Model(**keywords)
    with torch._dynamo.config.patch(error_on_recompile=True):
        for inputs in (sample(1, 2), sample(1, 2, 4, 5)):
            assert_close(results(compiled, *inputs), results(model, *inputs))


def test_a_traced_graph_of_forces_trains():
    """`torch.compile` has no double backward, so force fields trace their forces first."""
    from torch.fx.experimental.proxy_tensor import make_fx

    module, (positions, cell, charges) = RBSOGModule(tolerance=1e-10), crystal()

    def forces(energy_of, positions, charges):
        positions = positions.detach().requires_grad_()
        return -grad(energy_of(positions, cell, charges), positions, create_graph=True)[0]

    traced = make_fx(lambda x, q: forces(module, x, q))(positions + 0.1, charges.flip(0))
    compiled = torch.compile(traced, fullgraph=True, backend="aot_eager")
    found, right = (
        grad((each**2).sum(), charges)
        for each in [
            compiled(positions, charges.requires_grad_()),
            forces(dense_energy, positions, charges),
        ]
    )
    assert_close(found, right, rtol=1e-5, atol=0)


def test_an_exported_model_runs():
    model, inputs, file = Model(), tuple(each.detach() for each in sample(0, 1)), io.BytesIO()
    torch.export.save(torch.export.export(model, inputs), file)
    assert_close(torch.export.load(file).module()(*inputs), model(*inputs))


def test_tensors_on_another_device_are_copied_over_and_back():
    """With tensors that have a device and no data, so that no GPU is needed."""
    with torch._subclasses.FakeTensorMode():
        shapes = (4, 3), (2, 3, 3), (4,)
        positions, cells, values = (torch.empty(shape, device="meta") for shape in shapes)
        batch, module = torch.empty(4, dtype=torch.int64, device="meta"), RBSOGModule()
        found = (
            module(positions, cells, values, batch, widths=values),
            module.potentials(positions, cells, values, batch),
            module.equilibrate(positions, cells, values, values, batch=batch),
        )
    assert {(each.device.type, each.dtype) for each in found} == {("meta", torch.float32)}


def with_entry(tensor, index, value):
    tensor = tensor.clone()
    tensor[index] = value
    return tensor


X, H, Q, B = joined([crystal(0), crystal(1)])
NAN = float("nan")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"positions": X.numpy()}, TypeError, "must be a tensor"),
        ({"positions": X.long()}, TypeError, "floating-point"),
        ({"positions": X.T}, ValueError, r"\(n, 3\), not \(3, 8\)"),
        ({"positions": with_entry(X, 5, NAN)}, ValueError, "positions must be finite.* entry 5"),
        ({"positions": with_entry(X, 7, X[5] + H[1, 0])}, ValueError, "structure 1, atoms 1 and 3"),
        ({"positions": with_entry(X, 2, 1e30)}, ValueError, "atom 2 is more than .* blown up"),
        ({"positions": with_entry(X, 2, 1e12), "cell": None}, ValueError, "atom 2 .* blown up"),
        ({"cell": H.view(-1, 3)}, ValueError, r"cell.view\(-1, 3, 3\)"),
        ({"batch": None}, ValueError, "give `batch` too"),
        ({"cell": H[:1]}, ValueError, "atom 4 belongs to structure 1, but there are 1 cells"),
        ({"cell": with_entry(H, (1, 0, 0), NAN)}, ValueError, "cells must be finite"),
        ({"cell": with_entry(H, (1, 0), H[1, 1])}, ValueError, "structure 1, the cell .* flat"),
        ({"cell": with_entry(H, (1, slice(2)), 0)}, ValueError, "structure 1, two lattice vectors"),
        ({"cell": H * 1e-3}, ValueError, "structure 0, .*check the units"),
        ({"charges": Q[:5]}, ValueError, r"\(8,\) or \(8, channels\), not \(5,\)"),
        ({"charges": with_entry(Q, 6, NAN)}, ValueError, "charges must be finite.* entry 6"),
        ({"charges": Q * 1e200}, ValueError, "give them in e"),
        ({"charges": Q * 1j}, TypeError, "must be real"),
        ({"charges": None}, TypeError, "charges must be a tensor"),
        ({"batch": B.double()}, TypeError, "as an integer"),
        ({"batch": B[:3]}, ValueError, r"batch must have shape \(8,\)"),
        ({"batch": B - 1}, ValueError, "count from 0"),
        ({"widths": 1e200, "cell": None}, ValueError, "a width is 1.0e.200 A"),
        ({"cell": H * 1e-12, "dipoles": X}, ValueError, "structure 0, .* thick: check the units"),
        ({"widths": -1.0}, ValueError, "cannot be negative"),
        ({"widths": 1e4 * Q.abs()}, ValueError, "structure 0, .*units"),
        ({"dipoles": X[:, None]}, ValueError, r"dipoles must have shape \(8, 3\)"),
        ({"dipoles": with_entry(X, 3, NAN)}, ValueError, "dipoles must be finite.* entry 3"),
        ({"dipoles": X * 1e200}, ValueError, "give them in e"),
        ({"dipoles": X, "widths": 1e4 * Q.abs()}, ValueError, "structure 0, .*units"),
        ({"widths": Q[:3].abs()}, ValueError, r"one number or have shape \(8,\)"),
    ],
)
def test_bad_input_is_named_and_leaves_the_module_usable(changes, error, message):
    module, good = RBSOGModule(), {"positions": X, "cell": H, "charges": Q, "batch": B}
    right = module(**good)
    with pytest.raises(error, match=message):
        module(**good | changes)
    assert module(**good).equal(right)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hardness": torch.ones(3)}, r"hardness must be one number or have shape \(8,\)"),
        ({"hardness": NAN}, "hardness must be finite"),
        ({"hardness": -1.0}, "structure 0, the charges have no minimum"),
        ({"total_charge": torch.ones(8)}, r"total_charge must be one number or have shape \(2,\)"),
        ({"total_charge": 1, "batch": 0 * B}, "structure 1 has no atoms"),
    ],
)
def test_bad_problems_of_equilibrium(changes, message):
    with pytest.raises(ValueError, match=message):
        RBSOGModule().equilibrate(X, H, Q, **{"hardness": 12.0, "batch": B} | changes)


def test_bad_keywords_are_refused_at_once():
    with pytest.raises(TypeError, match="Did you mean 'tolerance'"):
        RBSOGModule(tolerence=1e-5)
    with pytest.raises(ValueError, match="only for a neutral cell"):
        RBSOGModule(boundary="spherical")


def test_a_loss_that_is_not_finite_is_named():
    positions = X.clone().requires_grad_()
    (gradient,) = grad(RBSOGModule()(positions, H, Q, B).sum(), positions, create_graph=True)
    with pytest.raises(ValueError, match="Check the loss"):
        (gradient * NAN).sum().backward()


def test_pytorch_is_optional():
    script = (
        "import sys, rbsog.hosting, rbsog_ase; assert 'torch' not in sys.modules\n"
        "sys.modules['torch'] = None; import rbsog_torch"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: rbsog_torch needs PyTorch" in done.stderr
