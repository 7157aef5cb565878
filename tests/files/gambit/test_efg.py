"""Gambit's extensive form."""

import random
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from tests.problems.trees.forest import Reference, efg_text, random_tree
from torchpp import TreeGame
from torchpp._files import InputError, Source
from torchpp._files.gambit import efg, read_efg

HEAD = 'EFG 2 R "title" { "a" "b" }\n'
FORK = 'p "" 1 1 "" { "l" "r" } 0\n'
END = 't "" 0\n'


@pytest.fixture
def read(tmp_path):
    def read(text):
        path = tmp_path / "game.efg"
        path.write_text(text, encoding="utf-8")
        return read_efg(Source.of_path(path))

    return read


def test_random_trees_read_back(read):
    for seed in range(80):
        root = random_tree(seed, depth=seed % 6)
        game = TreeGame(read(efg_text(root, Fraction(seed, 7), random.Random(seed))))
        reference = Reference(root)
        # The matrices may differ in where they keep a constant, which plans cannot see.
        rng = np.random.default_rng(seed)
        behaviour = [
            {s.name: dict(zip(s.actions, rng.dirichlet([1] * len(s.actions)), strict=True)) for s in sets}
            for sets in game.information_sets
        ]
        x, y = reference.plans(behaviour)
        np.testing.assert_allclose(game.plan(behaviour), np.r_[x, y])
        assert x @ game.payoffs.to_dense().numpy() @ y == pytest.approx(x @ reference.payoffs @ y, abs=1e-12)


def test_damage_gives_a_game_or_one_line_that_says_where(read):
    messages = []
    for seed in range(800):
        rng = random.Random(seed)
        text = efg_text(random_tree(seed, depth=3), 1, rng)
        place = rng.randrange(len(text))
        junk = rng.choice(["", "", '"', "{", "}", ",", "/0", "e999", "-", " 7 ", END, "\x1b", "9" * 30])
        try:
            form = read(text[:place] + junk + text[place + rng.choice([0, 1, 4, 9999]) :])
        except InputError as error:
            messages.append(str(error))
        else:
            assert TreeGame(form).payoffs.values().isfinite().all()
    assert len(messages) > 500
    assert all(message.isprintable() and ", line " in message for message in messages)


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('t "" 1 "" { 1 }', "line 2: too few payoffs"),
        ('t "" 1 "" { 1 -1 0 }', "line 2: too many payoffs"),
        ('c "" 1 "" { "a" 0.5 "b" 0.4 } 0\n' + 2 * END, "line 2: the chance probabilities sum to 0.9,"),
        ('c "" 1 "" { "a" 2 "b" -1 } 0\n' + 2 * END, "line 2: a chance probability is negative"),
        ('c "" 1 "" { "a" .333 "b" .333 "c" .333 } 0\n' + 3 * END, "such as 1/3"),
        (FORK + 2 * ('p "" 1 2 "" { "a" } 0\n' + END), "line 5: the game has imperfect recall.* line 3"),
        (2 * FORK + 3 * END, "line 3: the game has imperfect recall"),
        (FORK + END + 't "" 1 "" { 1 1 }', "line 4: the game is not constant-sum.* 2 .* 0 .* line 3"),
        (FORK + END, "line 3: the file ends where a node"),
        (2 * FORK + 2 * END, "the file ends where a node"),
        (FORK + 3 * END, "line 5: expected the end of the file"),
        ('p "" 3 1 "" { "a" } 0\n' + END, "line 2: there is no player 3"),
        ('p "" 1 1 "" { } 0', "line 2: information set 1 of player 1 has no actions"),
        ('p "" 1 1 0\n' + END, "line 2: .* must list its actions"),
        ('t "" 4', "line 2: outcome 4 is new"),
        ('t "" 0 "" { 1 -1 }', "line 2: outcome 0 means no payoff"),
        (FORK + 't "" 1 "" { 1 -1 }\nt "" 1 "" { 2 -2 }', "line 4: outcome 1 has other payoffs on line 3"),
        (FORK + 'p "" 1 1 "" { "l" } 0\n', "line 3: .* differs in its actions from line 2"),
        (FORK + 'p "" 1 1 "x" { "l" "r" } 0\n', "line 3: .* differs in its name"),
        ("t “” 0", "line 2: .* straight quotes"),
    ],
)
def test_bad_files_are_refused_with_line_and_cause(read, body, cause):
    with pytest.raises(InputError, match=cause):
        read(HEAD + body)


def test_unnamed_and_repeated_sets_gain_the_number_in_the_file(read):
    nodes = (
        f'p "" 1 {number} "{name}" {{ "" }} 0\n' for number, name in [(7, ""), (3, "x"), (5, "x"), (1, "y")]
    )
    sets = read(HEAD + "".join(nodes) + END).information_sets[0]
    assert [each.name for each in sets] == ["#7", "x #3", "x #5", "y"]
    assert sets[0].actions == ("#1",)


def test_a_tree_50_000_moves_deep_loads(read):
    moves = (f'p "" {1 + i % 2} {1 + i} "" {{ "stop" "go" }} 1 "" {{ .1 -.1 }}\n{END}' for i in range(50_000))
    form = read(HEAD + "".join(moves) + END)
    assert form.payoffs[-1] == pytest.approx(5000)
    assert TreeGame(form).payoffs.shape == (50_001, 50_001)


def test_a_short_file_cannot_promise_a_vast_tree(read):
    wide = 'p "" 1 1 "" {' + '"" ' * 3000 + "} 0\n" + 'p "" 1 1 0\n' * 3000
    with pytest.raises(InputError, match="too short to hold a node for each action"):
        read(HEAD + wide)


def test_the_limit_on_nodes_is_stated(read, monkeypatch):
    monkeypatch.setattr(efg, "MAX_NODES", 2)
    with pytest.raises(InputError, match="limit of 2 nodes"):
        read(HEAD + FORK + 2 * END)


def test_the_readers_do_not_wait_for_torch():
    code = "import sys, torchpp._files.gambit; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
