import subprocess
import sys

import pytest
import torch
from torch import nn

import torchpp
from torchpp.sets import NonNegative

# The tracer itself reads `.grad` after any break in a graph.
pytestmark = [pytest.mark.cpu, pytest.mark.filterwarnings("ignore:The .grad attribute")]


@pytest.fixture
def compiled():
    """Compiles a function, and notes the operations of each graph."""
    graphs = []

    def backend(graph, inputs):
        nodes = (node for node in graph.graph.nodes if node.op.startswith("call"))
        graphs.append([getattr(node.target, "__name__", node.target) for node in nodes])
        return graph.forward

    yield lambda function: torch.compile(function, backend=backend), graphs
    torch.compiler.reset()


def test_a_layer_is_one_call_between_two_graphs(compiled):
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = torchpp.EquilibriumLayer(
                nn.Linear(4, 4),
                lambda m, x: torchpp.Inclusion(lambda z: 3 * z + m(z) - x, NonNegative(4)),
                warm_start=False,
            )

        def forward(self, x):
            return self.layer(x.cos()).sin().sum()

    def step(x):
        loss = model(x)
        return loss, torch.autograd.grad(loss, model.layer.model.weight)

    (compile_, graphs), model = compiled, Model()
    quick = compile_(step)
    for x in torch.randn(3, 8, 4):
        torch.testing.assert_close(quick(x), step(x))
    assert graphs == [["cos"], ["sin", "sum"]]


def test_solve_is_one_call_too(compiled):
    def value(t):
        b = t.exp()
        return torchpp.solve(torchpp.Inclusion(lambda z: 2 * z - b), torch.zeros(3)).point.sin()

    compile_, graphs = compiled
    t = torch.randn(3)
    torch.testing.assert_close(compile_(value)(t), (t.exp() / 2).sin(), atol=1e-4, rtol=0)
    assert [name for graph in graphs for name in graph if not name.startswith("_log_api")] == [
        "exp",
        "zeros",
        "sin",
    ]


def test_a_plain_solve_does_not_import_the_compiler():
    code = (
        "import sys, torch, torchpp; A = torch.eye(2, requires_grad=True); "
        "torchpp.solve(torchpp.MatrixGame(A)).value.backward(); assert 'torch._dynamo' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
