import pytest

from experiments import learn_operator, recover_payoffs
from experiments.benchmarks import gradients


def test_payoffs_are_recovered_from_play(tmp_path):
    result = recover_payoffs.run(tmp_path, steps=120, rounds=(1000,))
    assert result.errors[1000][-1] < 0.1 < result.errors[1000][0]
    assert any((tmp_path / "rounds-1000").glob("*tfevents*"))
    recover_payoffs.draw(result, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_an_operator_and_plain_networks_of_its_size_all_learn(tmp_path):
    fits, truth = learn_operator.run(tmp_path, steps=40)
    sizes = [fit.size for fit in fits.values()]
    assert sizes[0] <= min(sizes[1:]) <= max(sizes) <= 1.1 * sizes[0]
    assert all(fit.unseen[-1] < 0.7 * fit.unseen[0] for fit in fits.values())
    learn_operator.draw(fits, truth, tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore")
def test_gradients_agree_with_cvxpylayers():
    pytest.importorskip("cvxpylayers", reason="cvxpylayers is in the bench extra")
    differences = {name: difference for name, _, difference in gradients.race(4, 5, 0.5, repeats=1)}
    assert 0 < differences["cvxpylayers, SCS to 1e-8, dense backward"] < 1e-5
