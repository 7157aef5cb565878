"""Which returns count as constant-sum."""

import pytest

import torchpp
from torchpp.openspiel import from_game


def tree(first, second):
    return from_game(pytest.importorskip("pyspiel").create_matrix_game(first, second))


def test_rounding_at_the_first_leaf_is_forgiven_at_a_leaf_of_zeros():
    game = tree([[0.1 + 0.2, 0], [0, 0.3]], [[-0.3, 0], [0, -0.3]])
    assert torchpp.solve(game).value.item() == pytest.approx(0.15)


def test_a_large_constant_does_not_hide_a_general_sum_game():
    dilemma = [[1e10 + 3, 1e10], [1e10 + 5, 1e10 + 1]]
    with pytest.raises(ValueError, match=r"not constant-sum.*20000000006.*20000000005"):
        tree(dilemma, [list(column) for column in zip(*dilemma, strict=True)])
