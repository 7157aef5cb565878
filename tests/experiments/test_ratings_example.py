import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom

from experiments.examples import ratings


def test_two_competitors_get_the_binomial_interval(tmp_path, capsys):
    (votes := tmp_path / "votes.csv").write_text("winner,loser,count\n$x^\x1b$,y,260\ny,$x^\x1b$,140\n")
    table = ratings.main([str(votes), "--plot", str(tmp_path / "ratings.png"), "--temperature", "0.5"])

    def loser(wins):
        margin = (2 * wins - 400) / 400
        return -margin * expit(margin / 0.5)

    rating, low, high, _ = table["y"]
    assert rating == pytest.approx(loser(260), abs=1e-8)
    np.testing.assert_allclose([high, low], list(map(loser, binom.interval(0.95, 400, 0.65))), atol=0.012)
    assert list(table) == [r"$x^\x1b$", "y"]
    assert "\x1b" not in capsys.readouterr().out
    assert (tmp_path / "ratings.png").stat().st_size


@pytest.mark.parametrize(
    ("text", "cause"), [("1 2\n3 4\n", "no match records"), ("winner,loser,weight\nx,y,0.5\n", "whole votes")]
)
def test_what_cannot_be_resampled_is_refused(tmp_path, capsys, text, cause):
    (file := tmp_path / "file.csv").write_text(text)
    with pytest.raises(SystemExit, match="2"):
        ratings.main([str(file)])
    assert cause in capsys.readouterr().err
