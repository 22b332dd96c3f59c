"""``torch.compile`` goes around a filter; ``export``, ``trace`` and ``script`` refuse it."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import streams
import torch_enkbf as enkbf

X, T = next(iter(streams.OrnsteinUhlenbeck(-1.0, duration=60, dt=0.1, seed=0)))
pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_enkbf.EstimateWarning"),
    pytest.mark.filterwarnings("ignore:`torch.jit.*deprecated"),
]


class Pull(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.8, dtype=torch.float64))

    def forward(self, x):
        return -self.rate * x


FILTERS = {
    "EnKBF": lambda: enkbf.EnKBF(enkbf.models.Features(nn.Linear(1, 2).double(), 1)),
    "SGD": lambda: enkbf.SGD(enkbf.models.OrnsteinUhlenbeck()),
    "Modes": lambda: enkbf.Modes("relax"),
    "StateSpace": lambda: enkbf.StateSpace(
        enkbf.Equations({"x": Pull()}, noise={"x": 1}, observe={"y": "x"}, error={"y": 0.1}, parameters={})
    ),
}


class Around(nn.Module):
    def __init__(self, filt, use):
        super().__init__()
        self.gain, self.filt, self.use = nn.Parameter(torch.tensor(1.1, dtype=torch.float64)), filt, use

    def forward(self, x, t):
        return self.use(self.filt, (self.gain * x).asinh(), t).cos() * self.gain


def everything(filt, x, t):
    filt.reset()
    parts = [filt(x[:100], t[:100]).mean]
    filt.update(x[100:200], t[100:200])
    filt.update(x[200], t[200])
    estimate, scored = filt.estimate(), filt.score(x[201:260], t[201:260])
    parts += [estimate.std, *estimate.interval(), scored.z, scored.log_density, filt.predict(1.0).upper]
    parts += [*filt.state_range, estimate.ensemble]
    if isinstance(filt, enkbf.EnKBF | enkbf.SGD):
        parts += [filt.loss(x[201:], t[201:]), *filt.drift(x[:3]), filt.ensemble, filt.forecast(1.0, 2)]
    return torch.cat([part.flatten() for part in parts])


@pytest.mark.long
@pytest.mark.parametrize("name", FILTERS)
def test_a_compiled_model_gives_the_same_values_and_gradients(name):
    from torch._dynamo.backends.debugging import aot_eager

    torch.manual_seed(0)
    torch.compiler.reset()
    plain, operations = Around(FILTERS[name](), everything), set()
    other = copy.deepcopy(plain)

    def backend(graph, inputs):
        operations.update(str(node.target) for node in graph.graph.nodes if node.op == "call_method")
        return aot_eager(graph, inputs)

    compiled = torch.compile(other, backend=backend)
    for x in (X, -X[:500]):
        expected, found = plain(x, T[: len(x)]), compiled(x, T[: len(x)])
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-12)
        (expected.sum() + found.sum()).backward()
    for ours, theirs in zip(other.parameters(), plain.parameters(), strict=True):
        assert ours.grad is not None and ours.grad.any()
        torch.testing.assert_close(ours.grad, theirs.grad)
    assert operations - {"flatten"} == {"asinh", "cos"}  # those of this file, and none of the filter's


@pytest.mark.long
def test_a_filter_can_itself_be_compiled_or_built_in_a_compiled_step():
    def step(x, t):
        return 2 * FILTERS["SGD"]()(x + 1, t).mean

    assert torch.equal(torch.compile(step, backend="eager")(X, T), step(X, T))
    assert torch.equal(2 * torch.compile(FILTERS["SGD"](), backend="eager")(X + 1, T).mean, step(X, T))


@pytest.mark.long
def test_a_compiled_step_may_hold_the_backward_pass():
    def step(filt, x, t):
        filt.zero_grad()
        filt.score(x, t).log_density.sum().backward()
        return next(filt.parameters()).grad

    given, graphs = (FILTERS["StateSpace"](), X[:50], T[:50]), []
    compiled = torch.compile(step, backend=lambda graph, _: graphs.append(graph) or graph)
    assert torch.equal(compiled(*given), step(*given)) and len(graphs) <= 1  # that of the sum


def updated(filt, x, t):
    filt.update(x, t)
    return x


CAPTURES = {
    "trace": torch.jit.trace,
    "script": lambda model, _: torch.jit.script(model),
    "export": torch.export.export,
    "strict export": lambda model, given: torch.export.export(model, given, strict=True),
    "fullgraph": lambda model, given: torch.compile(model, backend="eager", fullgraph=True)(*given),
}


@pytest.mark.parametrize("rows", [slice(10, 11), slice(10, 100)], ids=["one", "many"])
@pytest.mark.parametrize(
    "how", ["trace", "script", *(pytest.param(how, marks=pytest.mark.long) for how in list(CAPTURES)[2:])]
)
def test_a_whole_graph_is_refused_and_leaves_the_state(how, rows):
    filt, twin = (enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck()) for _ in range(2))
    for each in (filt, twin):
        for x, t in zip(X[:10], T[:10], strict=True):  # these wait in the buffer
            each.update(x, t)
    with pytest.raises(RuntimeError, match=r"cannot be part of a graph.*only the modules around it"):
        CAPTURES[how](Around(filt, updated), (X[rows], T[rows]))
    np.testing.assert_array_equal(filt(X[10:], T[10:]).mean, twin(X[10:], T[10:]).mean)


@pytest.mark.long
def test_using_a_filter_does_not_import_the_compiler():
    code = (
        "import sys, numpy as np, torch_enkbf as enkbf\n"
        "x = np.random.default_rng(0).standard_normal(500)\n"
        "for filt in enkbf.EnKBF(enkbf.models.OrnsteinUhlenbeck(), dt=1), enkbf.Modes(dt=1):\n"
        "    filt(x), filt.score(x), filt.predict()\n"
        "assert 'torch._dynamo' not in sys.modules"
    )
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)


def test_a_warning_still_points_at_the_callers_line():
    filt = enkbf.EnKBF(enkbf.models.Basis([torch.sin, torch.sin]))
    filt.update(X, T)
    with pytest.warns(enkbf.EstimateWarning) as caught:
        filt.estimate()
    assert caught[0].filename == __file__
