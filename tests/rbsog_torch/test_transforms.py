"""Under PyTorch's transforms, a gradient is the eager one or an error."""

import io
import os
import signal
import subprocess
import sys
import threading

import pytest
import torch
from torch.autograd import grad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from rbsog_torch import RBSOGModule, operators
from torch_systems import crystal

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit:DeprecationWarning")

X, CELL, Q = crystal()
WEIGHTS = torch.tensor([0.7, -0.4, 1.1], dtype=torch.float64)
METHODS = ["energy", "potentials", "fields", "equilibrate"]


class Learned(torch.nn.Module):
    """An energy through one of the methods, with charges, dipoles and widths that follow the atoms."""

    def __init__(self, method, **keywords):
        super().__init__()
        self.method, self.coulomb = method, RBSOGModule(**keywords)

    def forward(self, x, cell, weights):
        q, mu, widths = torch.sin(x @ weights), torch.cos(x * weights), 0.5 + weights[0] ** 2
        if self.method == "energy":
            return self.coulomb(x, cell, q, widths=widths, dipoles=mu)
        if self.method == "potentials":
            return self.coulomb.potentials(x, cell, q).square().sum()
        if self.method == "fields":
            return self.coulomb.fields(x, cell, q, widths=0.6, dipoles=mu).square().sum()
        return self.coulomb.equilibrate(x, cell, q, 12.0, widths=widths).pow(3).sum()


def slopes(model, x, weights):
    return grad(model(x, CELL, weights), x, create_graph=True)[0]


def training(slopes_of):
    """The slopes, and the gradient of a loss on them."""
    x, weights = X.clone().requires_grad_(), WEIGHTS.clone().requires_grad_()
    found = slopes_of(x, weights)
    return found.detach(), *grad(found.square().sum(), weights)


def eager(method):
    return training(lambda *inputs: slopes(Learned(method), *inputs))


@pytest.mark.parametrize("method", METHODS)
def test_traced_forces_keep_their_training_gradient(method):
    model, examples = Learned(method), [(each + 0.1).requires_grad_() for each in (X, WEIGHTS)]
    traced = make_fx(lambda x, weights: slopes(model, x, weights))(*examples)
    assert_close(training(traced), eager(method))


def test_a_graph_that_was_traced_with_fixed_widths_can_learn_them():
    module, width = RBSOGModule(tolerance=1e-8), torch.tensor(0.8, dtype=torch.float64)
    traced = make_fx(lambda width: module(X, CELL, Q, widths=width))(width)
    width.requires_grad_()
    assert_close(grad(traced(width), width), grad(module(X, CELL, Q, widths=width), width))


@pytest.mark.parametrize("method", METHODS)
def test_torch_func(method):
    model = Learned(method)

    def loss(weights):
        found = torch.func.grad(model)(X, CELL, weights)
        return found.square().sum(), found

    by_weights, found = torch.func.grad(loss, has_aux=True)(WEIGHTS)
    assert_close((found, by_weights), eager(method))
    assert_close(training(lambda x, w: torch.func.grad(model)(x, CELL, w)), eager(method))


@pytest.mark.parametrize("method", METHODS)
def test_vectorised_hessians_are_the_looped_ones(method):
    def energy(weights):
        return Learned(method)(X, CELL, weights)

    right = torch.autograd.functional.hessian(energy, WEIGHTS)
    assert_close(torch.autograd.functional.hessian(energy, WEIGHTS, vectorize=True), right)
    assert_close(torch.func.jacrev(torch.func.jacrev(energy))(WEIGHTS), right)


def test_jacobians_by_the_charges():
    module, jacobian = RBSOGModule(), torch.autograd.functional.jacobian

    def potentials(q):
        return module.potentials(X, CELL, q)

    right = torch.stack([potentials(each) for each in torch.eye(4).double()])
    assert_close(torch.vmap(potentials)(torch.eye(4).double()), right)
    assert_close(jacobian(potentials, Q, vectorize=True), right)
    assert_close(torch.func.jacrev(potentials)(Q), right)
    hessian = torch.autograd.functional.hessian(lambda q: module(X, CELL, q), Q, vectorize=True)
    assert_close(hessian, right)


@pytest.mark.parametrize("method", ["forward", "potentials", "fields", "equilibrate"])
def test_a_result_may_be_changed_in_place(method):
    x, hardness = X.clone().requires_grad_(), [12.0] * (method == "equilibrate")
    results = [getattr(RBSOGModule(), method)(x, CELL, Q, *hardness) for _ in range(2)]
    results[0] += x.sum()
    assert_close(*(grad(each.square().sum(), x) for each in (results[0], results[1] + x.sum())))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_repeats_its_random_batches(reentrant):
    positions, cell, charges = crystal(cells=(4, 4, 4))

    def results(wrap):
        module, x = RBSOGModule(P=10, seed=1, noise=10.0), positions.clone().requires_grad_()

        def product(x):
            return module(x, cell, charges) * module(x, cell, charges)

        (wrap(product, x) + 2 * wrap(product, x)).backward()
        return x.grad, module(x, cell, charges)

    found = results(lambda *call: checkpoint(*call, use_reentrant=reentrant))
    assert_close(found, results(lambda function, x: function(x)))


def test_a_checkpoint_that_cannot_repeat_its_batch_raises():
    inputs, options = (X.clone().requires_grad_(), CELL, Q), {"preserve_rng_state": False}
    energy = checkpoint(RBSOGModule(P=10), *inputs, use_reentrant=False, **options)
    with pytest.raises(RuntimeError, match="preserve_rng_state=True"):
        energy.backward()


@pytest.mark.parametrize("method", METHODS)
def test_a_scripted_model_is_saved_loaded_and_trained(method):
    file = io.BytesIO()
    torch.jit.save(torch.jit.script(Learned(method)), file)
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    for _ in range(3):  # the later calls are optimised
        assert_close(training(lambda *inputs: slopes(loaded, *inputs)), eager(method))


def test_a_scripted_module_counts_its_batches_and_refuses_what_eager_does():
    inputs, keywords = crystal(cells=(4, 4, 4)), {"P": 10, "seed": 1, "noise": 10.0}
    scripted, module = torch.jit.script(RBSOGModule(**keywords)), RBSOGModule(**keywords)
    assert_close(*([each(*inputs) for _ in range(4)] for each in (scripted, module)))
    with pytest.raises(RuntimeError, match=r"charges must have shape \(4,\)"):
        scripted(X, CELL, Q[:2])
    with torch.autograd.forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        scripted(torch.autograd.forward_ad.make_dual(X, X), CELL, Q)


@pytest.mark.slow
def test_another_process_loads_a_scripted_model_once_it_has_imported_the_package(tmp_path):
    torch.jit.script(RBSOGModule()).save(tmp_path / "model.pt")
    script = (
        "import torch, rbsog_torch\n"
        "print(torch.jit.load('model.pt')(torch.eye(3), None, torch.ones(3)).item())"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert float(done.stdout) == pytest.approx(3 * 14.399645 / 2**0.5), done.stderr


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_child_computes_though_another_thread_was_in_a_sum():
    module, summing, forked = RBSOGModule(), threading.Event(), threading.Event()
    right = module(X, CELL, Q)

    def stay_in_a_sum():
        with operators._solver(module._for_float64)._lock:
            summing.set()
            forked.wait()

    threading.Thread(target=stay_in_a_sum).start()
    summing.wait()
    if not (child := os.fork()):
        signal.alarm(60)
        try:
            os._exit(int(module(X, CELL, Q) != right))
        finally:
            os._exit(2)
    forked.set()
    assert os.waitpid(child, 0)[1] == 0
