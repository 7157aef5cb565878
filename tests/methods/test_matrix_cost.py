"""Which method runs, and caps on its work."""

import numpy as np
import pytest
import torch
from scipy import sparse
from torch.overrides import TorchFunctionMode

import torchpp
from tests import games
from tests.reference import duality_gap
from torchpp import MatrixGame, methods, solve
from torchpp.methods._base import Goal
from torchpp.methods._interior import matrix_path as interior
from torchpp.methods._interior.crossover import estimate, simplex
from torchpp.methods._working_set import method as working_set


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).uniform(-1, 1, shape)


@pytest.fixture
def factored(monkeypatch):
    """The shapes of the games that are factored: by a float32 step, a block pivot or a Newton system."""
    shapes = []

    def spy_on(module, name, payoffs_of):
        function = getattr(module, name)

        def spy(first, *arguments, **options):
            shapes.append(tuple(payoffs_of(first).shape))
            return function(first, *arguments, **options)

        monkeypatch.setattr(module, name, spy)

    spy_on(estimate, "step", lambda path: path.payoffs)
    spy_on(simplex, "pivot_from_guess", lambda game: game.table.entries())
    spy_on(interior, "MatrixNewtonSystem", lambda payoffs: payoffs)
    return shapes


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::torchpp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("payoffs", "expected"),
    [
        (lambda: uniform(50, 60), "InteriorPoint"),
        (lambda: uniform(500, 500), "WorkingSet"),
        (lambda: uniform(50, 20_000), "WorkingSet"),
        (lambda: sparse.eye(100), "InteriorPoint"),
        (lambda: sparse.eye(5000), "PrimalDual"),
        (lambda: torch.ones(6000, 6000), "PrimalDual"),
    ],
)
def test_the_choice_follows_size_and_sparsity(payoffs, expected):
    assert solve(MatrixGame(payoffs()), max_steps=0).method == expected


@pytest.mark.cpu
def test_the_working_set_factors_a_smaller_game_and_certifies_the_whole(factored):
    payoffs = uniform(500, 500)
    solution = solve(MatrixGame(payoffs))
    assert duality_gap(payoffs, solution.point) < 1e-12
    assert 0 < len(factored) <= 2
    assert max(n * m for _, n, m in factored) < 0.6 * payoffs.size


def test_the_first_order_start_ends_early_where_most_actions_stay_in_use():
    payoffs = games.blotto(None, 600, 600)
    solution = solve(MatrixGame(payoffs), method=methods.WorkingSet())
    assert duality_gap(payoffs, solution.point) < 1e-9
    assert solution.steps < 100


def test_the_working_set_grows_when_it_misses_an_action(factored, monkeypatch):
    payoffs = uniform(150, 150)
    monkeypatch.setattr(working_set, "around", first_few_then(working_set.around))
    solution = solve(MatrixGame(payoffs), method=methods.WorkingSet())
    assert factored[0] == (1, 20, 20)
    np.testing.assert_allclose(solution.point, solve(MatrixGame(payoffs)).point, atol=1e-9)


def first_few_then(around):
    def choose(game, z, last):
        if last is not None:
            return around(game, z, last)
        actions = torch.cat([torch.arange(20), 150 + torch.arange(20)]).unsqueeze(0)
        return working_set.Subgame.of(game, actions, (20, 20))

    return choose


@pytest.mark.cpu
def test_a_loose_tolerance_needs_no_factorisation(factored):
    assert solve(MatrixGame(uniform(500, 500)), select="any", tol=1e-3).converged
    assert not factored


@pytest.mark.cpu
def test_a_close_start_skips_the_first_order_stage():
    payoffs = uniform(500, 500)
    changed = MatrixGame(payoffs + 1e-3 * uniform(500, 500, seed=1))
    warm, cold = solve(changed, start=solve(MatrixGame(payoffs))), solve(changed)
    np.testing.assert_allclose(warm.point, cold.point, atol=1e-9)
    assert warm.steps < 20 < 100 < cold.steps


@pytest.mark.cpu
def test_a_start_from_before_the_game_grew_needs_one_round(factored):
    payoffs = uniform(501, 501)
    earlier, cold = solve(MatrixGame(payoffs[:500, :500])), solve(MatrixGame(payoffs))
    factored.clear()
    np.testing.assert_allclose(solve(MatrixGame(payoffs), start=earlier).point, cold.point, atol=1e-9)
    assert len(set(factored)) == 1


def test_a_small_change_of_a_small_game_needs_one_factorisation(factored):
    payoffs = uniform(10, 10)
    earlier = solve(MatrixGame(payoffs))
    factored.clear()
    assert solve(MatrixGame(payoffs + 1e-5 * uniform(10, 10, seed=1)), start=earlier).converged
    assert len(factored) == 1


def test_pivoting_solves_most_of_a_batch_and_newton_the_rest(factored):
    batch = uniform(64, 9, 9)
    batch[:3] = [games.cloned(np.random.default_rng(seed), 9, 9) for seed in range(3)]
    solution = solve(MatrixGame(batch))
    assert max(size for size, _, _ in factored) <= 4
    alone = torch.stack([solve(MatrixGame(game)).point for game in batch[:8]])
    np.testing.assert_allclose(solution.point[:8], alone, atol=1e-9)
    assert max(map(duality_gap, batch, solution.point)) < 1e-12


def test_finished_elements_leave_the_batch(factored):
    rng = np.random.default_rng(0)
    solve(MatrixGame(np.stack([np.eye(30), games.uniform(rng, 30, 30), games.low_rank(rng, 30, 30)])))
    assert (factored[0][0], factored[-1][0]) == (2, 1)


def test_the_first_order_method_keeps_its_pace():
    solution = solve(MatrixGame(uniform(200, 200)), method=methods.PrimalDual(), select="any", tol=1e-6)
    assert solution.converged
    assert solution.steps <= 2500


@pytest.mark.parametrize("method", [methods.InteriorPoint(), methods.PrimalDual(), methods.WorkingSet()])
def test_watching_a_solve_does_not_change_it(method):
    game = MatrixGame(games.cloned(np.random.default_rng(0), 30, 30))
    plain, watched = solve(game, method=method), solve(game, method=method, callback=lambda report: None)
    np.testing.assert_allclose(plain.point, watched.point, atol=1e-7)


def prepared(method, device, nearest):
    task = MatrixGame(torch.tensor(uniform(2, 6, 7)).to(device))._task(None, None)
    goal = Goal(nearest, torch.full((2, 1), 1e-8, dtype=torch.float64, device=device))
    task = method._prepare(task, goal)
    return task, method._init(task, goal)


class HostReads(TorchFunctionMode):
    """Counts the calls that make the host wait for a GPU."""

    NAMES = frozenset(
        {"item", "tolist", "__bool__", "__int__", "__float__", "nonzero", "cpu", "numpy"}
        | {f"linalg_{name}" for name in ("solve", "cholesky", "eigh", "svd", "pinv", "inv")}
    )
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in self.NAMES
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "method", [methods.InteriorPoint(), methods.PrimalDual(), methods.WorkingSet(), methods.Tseng()]
)
@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_block_of_steps_never_waits_for_the_device(method, device):
    task, state = prepared(method, device, nearest=True)
    with HostReads() as reads:
        for _ in range(3 if isinstance(method, methods.InteriorPoint) else 33):
            state = method._step(task, state)
        assert reads.count == 0
        bool(torch.ones(1))
    assert reads.count == 1


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_nor_do_the_steps_after_the_crossover(device):
    method = methods.InteriorPoint()
    task, state = prepared(method, device, nearest=True)
    state = method._plan(task, method._step(task, state)._replace(finished=True))
    with HostReads() as reads:
        assert method._step(task, method._step(task, state)).slack.device.type == device
    assert reads.count == 0


def test_without_a_compiler_the_solve_warns_and_goes_on(monkeypatch):
    def broken(function, **options):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", broken)
    with pytest.warns(RuntimeWarning, match="No working C"):
        assert solve(MatrixGame(uniform(5, 5)), method=methods.PrimalDual(compile=True)).converged


def test_the_step_compiles_as_one_graph_and_gives_the_same_answer(monkeypatch):
    graphs, compile = [], torch.compile

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(
        torch, "compile", lambda f, **options: compile(f, backend=backend, fullgraph=True, **options)
    )
    game = MatrixGame(uniform(5, 6))
    compiled, plain = (solve(game, method=methods.PrimalDual(compile=flag)) for flag in (True, False))
    assert graphs
    np.testing.assert_allclose(compiled.point, plain.point, atol=1e-12)


@pytest.mark.parametrize("method", [methods.PrimalDual(), methods.WorkingSet()])
def test_other_problems_are_refused(method):
    with pytest.raises(ValueError, match=r"does not solve an Inclusion or a Game\. .* or Newton or "):
        solve(torchpp.Inclusion(lambda z: z), torch.ones(2), method=method)


def test_the_first_order_method_recovers_from_too_small_a_norm():
    # All but one action of each player are dominated, so the norm is first estimated on next to nothing.
    payoffs = uniform(5, 4, seed=2)[[0, 1, 2, 0, 1]][:, [0, 1, 2, 3, 3]]
    assert solve(
        MatrixGame(payoffs), uniform(2, 10), method=methods.PrimalDual(), max_steps=3000
    ).converged.all()
