"""Solutions and certificates of trees, against independent solvers."""

from fractions import Fraction

import numpy as np
import pytest
import torch

import torchpp
from tests.problems.trees.forest import Node, Reference, kuhn, leaf, load, random_tree
from torchpp import methods
from torchpp.methods import InteriorPoint, PrimalDual
from torchpp.methods._base import Goal

both_methods = pytest.mark.parametrize("method", [InteriorPoint(), PrimalDual()], ids=repr)


def noise(seed, *shape):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize(
    ("method", "seed"), [*((InteriorPoint(), s) for s in range(16)), *((PrimalDual(), s) for s in range(4))]
)
def test_a_random_tree_gives_the_lp_value_and_the_qp_nearest(tmp_path, method, seed):
    root = random_tree(seed, depth=5, payoffs=[1, 2, 100][seed % 3])
    game, reference = load(root, tmp_path, constant=seed), Reference(root)
    anchor = noise(seed, sum(game.payoffs.shape)) if seed % 2 else None
    solution = torchpp.solve(game, anchor, method=method)
    assert solution.converged
    assert solution.scale <= reference.range
    assert solution.value.item() == pytest.approx(reference.value(), abs=1e-8 * reference.range)

    nearest = reference.nearest(solution.anchor)
    np.testing.assert_allclose(
        solution.point, nearest, atol=1e-5 if solution.method == "InteriorPoint" else 1e-3
    )
    assert solution.distance_bound <= np.linalg.norm(nearest - solution.anchor.numpy()) + 1e-7

    behaviour = game.behaviour(solution)
    sums = [sum(shares.values()) for player in behaviour for shares in player.values()]
    assert sums == pytest.approx([1] * sum(map(len, reference.sets)), abs=1e-14)
    plans = reference.plans(behaviour)
    np.testing.assert_allclose(np.concatenate(plans), solution.point, atol=1e-14)
    assert reference.gap(*plans) <= 1e-8 * reference.range


@both_methods
def test_an_unfinished_solve_has_a_true_certificate(tmp_path, method):
    root = random_tree(2, depth=6)
    game, reference = load(root, tmp_path), Reference(root)
    with pytest.warns(torchpp.ConvergenceWarning, match="ran out of steps"):
        solution = torchpp.solve(game, method=method, max_steps=2)
    assert solution.gap > 1e-3
    assert solution.gap.item() == pytest.approx(reference.gap(*solution.strategies), abs=1e-9)
    assert solution.point.min() >= 0
    for plan, equations in zip(solution.strategies, reference.equations, strict=True):
        np.testing.assert_allclose(equations @ plan.numpy(), np.eye(len(equations))[0], atol=1e-14)
    # v is in the ε-enlargement if no plan gains more than ε against F − v.
    losses = game(solution.point) - solution.v
    parts = losses.split(list(game.payoffs.shape))
    gain = losses @ solution.point + sum(reference.best(who, -part.numpy()) for who, part in enumerate(parts))
    assert solution.epsilon.item() == pytest.approx(gain.item(), abs=1e-9)


def test_any_witness_gives_a_valid_bound(tmp_path):
    root = random_tree(5)
    game = load(root, tmp_path)
    size = sum(game.payoffs.shape)
    anchor = noise(0, size)
    nearest = torch.tensor(Reference(root).nearest(anchor))
    witnesses = (nearest + noise(1, 60, size) * torch.logspace(-6, 0, 60)[:, None]).clamp(min=0)
    bounds = game._task(anchor.expand(60, -1), None).dual_bound(100 * witnesses)[1]
    distance = (nearest - anchor).norm()
    assert 0.95 * distance < bounds.max() <= distance + 1e-7


@pytest.mark.parametrize("size", [0.01, 1, 100])
def test_the_projection_matches_a_qp(tmp_path, size):
    root = random_tree(3, depth=6)
    game, reference = load(root, tmp_path), Reference(root)
    targets = size * noise(0, 3, sum(game.payoffs.shape))
    expected = np.stack([reference.project(target) for target in targets])
    np.testing.assert_allclose(game._task(None, None).project(targets), expected, atol=1e-6)


def test_the_default_anchor_is_the_plan_of_even_play(tmp_path):
    solution = torchpp.solve(load(kuhn(), tmp_path))
    assert solution.anchor.tolist() == [1, *[0.5, 0.5, 0.25, 0.25] * 3, 1, *[0.5] * 12]
    assert solution.method == "InteriorPoint"
    assert solution.steps <= 12


@both_methods
def test_each_anchor_of_a_batch_gets_its_own_nearest(tmp_path, method):
    game, reference = load(kuhn(), tmp_path), Reference(kuhn())
    anchors = noise(3, 2, 2, 26) * torch.tensor([0.1, 3.0])[:, None]
    solution = torchpp.solve(game, anchors, method=method)
    assert solution.converged.shape == (2, 2)
    assert solution.converged.all()
    expected = np.stack([reference.nearest(anchor) for anchor in anchors.flatten(0, 1)])
    assert np.ptp(expected, axis=0).max() > 0.1
    np.testing.assert_allclose(solution.point.flatten(0, 1), expected, atol=1e-4)
    assert (
        game.behaviour(solution)[0]["J"]["bet"][1][0] == game.behaviour(solution.point[1, 0])[0]["J"]["bet"]
    )


@both_methods
def test_a_start_changes_the_cost_and_not_the_answer(tmp_path, method):
    game = load(kuhn(), tmp_path)
    first = torchpp.solve(game, method=method)
    again = torchpp.solve(game, method=method, start=first)
    assert (again.steps, bool(again.converged)) == (0, True)
    other = torchpp.solve(game, game.plan([{"J": {"check": 1}, "K": {"check": 1}}, {}]))
    assert (other.point - first.point).norm() > 0.1
    assert torchpp.solve(game, method=method, start=other.point, select="any").steps == 0
    elsewhere = torchpp.solve(game, method=method, start=other)
    torch.testing.assert_close(elsewhere.point, first.point, atol=1e-4, rtol=0)


@both_methods
@pytest.mark.parametrize("select", ["nearest", "any"])
def test_float32_is_kept(tmp_path, method, select):
    solution = torchpp.solve(load(kuhn(), tmp_path).float(), method=method, select=select)
    assert solution.converged
    assert solution.point.dtype == solution.value.dtype == torch.float32
    assert solution.value.item() == pytest.approx(-1 / 18, abs=1e-4)


@both_methods
@pytest.mark.parametrize(("factor", "shift"), [(10**30, 0), (Fraction(1, 10**30), 0), (1, 10**12)])
def test_scale_and_shift_change_no_strategy(tmp_path, method, factor, shift):
    plain = torchpp.solve(load(kuhn(), tmp_path))
    solution = torchpp.solve(load(kuhn(lambda amount: factor * amount + shift), tmp_path), method=method)
    torch.testing.assert_close(solution.point, plain.point, atol=1e-4, rtol=0)


def test_a_forbidden_move_does_not_loosen_the_tolerance(tmp_path):
    game = load(Node(1, "enter", {"play": kuhn(), "forbidden": leaf(-(10**9))}), tmp_path)
    solution = torchpp.solve(game)
    assert solution.converged
    assert solution.scale <= 4
    assert solution.value.item() == pytest.approx(-1 / 18, abs=1e-8)


@both_methods
def test_an_impossible_tolerance_ends_at_the_limit_of_rounding(tmp_path, method):
    with pytest.warns(torchpp.ConvergenceWarning, match="limit of rounding"):
        torchpp.solve(load(kuhn(), tmp_path).float(), method=method, tol=1e-14, max_steps=5000)


def test_a_wide_tree_is_solved_exactly_and_a_large_batch_goes_to_the_first_order_method(tmp_path):
    game = load(Node(1, "x", {str(i): leaf(int(i == 7)) for i in range(20_001)}), tmp_path)
    solution = torchpp.solve(game)
    assert (solution.method, solution.value.item()) == ("InteriorPoint", pytest.approx(1, abs=1e-12))
    batch = torchpp.solve(game, solution.anchor.expand(14, -1), select="any", tol=1e-4)
    assert (batch.method, batch.value.min().item()) == ("PrimalDual", pytest.approx(1, abs=1e-4))


@pytest.mark.parametrize("name", ["Tseng", "Extragradient", "ProximalPoint", "Newton"])
def test_other_methods_refuse_a_tree(tmp_path, name):
    with pytest.raises(ValueError, match=f"{name} does not solve a TreeGame"):
        torchpp.solve(load(kuhn(), tmp_path), method=getattr(methods, name)())


def test_a_first_order_step_never_waits_for_the_host(tmp_path):
    class NoSync(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            assert function.__name__ not in {"item", "tolist", "nonzero", "equal", "__bool__", "__int__"}
            return function(*args, **(kwargs or {}))

    task = load(kuhn(), tmp_path)._task(None, None)
    variant = methods.PrimalDual()._variant(task)
    state = variant._init(task, Goal(True, torch.full((1, 1), 1e-8)))
    with NoSync():
        for _ in range(33):
            state = variant._step(task, state)
