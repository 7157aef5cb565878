"""Gambit's strategic form."""

import random
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest

from torchpp._files import InputError, Source
from torchpp._files.gambit import read_nfg

HEAD = 'NFG 1 R "title" { "a" "b" }\n'


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        path = tmp_path / "game.nfg"
        path.write_bytes(text.encode(encoding))
        return read_nfg(Source.of_path(path))

    return read


def random_file(rng):
    """Its text, player 1's payoffs, and the labels."""
    n, m, constant = rng.randint(1, 5), rng.randint(1, 5), Fraction(rng.randint(-9, 9), 10)
    in_decimals = rng.random() < 0.5
    table = [[Fraction(rng.randint(-6, 6), 10 if in_decimals else 7) for _ in range(m)] for _ in range(n)]
    cells = [table[i][j] for j in range(m) for i in range(n)]

    def pair(payoff, between):
        spell = (lambda a: format(float(a), rng.choice(["g", "+.3f", "e"]))) if in_decimals else str
        return f"{spell(payoff)}{between}{spell(constant - payoff)}"

    labels, strategies = (None, None), f"{{{n} {m}}}"
    if rng.random() < 0.5:
        labels = tuple(tuple(f'{side} "{i}" é' for i in range(k)) for side, k in (("r", n), ("c", m)))
        lists = (" ".join('"' + label.replace('"', '\\"') + '"' for label in side) for side in labels)
        strategies = "{{ {{ {} }}\n{{ {} }} }}".format(*lists)
    body = "".join(pair(payoff, " ") + rng.choice([" ", "\n", "\t"]) for payoff in cells)
    if rng.random() < 0.5:
        outcomes = sorted(set(cells))
        listed = "\n".join(f'{{ "" {pair(payoff, rng.choice([", ", " ", ","]))} }}' for payoff in outcomes)
        body = f"{{\n{listed}\n}}\n" + " ".join(str(outcomes.index(payoff) + 1) for payoff in cells)
    comment = rng.choice(["", '"a { comment\n}"'])
    return f"{HEAD}{strategies} {comment}\n{body}", np.array(table, dtype=float), labels


def test_random_games_read_back(read):
    for seed in range(200):
        text, payoffs, labels = random_file(random.Random(seed))
        table = read(text)
        np.testing.assert_array_equal(table.payoffs, payoffs)
        assert table.labels == labels


def test_damage_gives_a_game_or_one_line_that_says_where(read):
    messages = []
    for seed in range(1000):
        rng = random.Random(seed)
        text = random_file(rng)[0]
        place = rng.randrange(len(text))
        junk = rng.choice(["", "", '"', "{", "}", ",", "/0", "e999", "-", " 7 ", "nan", "\x1b", "9" * 30])
        try:
            assert np.isfinite(
                read(text[:place] + junk + text[place + rng.choice([0, 1, 4, 999]) :]).payoffs
            ).all()
        except InputError as error:
            messages.append(str(error))
    assert len(messages) > 600
    assert all(m.isprintable() and (", line " in m or "not constant-sum" in m) for m in messages)


def test_outcome_zero_pays_nothing_and_an_outcome_may_repeat(read):
    table = read(HEAD + '{ 2 2 } { { "win" 1, -1, } } 1 0 0 1')
    assert table.payoffs.tolist() == [[1, 0], [0, 1]]


def test_empty_and_repeated_labels_are_told_apart(read):
    table = read(HEAD + '{ { "x" "x" "" "x #2" } { "y" } } 1 -1 2 -2 3 -3 4 -4')
    assert table.labels == (("x #1", "x #2'", "#3", "x #2"), ("y",))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(read, encoding):
    table = read(HEAD.replace("\n", "\r\n") + '{ { "ø" } { "y" "z" } }\r\n.5 −.5 1/4 -1/4\r\n', encoding)
    assert (table.payoffs.tolist(), table.row_labels) == ([[0.5, 0.25]], ("ø",))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ('EFG 2 R "" { "a" "b" }', 'line 1: expected "NFG"'),
        ('NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 0 0 0', "has 3 players"),
        (HEAD + "{ 1 2 }\n1 -1\n2", "line 4: too few payoffs: 1 by 2 strategies need 4"),
        (HEAD + "{ 1 2 }\n1 -1 2 -2\n3", "line 4: too many payoffs"),
        (HEAD + "{ 1 2 }\n1 -1\n2, -2", 'line 4: expected a payoff, but found ","'),
        (HEAD + "{ 1 2 }\n1 -1 2 -1", r"add up to 0 at strategies \(1, 1\), but to 1 at strategies \(1, 2\)"),
        (HEAD + "{ 1 3 }\n1e20 -1e20 1 -1 1 -1.001", "not constant-sum"),
        (HEAD + "{ 1 1 }\n1/0 0", "line 3: .* divides by zero"),
        (HEAD + "{ 1 1 }\n1e999999999 0", "line 3: .* larger than the limit"),
        (HEAD + "{ 1 1 }\n1_0 -10", "line 3: expected a payoff"),
        (HEAD + "{ 1 1 }\n1/" + "3" * 5000 + " 0", "line 3: a number is longer"),
        (HEAD + "{ 0 1 }", "line 2: player 1 has no strategies"),
        (HEAD + "{ 1 }\n0 0", "line 2: strategies are given for 1 player"),
        (HEAD + '{ 1 1 } "open\n0 0', "line 2: a quote is never closed"),
        (HEAD + '{ 1 1 } { { "" 1 } } 1', "line 2: too few payoffs"),
        (HEAD + '{ 1 1 } { { "" 1 -1 } }\n2', "line 3: there is no outcome 2"),
        (HEAD + '{ 1 2 } { { "" 1 -1 } }\n1', "line 3: too few outcome numbers"),
        (HEAD + "{ 1000000000 1000000000 }\n0 0", "line 2: the header claims 1,000,000,000 by"),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_files_are_refused_with_line_and_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_memory_follows_the_file_and_not_its_header(read):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="too few payoffs"):
            read(HEAD + "{ 30000 30000 } 0 0")
        assert tracemalloc.get_traced_memory()[1] < 10**6
    finally:
        tracemalloc.stop()


def test_a_body_of_several_megabytes_keeps_every_number_whole(read):
    payoffs = np.random.default_rng(0).normal(size=(300, 200))
    body = "\n".join(f"{a!r} {-a!r}" for a in payoffs.T.flatten().tolist())
    np.testing.assert_array_equal(read(HEAD + "{ 300 200 }\n" + body).payoffs, payoffs)
