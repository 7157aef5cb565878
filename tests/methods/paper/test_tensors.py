"""Batches, dtypes and devices."""

import pytest
import torch

import torchpp
from tests.methods.paper.problems import Face, solve_unfinished, steps
from torchpp.methods import Extragradient, ForwardBackward, InertialTseng, ProximalPoint, Tseng
from torchpp.methods._base import Goal
from torchpp.sets import Box

INERTIA = {"alpha": 0.5, "beta": lambda k: 1 / (k + 1)}
FOR_GAMES = [Tseng(**INERTIA), Extragradient(**INERTIA), ProximalPoint(**INERTIA), InertialTseng(alpha=0.1)]
ALL = [*FOR_GAMES, ForwardBackward(cocoercivity=0.01, **INERTIA)]


def name(method):
    return type(method).__name__


def select(method):
    return "any" if isinstance(method, InertialTseng) else "nearest"


def assert_same_path(together, alone, index):
    for joint, own in zip(together, alone, strict=False):
        for field in ("iterate", "point", "step_length", "accepted"):
            torch.testing.assert_close(
                getattr(joint, field)[index], getattr(own, field), rtol=1e-7, atol=1e-9, equal_nan=True
            )
    assert together[-1].status[index] == alone[-1].status


@pytest.mark.parametrize("method", ALL, ids=name)
def test_each_inclusion_of_a_batch_runs_as_it_does_alone(method):
    generator = torch.Generator().manual_seed(0)
    anchors, targets = torch.randn(2, 2, 2, 3, generator=generator, dtype=torch.float64)
    slopes = torch.tensor([[1e-3, 1], [5, 20]], dtype=torch.float64)[..., None]

    def run(index):
        problem = torchpp.Inclusion(lambda z: slopes[index] * (2 * z - targets[index]).tanh(), Box(-1, 1))
        return steps(problem, anchors[index], method, 15, select=select(method))

    together = run(...)
    for index in [(0, 0), (0, 1), (1, 0), (1, 1)]:
        assert_same_path(together, run(index), index)


@pytest.mark.parametrize("method", FOR_GAMES, ids=name)
def test_each_game_of_a_batch_runs_as_it_does_alone(method):
    payoffs = torch.randn(3, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    # The second game ends within a few steps and is dropped from the batch.
    batch = torch.stack([payoffs, 0 * payoffs, 1e6 * payoffs.flip(0), 1e-6 * payoffs])

    def run(index):
        start = torch.linspace(0, 1, 7, dtype=torch.float64)
        options = {"method": method, "select": select(method), "start": start, "max_steps": 15}
        return list(torchpp.iterate(torchpp.MatrixGame(batch[index]), **options))

    together = run(...)
    assert together[-2].status[1] == torchpp.Status.CONVERGED
    for index in range(4):
        assert_same_path(together, run(index), index)


@pytest.mark.parametrize("method", ALL, ids=name)
def test_float32_is_kept_whatever_the_default_dtype(method):
    face = Face.random(0)
    anchor = torch.tensor(face.anchor, dtype=torch.float32)
    before, default = anchor.clone(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        solution = solve_unfinished(
            face.problem(torch.float32), anchor, method=method, select=select(method), max_steps=5
        )
    finally:
        torch.set_default_dtype(default)
    assert {t.dtype for t in (solution.point, solution.v, solution.distance_bound)} == {torch.float32}
    assert torch.equal(anchor, before)


USERS = [ProximalPoint(resolvent=lambda w, step: w), ProximalPoint(inner=lambda w, step: (w, w, 0.0))]
META = torch.empty(2, 7, device="meta")
INCLUSION = torchpp.Inclusion(torch.tanh, Box(-1, 1))
GAME = torchpp.MatrixGame(torch.empty(2, 3, 4, device="meta"))


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("problem", "method"),
    [*((INCLUSION, m) for m in [*ALL, *USERS, Tseng(lipschitz=1)]), *((GAME, m) for m in FOR_GAMES)],
    ids=name,
)
def test_a_step_needs_no_host_sync(problem, method):
    # A meta tensor has no values: reading one, or mixing it with a CPU vector, raises.
    goal = Goal(select(method) == "nearest", META[:, :1])
    task = method._prepare(problem._task(META, META), goal)
    state = method._step(task, method._step(task, method._init(task, goal)))
    assert (state.x.device.type, state.x.shape) == ("meta", META.shape)
