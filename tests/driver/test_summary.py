import pytest
import torch

from torchpp import ConvergenceWarning, Inclusion, MatrixGame, solve
from torchpp.sets import NonNegative


def rows(solution):
    message, *lines = str(solution).splitlines()
    assert message == solution.message
    return dict(line.split(maxsplit=1) for line in lines)


def test_a_game_prints_its_status_by_name_and_its_answer():
    shown = rows(solve(MatrixGame(torch.tensor([[3.0, -1, 2], [-2, 4, 5]], requires_grad=True))))
    assert (shown["status"], shown["value"], shown["strategies[0]"]) == ("CONVERGED", "1", "[0.6, 0.4]")
    assert "error_bound" not in shown


def test_a_batch_prints_a_count_for_each_status_and_no_entries():
    b = torch.tensor([[1.0], [-1.0], [-2.0]]).expand(3, 500)
    with pytest.warns(ConvergenceWarning):
        shown = rows(solve(Inclusion(lambda z: z - b, NonNegative()), torch.zeros(3, 500), max_steps=0))
    assert shown["status"] == "2 CONVERGED, 1 MAX_STEPS"
    assert shown["point"].startswith("shape (3, 500), float32")
    assert shown["|v|"].startswith("0 to ")
