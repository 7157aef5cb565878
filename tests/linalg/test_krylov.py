import pytest
import torch

from tests.methods.newton.cases import normal, vector
from torchpp._linalg.krylov import gmres


def multiplier(matrices):
    return lambda s: (matrices @ s.unsqueeze(-1)).squeeze(-1)


def test_each_element_meets_its_own_goal_and_reports_its_true_residual():
    matrices, right = torch.eye(30) + normal(3, 30, 30) / 8, normal(3, 30, seed=1)
    goal = vector(1e-1, 1e-5, 1e-12).unsqueeze(-1)
    krylov = gmres(multiplier(matrices), right, goal, 30)
    left = (multiplier(matrices)(krylov.solution) - right).norm(dim=-1) / right.norm(dim=-1)
    assert (left <= goal.squeeze(-1)).all()
    assert left[0] > 1e-2
    assert torch.allclose(left, krylov.left.squeeze(-1), atol=1e-13)


def test_a_cut_short_cycle_is_the_least_squares_answer_in_its_krylov_space():
    matrix, right = normal(1, 20, 20) / 4, normal(1, 20, seed=1)
    space = torch.stack([matrix[0].matrix_power(k) @ right[0] for k in range(4)], -1)
    expected = space @ torch.linalg.lstsq(matrix[0] @ space, right.T).solution
    assert torch.allclose(
        gmres(multiplier(matrix), right, vector(1e-9).unsqueeze(-1), 4).solution, expected.T
    )


def test_a_zero_right_side_and_an_early_finish_do_not_disturb_the_others():
    matrices = torch.eye(8) + normal(3, 8, 8) / 8 * vector(1, 0, 1).reshape(3, 1, 1)
    right = normal(3, 8, seed=1) * vector(0, 1, 1).unsqueeze(-1)
    krylov = gmres(multiplier(matrices), right, torch.full((3, 1), 1e-12, dtype=torch.float64), 8)
    assert torch.allclose(krylov.solution, torch.linalg.solve(matrices, right))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_off_the_cpu_it_needs_no_qr_and_gives_the_same_answers(dtype, monkeypatch):
    """The elements stop at different products: at once, at an exact answer, at a singular one, and late."""
    torch.manual_seed(0)
    matrices = torch.eye(20, dtype=dtype) + torch.randn(5, 20, 20, dtype=dtype) / 10
    right, goal = torch.randn(5, 20, dtype=dtype), torch.tensor([[1e-5]] * 4 + [[0.1]], dtype=dtype)
    right[0], matrices[1], matrices[2] = 0, torch.eye(20), 0

    def solved():
        return gmres(lambda x: (matrices @ x.unsqueeze(-1)).squeeze(-1), right, goal, 20)

    expected = solved()
    monkeypatch.setattr(torch.Tensor, "is_cpu", False, raising=False)
    monkeypatch.delattr(torch.linalg, "qr")
    found = solved()
    solvable = [0, 1, 3, 4]
    torch.testing.assert_close(found.solution[solvable], expected.solution[solvable], atol=1e-5, rtol=0)
    torch.testing.assert_close(found.left[1:], expected.left[1:], atol=1e-6, rtol=0)
    torch.testing.assert_close(found.largest_gain()[3:], expected.largest_gain()[3:], atol=1e-2, rtol=0)
