"""A solve for each kind of state, as (problem, options)."""

import io

import numpy as np
import torch

import torchpp
from tests.checkpoints.released import POKER
from torchpp import Game, Inclusion, MatrixGame, methods, sets
from torchpp._saved import checkpoint
from torchpp.operators import Affine


def payoffs(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(-1, 1, shape))


def network(d, *batch, dtype=torch.float64):
    """A softplus network plus a rotation, in a box. Its F is a plain function."""
    weights, turn, shift = (
        each.to(dtype) for each in (payoffs(d, d), payoffs(d, d, seed=1), payoffs(*batch, d, seed=2))
    )

    def force(z):
        return torch.nn.functional.softplus(3 * z @ weights) @ weights.T + z @ (turn - turn.T) + 5 * shift

    return Inclusion(force, sets.Box(-1.0, 1.0)), {"anchor": torch.zeros(*batch, d, dtype=dtype)}


def duopoly():
    losses = [lambda x, y: (x * (x + y - 3)).sum(-1), lambda x, y: (y * (x + 2 * y - 4)).sum(-1)]
    return Game(losses, [sets.Simplex(3), sets.Box(0.0, torch.full((3,), 0.7, dtype=torch.float64))]), {}


def _farthest(penalties):
    def f(x, y):
        return y @ (x - payoffs(4, 3)).square().sum(-1) - (penalties * y.square()).sum()

    return Game.saddle(f, [3, sets.Simplex(4)]), {
        "method": methods.AugmentedLagrangian(),
        "atol": 1e-3,
        "select": "any",
    }


def _with(case, **options):
    return case[0], case[1] | options


def _game(*shape, temperature=None, **options):
    return MatrixGame(payoffs(*shape), temperature=temperature), options


def _cocoercive():
    return Inclusion(lambda z: torch.tanh(z - payoffs(4)), sets.Simplex(4)), {"anchor": payoffs(4, seed=1)}


def _shared_matrix():
    factor, offset = payoffs(16, 16), payoffs(8, 16)
    problem = torchpp.Inclusion(lambda z: z @ factor @ factor.T + z + offset, torchpp.sets.NonNegative())
    return problem, {"anchor": 0 * offset}


def _logarithm():
    gains = torch.tensor([0.1, 0.9, 0.85])
    return Inclusion(lambda z: 0.02 * z.log() - gains, sets.Simplex(3)), {"anchor": gains}


def _transport():
    rows = torch.tensor([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]], dtype=torch.float64).to_sparse()
    plans = sets.Polyhedron(A_eq=rows, b_eq=[1, 2, 1.5], lower=0)
    costs = torch.tensor([[1, 2, 3, 4], [1, 2, 3, 5]], dtype=torch.float64)
    return Inclusion(Affine(torch.zeros(4, 4, dtype=torch.float64), costs), plans), {"anchor": payoffs(2, 4)}


CASES = {
    "primal-dual": lambda: _game(20, 24, method=methods.PrimalDual()),
    "primal-dual, batch": lambda: _game(3, 8, 9, method=methods.PrimalDual(), select="any"),
    "sparse": lambda: (MatrixGame(payoffs(9, 8).relu().to_sparse()), {"method": methods.PrimalDual()}),
    "interior point, batch": lambda: _game(4, 30, 40),
    "working set": lambda: _game(60, 50, method=methods.WorkingSet()),
    "newton": lambda: network(40),
    "newton, by products": lambda: _with(network(300), select="any", tol=1e-4),
    "newton, batch": lambda: network(6, 3),
    "newton, shared inverse": _shared_matrix,
    "newton, float32": lambda: network(20, dtype=torch.float32),
    "newton, game": duopoly,
    "tseng": lambda: _game(6, 7, method=methods.Tseng(alpha=lambda k: 1 / (k + 2)), tol=1e-2),
    "tseng, warm": lambda: _with(network(4), method=methods.Tseng(), tol=1e-2, start=payoffs(4)),
    "extragradient": lambda: _with(network(4), method=methods.Extragradient(), tol=1e-2),
    "forward-backward": lambda: _with(
        _cocoercive(), method=methods.ForwardBackward(cocoercivity=1.0), tol=1e-3
    ),
    "proximal point": lambda: _with(network(4), method=methods.ProximalPoint(), tol=1e-2),
    "inertial tseng": lambda: _with(network(4), method=methods.InertialTseng(), select="any", tol=1e-5),
    "optimistic": lambda: _game(2, 4, 5, method=methods.Optimistic(), select="any", tol=1e-3),
    "golden ratio": lambda: _with(network(4), method=methods.GoldenRatio(), select="any", tol=1e-5),
    "anchored": lambda: _with(network(4), method=methods.AnchoredExtragradient(), tol=1e-2),
    "proximal point, newton": lambda: _with(
        network(4), method=methods.ProximalPoint(inner=methods.Newton(), alpha=0.1, step_length=1e3)
    ),
    "newton, logarithm": _logarithm,
    "lagrangian": lambda: _farthest(0.0),
    "lagrangian, then newton": lambda: _farthest(torch.arange(4.0)),
    "smooth": lambda: _game(2, 12, 9, temperature=0.01),
    "maximum entropy": lambda: _game(12, 9, select="max_entropy"),
    "rows, batch": _transport,
    "rows, curved": lambda: _with(
        (Inclusion(network(5)[0].F, sets.Sublevel(lambda z: z.pow(4).sum(-1) - 1)), {}), anchor=payoffs(5)
    ),
    "tree": lambda: (torchpp.load(io.StringIO(POKER)), {}),
    "tree, primal-dual": lambda: (torchpp.load(io.StringIO(POKER)), {"method": methods.PrimalDual()}),
}


def solve_case(name, **more):
    problem, options = CASES[name]()
    return torchpp.solve(problem, **options | more)


def save_at_every_check():
    """For a process of its own."""
    checkpoint.SECONDS = checkpoint.PATIENCE = 0


def assert_same(found, expected):
    for field in ("point", "v", "epsilon", "status", "distance_bound", "scale"):
        assert torch.equal(getattr(found, field), getattr(expected, field)), field
    assert (found.steps, found.operator_calls) == (expected.steps, expected.operator_calls)
