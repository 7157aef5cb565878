import re
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

import torchpp
from experiments.examples import cournot, learned_operator, market, mean_field, river_basin, robust_logistic


def test_cournot_matches_the_known_equilibrium():
    solution = torchpp.solve(cournot.build())
    expected = [36.932510816, 41.818141660, 43.706578522, 42.659239743, 39.178952517]
    assert_allclose(solution.strategies, expected, atol=1e-6, rtol=0)


def test_river_basin_matches_the_known_variational_equilibrium():
    solution = torchpp.solve(river_basin.build())
    assert_allclose(solution.strategies, [21.144796015, 16.027853447, 2.725962701], atol=1e-6, rtol=0)


def test_robust_classifier_and_adversary_are_best_responses(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    classifier, weights = robust_logistic.main()
    assert list(tmp_path.glob("runs/robust_logistic/events.out.tfevents.*"))
    features, labels = robust_logistic.load_data()

    reference = LogisticRegression(C=1 / robust_logistic.RIDGE, solver="newton-cholesky", tol=1e-12)
    reference.fit(features.numpy(), labels.numpy(), sample_weight=weights.numpy())
    assert_allclose(classifier.weight.detach(), reference.coef_, atol=1e-4)
    assert_allclose(classifier.bias.detach(), reference.intercept_, atol=1e-4)

    losses = (-labels * classifier(features).detach().squeeze(-1)).exp().log1p()
    gains = losses - robust_logistic.PENALTY * (len(labels) * weights - 1)
    assert gains.max() - weights @ gains < 1e-5


@pytest.mark.parametrize("example", [cournot, river_basin])
def test_example_converges_and_logs(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    example.main()
    assert capsys.readouterr().out.startswith("Converged")
    assert list(tmp_path.glob("runs/*/events.out.tfevents.*"))


def test_the_market_clears_at_prices_for_which_each_buyer_does_best(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values, budgets, solution = market.main(12, 7)
    shares, prices = solution.variables.detach(), solution.multipliers["A"].detach()
    assert_allclose(shares.sum(0), 1)
    assert_allclose(shares @ prices, budgets)
    assert_allclose((shares * values).sum(-1), budgets * (values / prices).amax(-1))
    assert (tmp_path / "market.png").exists()


def test_no_one_in_the_crowd_has_a_cheaper_way(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    side, steps = 10, 8
    moves = mean_field.main(side, steps).point
    costs = mean_field.build(side, steps).F(moves).view(steps, side, side, -1)
    to_go = torch.zeros_like(costs[0, ..., 0])
    for now in costs.flip(0):
        around = torch.nn.functional.pad(to_go[None], (1, 1, 1, 1), mode="replicate")[0]
        ahead = [around[1 + i : 1 + i + side, 1 + j : 1 + j + side] for i, j in mean_field.MOVES.tolist()]
        to_go = (now + torch.stack(ahead, -1)).amin(-1)
    best = (to_go * moves.view_as(costs)[0].sum(-1)).sum()
    assert (costs.flatten() @ moves).item() == pytest.approx(best.item(), rel=1e-10)
    assert (tmp_path / "mean-field.png").exists()


def test_learned_operator_predicts_unseen_markets(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        learned_operator.main(steps=200)
    learned, mean = map(float, re.findall(r"([\d.]+)%", capsys.readouterr().out))
    assert learned < mean / 4
    assert list(tmp_path.glob("runs/learned_operator/*/events.out.tfevents.*"))


def test_code_in_the_manual_runs():
    page = Path(__file__).parents[2] / "docs" / "operators.md"
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert blocks
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("\n".join(blocks), {})
