import numpy as np
import pytest
import torch

from tests.checkpoints.cases import assert_same, payoffs
from tests.distributed.launch import results
from torchpp import ConvergenceWarning, Game, Inclusion, MatrixGame, Status, methods, sets, solve
from torchpp._files import InputError, Source
from torchpp._files.npy_rows import read_rows
from torchpp.distributed import solve_batch, split_rows, split_sum

A = payoffs(5, 4, seed=6)
ROWS = {
    "uneven": (A, {}, {}),
    "even, minimising": (A[1:], {"row_minimizes": True}, {}),
    "many equilibria": (A[[0, 1, 2, 0, 1]][:, [0, 1, 2, 3, 3]], {}, {"anchor": payoffs(2, 10)}),
    "one row each": (A[:2], {}, {"select": "any"}),
    "masked and shifted": (torch.cat([A[:4] + 1e3, torch.full((1, 4), -1e9)]), {}, {}),
    "float32, by columns": (A.T.contiguous().T.float() + 20, {"dtype": torch.float32}, {}),
}


def solve_rows(rank, path, name):
    _, settings, options = ROWS[name]
    game = split_rows(path, **settings)
    return solve(game, **options), len(game.rows)


@pytest.mark.parametrize("name", ROWS)
def test_rows_of_a_file_give_the_answer_of_one_process(tmp_path, name):
    table, settings, options = ROWS[name]
    np.save(tmp_path / "game.npy", table.numpy())
    (first, held), (second, rest) = results(tmp_path, solve_rows, tmp_path / "game.npy", name)
    assert (held, rest) == ((len(table) + 1) // 2, len(table) // 2)
    assert_same(first, second)
    whole = solve(MatrixGame(table, settings.get("row_minimizes", False)), **options)
    assert first.converged.all()
    close = {"rtol": 0, "atol": 1e-3 if table.dtype == torch.float32 else 1e-6}
    torch.testing.assert_close(first.point, whole.point, **close)
    torch.testing.assert_close(first.value, whole.value, **close)


def solve_own_rows(rank):
    return solve(split_rows(A[1:] if rank else A[:1].numpy()))


def test_ranks_may_bring_their_own_rows(tmp_path):
    solution, whole = (
        results(tmp_path, solve_own_rows)[1],
        solve(MatrixGame(A), method=methods.PrimalDual()),
    )
    torch.testing.assert_close(solution.point, whole.point, rtol=0, atol=1e-9)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("stored", ["<f8", ">f4", "<i2"])
def test_only_the_wanted_rows_are_read(tmp_path, order, stored):
    table = np.arange(35).reshape(7, 5).astype(stored, order=order)
    if "f" in stored:
        table[1, 3] = np.nan
    np.save(tmp_path / "game.npy", table)
    source = Source.of_path(tmp_path / "game.npy")
    np.testing.assert_array_equal(read_rows(source, slice(2, 6), "float64"), table[2:6])
    if "f" in stored:
        with pytest.raises(InputError, match=r"entry \[1, 3\] is nan"):
            read_rows(source, slice(1, 3), "float64")


def regression(samples, d):
    """Logistic regression on some of 61 samples, in a box."""
    data = payoffs(61, d)[samples]
    return Inclusion(lambda w: torch.sigmoid(w @ data.T - 1) @ data, sets.Box(-1.0, torch.ones(d).double()))


def robust(samples, d):
    data = payoffs(61, d)[samples]

    def loss(w, shift):
        return (torch.nn.functional.softplus(w @ data.T) + shift @ data.T * w.sum(-1, keepdim=True)).sum(-1)

    return Game([loss, lambda w, shift: -loss(w, shift)], [sets.Simplex(d), sets.Simplex(d)])


SUMS = {
    "dense Jacobian": (regression, 5, 40, {}),
    "Jacobian products": (regression, 40, 31, {}),
    "empty shard": (regression, 5, 61, {"anchor": payoffs(2, 5)}),
    "game": (robust, 4, 20, {}),
    "paper method": (regression, 5, 40, {"method": methods.Tseng(), "tol": 1e-3}),
}


def solve_sum(rank, name):
    make, d, cut, options = SUMS[name]
    shard = make(slice(cut, None) if rank else slice(cut), d)
    if name == "empty shard" and rank:
        shard = Inclusion(None, shard.B)
    return solve(split_sum(shard), **options)


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_over_shards_gives_the_answer_of_one_process(tmp_path, name):
    make, d, _, options = SUMS[name]
    first, second = results(tmp_path, solve_sum, name)
    whole = solve(make(slice(None), d), **options)
    assert_same(first, second)
    assert first.converged.all()
    torch.testing.assert_close(first.point, whole.point, rtol=0, atol=1e-2 if "tol" in options else 1e-6)
    # A Jacobian that missed a shard would still converge, but not in as few calls.
    assert first.operator_calls <= 1.2 * whole.operator_calls


def solve_part(rank, folder):
    games = payoffs(5, 2, 20, 14).tensor_split(2)[rank].requires_grad_()
    solution = solve_batch(MatrixGame(games), log_dir=folder / "logs")
    solution.value.sum().backward()
    solution.save(folder / f"{rank}.pt")
    with pytest.warns(ConvergenceWarning, match="4 of 10 elements did not converge. On rank 1") as caught:
        short = solve_batch(MatrixGame(games.detach()), max_steps=1 if rank else None)
    assert len(caught) == 1
    return type(solution).load(folder / f"{rank}.pt"), games.grad, short.status


def test_a_batch_gives_the_answers_and_gradients_of_one_process(tmp_path):
    (first, *rest), (second, *more) = results(tmp_path, solve_part, tmp_path)
    games = payoffs(5, 2, 20, 14).requires_grad_()
    whole = solve(MatrixGame(games))
    whole.value.sum().backward()
    assert_same(first, second)
    for field in ("point", "strategies", "value", "converged", "status", "distance_bound", "anchor"):
        torch.testing.assert_close(getattr(first, field), getattr(whole, field))
    torch.testing.assert_close(torch.cat([rest[0], more[0]]), games.grad)
    assert rest[1][:, 0].tolist() == [Status.CONVERGED] * 3 + [Status.MAX_STEPS] * 2
    assert (first.log_dir, second.log_dir) == (tmp_path / "logs", None)


def test_a_split_needs_a_process_group():
    with pytest.raises(RuntimeError, match="Start the script with torchrun"):
        split_rows(A)
