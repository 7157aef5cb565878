"""A solve that the kernel ends looks like any other, whoever watches it."""

import dataclasses
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import torchpp
from experiments.kernel_agreement import NEAREST, tensor_path
from tests import games
from tests.monitors.events import read_run
from tests.reference import duality_gap, nearest_equilibrium
from tests.simulated_cuda import simulated_cuda
from torchpp import ConvergenceWarning, MatrixGame, Solution, Status, _kernel, methods, solve
from torchpp._driver.direct import take_direct_step
from torchpp._driver.run import Run
from torchpp.methods._choice import choose_method
from torchpp.methods._compiled import step

pytestmark = pytest.mark.kernel


def uniform(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).uniform(-1, 1, shape))


def cloned(n, m, seed=0):
    return torch.tensor(games.cloned(np.random.default_rng(seed), n, m))


@pytest.fixture
def no_loop(monkeypatch):
    """The short way must end each solve, but for those on the tensor path."""
    begin = Run.__init__

    def refuse(*arguments, **options):
        assert not _kernel.enabled, "the kernel handed the game on"
        begin(*arguments, **options)

    monkeypatch.setattr(Run, "__init__", refuse)


@pytest.fixture
def kernel_calls(monkeypatch):
    """The thread and the tally of each call."""
    calls, function = [], _kernel._dense.solve

    def spy(*arguments):
        calls.append((threading.get_ident(), tally := function(*arguments)))
        return tally

    monkeypatch.setattr(_kernel._dense, "solve", spy)
    return calls


def assert_alike(ours, theirs, atol):
    for field in dataclasses.fields(Solution):
        mine, other = getattr(ours, field.name), getattr(theirs, field.name)
        if isinstance(other, torch.Tensor):
            assert (mine.shape, mine.dtype, mine.requires_grad) == (
                other.shape,
                other.dtype,
                other.requires_grad,
            )
        # Any best reply may set the scale, and any long enough witness will do.
        if field.name in ("message", "steps", "operator_calls", "scale", "_witness"):
            assert type(mine) is type(other)
        elif isinstance(other, torch.Tensor | tuple):
            torch.testing.assert_close(mine, other, atol=atol, rtol=0)
        else:
            assert mine == other


FORMS = {
    "one game": lambda: (MatrixGame(uniform(7, 9)), {}),
    "tall": lambda: (MatrixGame(uniform(30, 3)), {}),
    "one cell": lambda: (MatrixGame([[2]]), {}),
    "one row": lambda: (MatrixGame([[2, 1, 1, 3]]), {}),
    "one column": lambda: (MatrixGame([[2], [1], [2]]), {}),
    "many equilibria": lambda: (MatrixGame(cloned(9, 8)), {"anchor": uniform(17)}),
    "any": lambda: (MatrixGame(uniform(7, 9)), {"select": "any"}),
    "named method": lambda: (MatrixGame(uniform(7, 9)), {"method": methods.InteriorPoint()}),
    "row minimises": lambda: (MatrixGame(uniform(7, 9) + 3, row_minimizes=True), {}),
    "float32": lambda: (MatrixGame(cloned(9, 8).float()), {"anchor": uniform(17)}),
    "bfloat16": lambda: (MatrixGame(uniform(7, 9).bfloat16()), {}),
    "sparse": lambda: (MatrixGame(uniform(7, 9).to_sparse()), {}),
    "strided": lambda: (MatrixGame(uniform(3, 20, 20)[:, 1::2, :7].mT), {"anchor": uniform(17, 3).T}),
    "a corner": lambda: (MatrixGame(uniform(20, 20)[3:10, 1:9]), {"anchor": uniform(2, 15)}),
    "repeated rows": lambda: (MatrixGame(uniform(5).expand(4, 5)), {}),
    "lazily negated": lambda: (MatrixGame(uniform(7, 9)._neg_view()), {}),
    "lazy zeros": lambda: (MatrixGame(cloned(4, 5)), {"anchor": torch._efficientzerotensor(9).double()}),
    "two batch dimensions": lambda: (MatrixGame(uniform(2, 3, 4, 5)), {}),
    "a batch of anchors": lambda: (MatrixGame(cloned(6, 7)), {"anchor": uniform(5, 13)}),
    "all broadcast": lambda: (
        MatrixGame(torch.stack([cloned(6, 7), cloned(6, 7, seed=1)])),
        {"anchor": (uniform(3, 1, 6), uniform(7)), "start": uniform(4, 1, 1, 13)},
    ),
    "lists": lambda: (MatrixGame([[1, 0], [1, 0], [0, 1]]), {"anchor": ([1, 0, 0], [0.5, 0.5])}),
    "an integer anchor": lambda: (MatrixGame(cloned(4, 5)), {"anchor": torch.arange(9)}),
    "a smaller start": lambda: (MatrixGame(uniform(7, 9)), {"start": (uniform(6), uniform(4))}),
    "limits": lambda: (MatrixGame(uniform(7, 9)), {"atol": 1e-9, "max_steps": 50, "max_seconds": 1e3}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("no_loop")
def test_the_solution_is_that_of_the_tensor_path(form):
    game, options = FORMS[form]()
    ours = solve(game, **options)
    with tensor_path():
        theirs = solve(game, **options)
    assert_alike(ours, theirs, 1e-7 if ours.point.dtype == torch.float64 else 1e-5)
    assert ours.message.split(" in ")[0] == theirs.message.split(" in ")[0]


def test_the_results_share_no_memory_and_survive_a_file(tmp_path):
    payoffs, anchor = uniform(4, 5), uniform(9)
    solution = solve(MatrixGame(payoffs), anchor)
    tensors = [payoffs, anchor, *(each for each in vars(solution).values() if isinstance(each, torch.Tensor))]
    assert len({each.untyped_storage().data_ptr() for each in tensors}) == len(tensors)
    assert torch.equal(payoffs, uniform(4, 5))
    assert torch.equal(anchor, uniform(9))
    solution.save(tmp_path / "solution.pt")
    assert solve(MatrixGame(payoffs), anchor, start=Solution.load(tmp_path / "solution.pt")).steps == 0


def test_each_path_accepts_the_others_proof():
    game = MatrixGame(cloned(9, 9))
    with tensor_path():
        theirs = solve(game)
    assert solve(game, start=theirs).steps == 0
    ours = solve(game)
    with tensor_path():
        assert solve(game, start=ours).steps == 0


@pytest.mark.usefixtures("no_loop")
def test_a_start_saves_pivots_as_a_game_grows(kernel_calls):
    table = uniform(61, 61)
    earlier, cold = solve(MatrixGame(table[:60, :60])), solve(MatrixGame(table))
    torch.testing.assert_close(solve(MatrixGame(table), start=earlier).point, cold.point)
    _, from_scratch, from_start = (tally[3] for _, tally in kernel_calls)
    assert from_start < 0.7 * from_scratch


@pytest.mark.usefixtures("no_loop")
def test_a_start_within_a_loose_tolerance_is_the_answer():
    game = MatrixGame(uniform(7, 9))
    start = 0.9999 * solve(game).point + 0.0001 * solve(game).anchor
    for options, steps in [({"tol": 1e-2}, 0), ({"atol": 1e-3}, 0), ({"tol": 1e-6}, 1), ({"atol": 1e-6}, 1)]:
        assert solve(game, start=start, select="any", **options).steps == steps


@pytest.mark.parametrize("payoffs", [uniform(3, 5, 6), cloned(9, 8), cloned(9, 8).float()])
@pytest.mark.usefixtures("no_loop")
def test_the_gradients_are_those_of_the_tensor_path(payoffs):
    def gradients():
        inputs = payoffs.clone().requires_grad_(), uniform(sum(payoffs.shape[-2:])).div(9).requires_grad_()
        solution = solve(MatrixGame(inputs[0]), inputs[1])
        return torch.autograd.grad(solution.value.sum() + solution.point.cumsum(-1).square().sum(), inputs)

    ours = gradients()
    with tensor_path():
        torch.testing.assert_close(ours, gradients(), atol=1e-4, rtol=1e-4)
    assert ours[0].any()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.usefixtures("no_loop")
def test_without_grad_mode_the_results_are_plain_tensors(mode):
    with mode():
        point = solve(MatrixGame(uniform(4, 5).requires_grad_())).point
    assert not point.requires_grad
    assert not point.is_inference()


@pytest.mark.parametrize("select", ["nearest", "any"])
def test_watching_changes_neither_the_answer_nor_the_steps(select, tmp_path):
    game, reports = MatrixGame(cloned(9, 8)), []
    plain = solve(game, select=select)
    watched = solve(game, select=select, callback=reports.append, log_dir=tmp_path)
    assert_alike(dataclasses.replace(watched, log_dir=None), plain, 1e-12)
    assert watched.steps == plain.steps == 1
    for seen in (reports, list(torchpp.iterate(game, select=select))):
        assert [(each.step, int(each.status)) for each in seen] == [
            (0, Status.RUNNING),
            (1, Status.CONVERGED),
        ]
        torch.testing.assert_close(seen[-1].point, plain.point)
    with tensor_path():
        curves = read_run(solve(game, select=select, log_dir=tmp_path / "tensors").log_dir)
    assert read_run(watched.log_dir).keys() == curves.keys()


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_steps": 0}, Status.MAX_STEPS),
        ({"max_seconds": 1e-9}, Status.MAX_SECONDS),
        ({"callback": lambda report: True}, Status.STOPPED),
    ],
)
def test_a_solve_can_end_before_the_pivots(options, status):
    with pytest.warns(ConvergenceWarning):
        solution = solve(MatrixGame(uniform(7, 9)), **options)
    assert (solution.status, solution.steps) == (status, 0)


def test_a_tolerance_below_rounding_is_not_met():
    with pytest.warns(ConvergenceWarning, match="limit of rounding"):
        assert solve(MatrixGame(uniform(7, 9).float()), tol=1e-12).status == Status.PRECISION_LIMIT


def with_blurred_clones():
    """Only the last digits make the second game's vertex its nearest equilibrium."""
    clones = (torch.eye(3) + uniform(3, 3) / 9).repeat(3, 3)[:, :8]
    return torch.stack([uniform(9, 8), clones + 1e-10 * uniform(9, 8), clones])


def test_what_the_kernel_cannot_prove_goes_on_to_the_interior_point_steps():
    tables, reports = with_blurred_clones(), []
    solution = solve(MatrixGame(tables), callback=reports.append)
    assert reports[1].status.tolist() == [Status.CONVERGED, Status.RUNNING, Status.CONVERGED]
    assert solution.converged.all()
    expected = nearest_equilibrium(tables[2].numpy(), solution.anchor[0].numpy())
    np.testing.assert_allclose(solution.point[1:], [expected, expected], atol=1e-5)
    torch.testing.assert_close(solve(MatrixGame(tables)).point, solution.point)


@pytest.mark.parametrize("stop", [0, 1, 3])
def test_a_checkpoint_resumes_on_either_path(stop, tmp_path):
    game, path = MatrixGame(with_blurred_clones()), tmp_path / "run.pt"
    whole = solve(game)
    with pytest.warns(ConvergenceWarning):
        solve(game, checkpoint=path, callback=lambda report: report.step == stop)
    stored = path.read_bytes()
    resumed = solve(game, checkpoint=path)
    assert resumed.steps == whole.steps
    torch.testing.assert_close(resumed.point, whole.point, atol=1e-12, rtol=0)
    path.write_bytes(stored)
    with tensor_path():
        torch.testing.assert_close(solve(game, checkpoint=path).point, whole.point, atol=1e-6, rtol=0)


def changed(value):
    game = MatrixGame(uniform(2, 3, 4))
    game.payoffs[1, 2, 0] = value
    return game


def replaced(payoffs):
    game = MatrixGame(uniform(3, 4))
    game.payoffs = payoffs
    return game


def with_reference():
    game = MatrixGame(uniform(3, 3))
    game.reference = torch.full((3,), 1 / 3), None
    return game


BAD = {
    "a reference with no temperature": lambda: solve(with_reference()),
    "a NaN payoff": lambda: solve(changed(torch.nan)),
    "an infinite payoff": lambda: solve(changed(-torch.inf)),
    "a NaN in a corner": lambda: MatrixGame(changed(torch.nan).payoffs[1, :, :2]),
    "a range that overflows": lambda: solve(MatrixGame([[1e308, -1e308], [0, 1]])),
    "no games": lambda: solve(replaced(uniform(0, 3, 4))),
    "a vector": lambda: solve(replaced(uniform(4))),
    "a NaN anchor": lambda: solve(changed(0), torch.full((7,), torch.nan)),
    "an anchor beyond float32": lambda: solve(MatrixGame(uniform(3, 4).float()), 1e100 * uniform(7)),
    "an infinite start": lambda: solve(changed(0), start=(uniform(2) / 0, uniform(4))),
    "a long start": lambda: solve(changed(0), start=(uniform(4), uniform(3))),
    "no anchors": lambda: solve(MatrixGame(uniform(3, 4)), uniform(0, 7)),
    "unlike batches": lambda: solve(changed(0), uniform(3, 7)),
    "a solution as the anchor": lambda: solve(changed(0), solve(changed(0))),
    "a class as the method": lambda: solve(changed(0), method=methods.InteriorPoint),
}


@pytest.mark.parametrize("case", BAD)
def test_the_errors_are_those_of_the_tensor_path(case):
    with tensor_path(), pytest.raises((ValueError, TypeError, RuntimeError)) as theirs:
        BAD[case]()
    with pytest.raises(theirs.type) as ours:
        BAD[case]()
    assert str(ours.value) == str(theirs.value)


def test_a_batch_is_shared_out_among_the_threads(kernel_calls, monkeypatch):
    game = MatrixGame(uniform(50, 6, 6))
    alone = solve(game)
    # Neither of the first two chunks can begin before the other has.
    spy, both = _kernel._dense.solve, threading.Barrier(2, timeout=60)
    monkeypatch.setattr(_kernel._dense, "solve", lambda *a: (a[-2] < 14 and both.wait(), spy(*a))[1])
    monkeypatch.setattr(step, "_chunk_size", lambda n, m: 7)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    shared = solve(game)
    assert len({thread for thread, _ in kernel_calls[1:]}) == 2
    assert_alike(shared, alone, 0)
    assert shared.message == alone.message


class Passing(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


class Dispatching(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("mode", "device"), [(Passing, "cpu"), (Dispatching, "cpu"), (simulated_cuda, "cuda")]
)
def test_a_mode_sees_the_tensor_path(mode, device, kernel_calls):
    with mode():
        assert solve(MatrixGame(uniform(3, 4).to(device))).converged
    assert not kernel_calls


def test_so_do_subclasses_transforms_and_other_methods(kernel_calls):
    class Subclass(torch.Tensor):
        pass

    payoffs = uniform(2, 3, 4)
    values = torch.vmap(lambda table: solve(MatrixGame(table)).value)(payoffs)
    assert solve(MatrixGame(payoffs.as_subclass(Subclass))).converged.all()
    assert solve(MatrixGame(payoffs), method=methods.WorkingSet()).method == "WorkingSet"
    assert solve(MatrixGame(payoffs), select="max_entropy").method == "LogitPath"
    assert solve(MatrixGame(payoffs, temperature=1.0)).method == "LogitPath"
    assert not kernel_calls
    torch.testing.assert_close(solve(MatrixGame(payoffs)).value, values)


@pytest.mark.parametrize(
    ("shape", "taken"), [((1, 2**16), True), ((2**20 + 1, 1), False), ((330, 330), True), ((331, 331), False)]
)
def test_it_takes_only_games_whose_default_is_the_interior_point_method(shape, taken):
    game = MatrixGame(uniform(*shape))
    direct = take_direct_step(game, None, None, None, NEAREST)
    assert (direct is not None) == taken
    if taken:
        assert duality_gap(game.payoffs, direct.certified.point) < 1e-14
        assert direct.method == type(choose_method(game._task(None, None), None)).__name__


@pytest.mark.parametrize(
    ("setting", "prelude", "words"),
    [
        ("1", "", "compiled kernel"),
        ("0", "", "turned off"),
        ("1", "sys.modules['torchpp._kernel._dense'] = None", "not built"),
    ],
)
def test_the_package_tells_which_path_is_in_use(setting, prelude, words):
    code = f"import sys\n{prelude}\nfrom torchpp._kernel import *\nprint(describe(), 'torch' in sys.modules)"
    environment = os.environ | {"TORCHPP_KERNEL": setting}
    told = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    ).stdout
    assert words in told
    assert told.split()[-1] == "False"
