"""Smooth games that are drawn towards a reference policy."""

import copy
import io
import math

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, rel_entr, softmax
from torch import nn

from torchpp import MatrixGame, methods, solve

SMALL = torch.tensor([[3.0, -1, 2], [-2, 4, 5]], dtype=torch.float64)
P, Q = [0.1, 0.9], [0.2, 0.3, 0.5]


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def fixed_point_error(payoffs, t, logs, solution):
    A, logs = payoffs.double().numpy(), np.asarray(logs, float)
    x, y = (part.double().numpy() for part in solution.strategies)
    t, n = np.asarray(t, float)[..., None], x.shape[-1]
    rows, columns = np.einsum("...ij,...j->...i", A, y), np.einsum("...ij,...i->...j", A, x)
    replies = softmax(logs[..., :n] + rows / t, -1), softmax(logs[..., n:] - columns / t, -1)
    return abs(np.concatenate([x - replies[0], y - replies[1]], -1)).max()


@pytest.mark.parametrize("reference", [(0.01, 0.99), ([0.01, 0.99],) * 2, [0.01, 0.99] * 2, [1, 99]])
def test_a_preference_game_stays_near_its_reference(reference):
    solution = solve(MatrixGame([[0, 0.1], [-0.1, 0]], temperature=1, reference=reference))
    assert solution.converged
    assert solution.point.tolist() == pytest.approx([0.0110, 0.9890] * 2, abs=5e-5)


@pytest.mark.parametrize(
    ("dtype", "coldest", "error"), [(torch.float64, -5, 1e-8), (torch.float32, -2, 1e-4)]
)
@pytest.mark.parametrize("kind", ["plain", "sequences", "zeros", "lowest", "masks"])
def test_a_batch_satisfies_the_fixed_point_at_every_temperature(kind, dtype, coldest, error):
    payoffs, logs, t = normal(16, 5, 7), 3 * normal(16, 12, seed=1), torch.logspace(coldest, 3, 16)
    banned = (normal(16, 12, seed=2) > 0.3) & torch.tensor([False, *[True] * 10, False])
    if kind == "sequences":
        logs = 100 * logs - 5000
    elif kind != "plain":
        logs = logs.masked_fill(banned, torch.finfo(dtype).min if kind == "lowest" else -math.inf)
    if kind == "masks":
        payoffs[:, 1], payoffs[:, :, 2] = -1e9, 1e9
    payoffs, logs = payoffs.to(dtype), logs.to(dtype)
    solution = solve(MatrixGame(payoffs, temperature=t, log_reference=logs))
    assert solution.converged.all()
    assert solution.steps <= 40
    assert solution.point.dtype == dtype
    assert fixed_point_error(payoffs, t, logs, solution) < error
    assert not solution.point[logs < -1e30].any()


def test_a_log_probability_that_underflows_is_outweighed_by_a_payoff():
    game = MatrixGame([[1.0], [0.0]], temperature=1e-3, log_reference=([-1001.0, 0.0], None))
    assert solve(game).point[0].item() == pytest.approx(1 / (1 + math.e), abs=1e-8)


@pytest.mark.parametrize("start", [None, ([1, 0, 0], [1, 0, 0])])
def test_a_zero_forbids_even_the_action_that_dominates(start):
    payoffs = torch.cat([SMALL.new_full((1, 3), 50), SMALL])
    point = solve(MatrixGame(payoffs, temperature=0.3, reference=([0, *P], Q)), start=start).point
    assert point[0] == 0
    assert torch.allclose(point[1:], solve(MatrixGame(SMALL, temperature=0.3, reference=(P, Q))).point)


def test_the_gap_is_that_of_the_regularised_game():
    solution = solve(MatrixGame(SMALL, temperature=0.2, reference=(P, Q)), atol=0.3)
    A, (x, y) = SMALL.numpy(), (part.numpy() for part in solution.strategies)
    best = logsumexp(A @ y / 0.2, b=P) + logsumexp(-x @ A / 0.2, b=Q)
    gap = 0.2 * (best + rel_entr(x, P).sum() + rel_entr(y, Q).sum())
    assert gap > 1e-9
    assert solution.gap.item() == pytest.approx(gap, rel=1e-5)
    assert solution.value.item() == pytest.approx(x @ A @ y)


def test_every_kind_of_table_and_method_agrees():
    settings = {"temperature": 3.0, "reference": (P, [0.0, 0.3, 0.7])}
    point = solve(game := MatrixGame(SMALL, **settings)).point
    for other in (
        MatrixGame(SMALL.to_sparse(), **settings),
        MatrixGame(-SMALL, True, **settings),
        MatrixGame.from_products(lambda y: y @ SMALL.T, lambda x: x @ SMALL, (2, 3), **settings),
    ):
        assert torch.allclose(solve(other).point, point, atol=1e-8)
    assert torch.allclose(solve(game, method=methods.Tseng(), select="any", tol=1e-2).point, point, atol=1e-2)


def test_a_reference_does_not_set_the_dtype():
    A = SMALL.float()
    game = MatrixGame.from_products(
        lambda y: y @ A.T, lambda x: x @ A, (2, 3), temperature=1, reference=(P, Q)
    )
    assert solve(game, start=torch.tensor([*P, *Q], dtype=torch.float32)).point.dtype == torch.float32


def test_moving_the_reference_to_each_answer_leads_to_the_nash_equilibrium():
    game = MatrixGame(SMALL, temperature=0.1)
    for _ in range(6):
        game.reference = (solution := solve(game)).strategies
    assert solution.point.tolist() == pytest.approx([0.6, 0.4, 0.5, 0.5, 0], abs=1e-6)
    game.log_reference = nn.Parameter(torch.zeros(5, dtype=torch.float64))
    assert game.reference is None
    assert len(list(game.parameters())) == 1
    game.log_reference = None
    assert list(game.state_dict()) == ["payoffs"]


@pytest.mark.cpu
def test_a_reference_is_saved_and_copied_with_its_game():
    game = MatrixGame(SMALL, temperature=0.5, reference=(P, Q))
    assert list(game.state_dict()) == ["payoffs", "row_reference", "column_reference"]
    blank = MatrixGame(SMALL, temperature=0.5, reference=([1, 1], [1, 1, 1]))
    blank.load_state_dict(game.state_dict())
    torch.save(game, file := io.BytesIO())
    for twin in (blank, copy.deepcopy(game), torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert torch.equal(solve(twin).point, solve(game).point)


def test_an_anchor_with_a_temperature_warns_at_the_callers_line():
    game = MatrixGame(SMALL, temperature=0.5)
    with pytest.warns(UserWarning, match="does not move the answer.*reference") as caught:
        anchored = solve(game, (P, Q))
    assert [each.filename for each in caught] == [__file__]
    assert torch.allclose(anchored.point, solve(game).point)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"reference": (P, Q), "temperature": None}, "needs a temperature"),
        ({"reference": (P, Q), "log_reference": (P, Q)}, "not both"),
        ({"reference": (Q, P)}, r"reference\[0\] has shape \(3,\), but must have shape \(..., 2\)"),
        ({"reference": P}, "must be a pair of shapes"),
        ({"reference": (P, [-1, -2, -3])}, r"reference\[1\] .*log_reference.* negative at index 0"),
        ({"reference": ([P, [0, 0]], Q)}, "forbids every action at index 1"),
        ({"log_reference": ([-math.inf] * 2, Q)}, "forbids every action"),
        ({"log_reference": ([0, math.inf], Q)}, "infinite at index 1"),
        ({"reference": (P, [1, math.nan, 1])}, "NaN at index 1"),
        ({"reference": ([P] * 2, [Q] * 3)}, "batch shapes do not match"),
    ],
)
def test_a_bad_reference_is_refused_with_its_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        solve(MatrixGame(SMALL, **{"temperature": 1, **settings}))


def test_a_trained_reference_is_checked_at_each_solve():
    game = MatrixGame(SMALL, temperature=1, reference=(p := nn.Parameter(torch.tensor(P)), None))
    with torch.no_grad():
        p -= 0.5
    with pytest.raises(ValueError, match="negative"):
        solve(game)
