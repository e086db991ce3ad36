"""PyTorch files that a release wrote give the results that it gave. Never regenerate them."""

import pytest
import torch
from torch.testing import assert_close

from processes import DATA
from rbsog_torch import RBSOGModule

RELEASED = torch.load(DATA / "torch-results-1.pt")
INPUTS = RELEASED["inputs"]  # positions, cells, two channels of charges, batch


def test_a_saved_module_keeps_its_keywords_and_its_step():
    saved = torch.load(DATA / "torch-module-1.pt", weights_only=False)
    assert repr(saved["exact"]) == "RBSOGModule(tolerance=1e-07, cutoff=9.0)"
    assert_close(saved["exact"](*INPUTS), RELEASED["exact"], rtol=1e-7, atol=0)
    fresh = RBSOGModule(P=5, seed=3, noise=10.0)
    first, second = fresh(*INPUTS), fresh(*INPUTS)
    assert not torch.allclose(first, second)
    assert_close(saved["sampled"](*INPUTS), second)


def test_a_state_dict_loads_strictly():
    parts = {"linear": torch.nn.Linear(3, 1), "exact": RBSOGModule(), "sampled": RBSOGModule(P=5)}
    state = torch.load(DATA / "torch-state-1.pt")
    torch.nn.ModuleDict(parts).load_state_dict(state, strict=True)
    assert_close(parts["linear"].weight, state["linear.weight"].float())


@pytest.mark.parametrize("name", ["graph", "training-graph"])
def test_an_exported_graph_gives_its_results(name):
    """The first calls the three methods. The second is the gradient of a loss on forces."""
    graph = torch.export.load(DATA / f"torch-{name}-1.pt2").module()
    for found, right in zip(graph(*INPUTS), RELEASED[name], strict=True):
        assert (found - right).norm() < 1e-6 * right.norm()


def test_an_exported_graph_can_be_differentiated():
    graph = torch.export.load(DATA / "torch-graph-1.pt2").module()
    positions = INPUTS[0].clone().requires_grad_()
    (found,) = torch.autograd.grad(graph(positions, *INPUTS[1:])[0].square().sum(), positions)
    assert_close(found, RELEASED["training-graph"][0], rtol=1e-6, atol=1e-6)


def test_the_manuals_program_gives_its_results():
    names = {}
    exec((DATA / "manual-3" / "torch.txt").read_text("utf-8"), names)
    for name, right in RELEASED["manual"].items():
        assert (names[name] - right).norm() < 1e-4 * right.norm()
