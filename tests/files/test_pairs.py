import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchpp

PUBLIC = Path(__file__).resolve().parents[3] / "shared" / "data" / "payoffs"
RECORDS = "id,home,away,won\n1,b,a,home\n2,a,b,b\n3,a,b,HOME\n4,b,a,tie\n5,c,a,away\n6,c,c,draw\n"
MARGINS = [[0, -0.25, 1], [0.25, 0, 0], [-1, 0, 0]]


def load(text, pairs="home,away,won", **options):
    return torchpp.load(io.StringIO(text), pairs=pairs, **options)


@pytest.mark.parametrize("delimiter", ",;\t ")
@pytest.mark.parametrize("title", ["", "Season one\n\n"])
def test_records_become_margins(delimiter, title):
    game = load(title + RECORDS.replace(",", delimiter))
    assert game.payoffs.tolist() == MARGINS
    assert game.labels == (("a", "b", "c"),) * 2
    assert "1 of 3 pairs never met, and get 0." in game.notes
    assert "Left out 1 comparison of a competitor with itself." in game.notes


def test_a_frame_and_a_workbook_hold_records_too():
    frame, book = pd.read_csv(io.StringIO(RECORDS)), io.BytesIO()
    frame.to_excel(book, index=False)
    for source in (frame, io.BytesIO(book.getvalue())):
        assert torchpp.load(source, pairs=("home", "away", "won")).payoffs.tolist() == MARGINS


def test_missing_is_the_payoff_of_a_pair_that_never_met():
    assert load(RECORDS, missing=-1).payoffs[1:, 1:].tolist() == [[0, -1], [-1, 0]]


def test_names_that_look_the_same_are_one_competitor():
    game = load("home,away,won\né 1,b,home\ne\u0301\xa01,B,home")
    assert game.labels[0] == ("B", "b", "é 1")
    assert '"B" and "b" count as two competitors.' in game.notes


def test_many_competitors_give_a_sparse_game():
    game = load("home,away,won\n" + "".join(f"p{i},p{i + 1},home\n" for i in range(3000)))
    assert (game.payoffs.shape, len(game.payoffs.values())) == ((3001, 3001), 6000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("home,away,winner\na,b,a", 'line 1: no column is called "won".*"home", "away", "winner"'),
        ("home,away,won,won\na,b,a,b", '2 columns are called "won"'),
        ("home,away,won\na,b,1", 'line 2, column "won": "1" names no winner'),
        ("home,away,won\na,,a", 'line 2, column "away": the cell is empty'),
        ("home,away,won\naway,b,away", "also another outcome"),
        ("home,away,won\na,b", "line 2: the row has 2 cells"),
        ("home,away,won\n#1,b,tie", "may start a row or a comment"),
        ("home,away,won\n", "no comparison"),
    ],
)
def test_a_bad_record_is_refused_with_its_place(text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public games are not beside the checkout")
def test_public_votes_give_the_published_margins():
    votes = PUBLIC / "llmfao_crowd_comparisons.csv"
    game, margins = (
        torchpp.load(votes, pairs="left,right,winner"),
        torchpp.load(PUBLIC / "llmfao_crowd_margin.csv"),
    )
    assert game.labels == margins.labels
    assert np.allclose(game.payoffs, margins.payoffs, rtol=0, atol=1e-15)
    assert torch.equal(torchpp.load(votes).payoffs, game.payoffs)


def test_the_limit_on_actions_does_not_count_a_frames_records(monkeypatch):
    monkeypatch.setattr("torchpp._files.limits.MOST_ACTIONS", 3)
    assert torchpp.load(pd.read_csv(io.StringIO(RECORDS)), pairs="home,away,won").payoffs.tolist() == MARGINS
