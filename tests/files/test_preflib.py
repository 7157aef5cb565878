import io

import numpy as np
import pytest

import torchpp

HEADER = "".join(f"# ALTERNATIVE NAME {i}: {name}\n" for i, name in enumerate("xyz", 1))


def load(text, encoding="utf-8", **options):
    return torchpp.load(io.BytesIO(text.encode(encoding)), **options)


@pytest.mark.parametrize("kind", ["soc", "soi", "toc", "toi"])
@pytest.mark.parametrize("form", ["plain", "windows", "old"])
def test_ballots_survive_a_round_trip(kind, form, tmp_path):
    random, names = np.random.default_rng(0), ["Zoë", "b: c", "d, e", "a", "#5"]
    margins, lines, voters = np.zeros((5, 5)), [], random.integers(1, 50, 40)
    for count in voters:
        ranks = random.integers(0, 4, 5) if kind[0] == "t" else random.permutation(5)
        listed = random.random(5) < 0.7 if kind[2] == "i" else np.ones(5, bool)
        margins += count * np.sign(ranks - ranks[:, None]) * np.outer(listed, listed)
        groups = [[str(i + 1) for i in np.flatnonzero(listed & (ranks == rank))] for rank in range(5)]
        order = ",".join(g[0] if len(g) == 1 else "{" + ",".join(g) + "}" for g in groups if g)
        lines.append(f"{count},{order or '{}'}" if form == "old" else f"{count}: {order}")
    head = [f"# DATA TYPE: {kind}", f"# NUMBER VOTERS: {voters.sum()}", "# NUMBER ALTERNATIVES: 5"]
    head += [f"# ALTERNATIVE NAME {i}: {name}" for i, name in enumerate(names, 1)]
    if form == "old":
        head = [
            "5",
            *(f"{i},{name} " for i, name in enumerate(names, 1)),
            f"{voters.sum()},{voters.sum()},40",
        ]
    text, path = "\n".join(head + lines), tmp_path / (f"e.{kind}" if form == "old" else "e.txt")
    if form == "windows":
        path.write_bytes(text.replace("\n", "\r\n").replace("ALTERNATIVE", "Alternative").encode("utf-16"))
    else:
        path.write_bytes(text.encode())
    game = torchpp.load(path)
    assert game.labels == (tuple(names),) * 2
    np.testing.assert_allclose(game.payoffs, margins / voters.sum(), atol=1e-15)
    assert any("uncompared" in note for note in game.notes) == (kind[2] == "i")


def test_a_cycle_gives_the_maximal_lottery():
    # The margins are 3, 5 and 1 round the cycle, and each gets the one that it has no part in.
    solution = torchpp.solve(load(HEADER + "4: 1,2,3\n3: 2,3,1\n2: 3,1,2"))
    np.testing.assert_allclose(solution.strategies[0], np.array([5, 1, 3]) / 9, atol=1e-8)


def test_ballots_with_no_header_are_no_table():
    game = load("5: 2,1,3\n3: 1,3,2\n")
    assert (game.labels[0], game.payoffs[1, 0]) == (("1", "2", "3"), 0.25)


def test_a_table_under_such_a_header_is_a_table():
    assert load(HEADER + "0,5\n7,0").payoffs.tolist() == [[0, 5], [7, 0]]


def test_namesakes_are_told_apart():
    assert load(HEADER.replace("z", "x") + "1: 1,2,3").labels[0] == ("x (1)", "y", "x (3)")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1: 1,2,4", "line 4: alternative 4 is not in the header"),
        ("1: 1,2,1", "line 4: the ballot ranks an alternative twice"),
        ("1: 1,{2,3", "line 4: .* is no ballot"),
        ("1: 1,2,3\n2,1,3", "line 5: .* is no ballot"),
        ("# NUMBER VOTERS: 9\n5: 1,2,3", 'line 4: the header says "9" voters, but the file has 5'),
        ("# DATA TYPE: soc\n5: 1,2", "line 5: the ballot leaves out"),
        ("# DATA TYPE: cat\n5: {1,2},3", 'type "cat" is not read'),
        ("# ALTERNATIVE NAME 2: w\n1: 1", "named twice"),
        ("", "no ballot"),
    ],
)
def test_a_refusal_names_the_place_and_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        load(HEADER + text)


def test_the_limit_on_alternatives_is_checked(monkeypatch):
    monkeypatch.setattr("torchpp._files.preflib.MOST_ALTERNATIVES", 2)
    with pytest.raises(ValueError, match="3 alternatives"):
        load(HEADER + "1: 1")
