"""What a layer remembers must not change the shape or the dtype of a later answer."""

import torch
from torch import nn

from torchpp import EquilibriumLayer, Inclusion, MatrixGame
from torchpp.sets import Box


def test_a_batch_of_anchors_is_not_taken_for_a_batch_of_contexts():
    layer = EquilibriumLayer(nn.Identity(), lambda _, c: Inclusion(lambda z: z - c, Box(-1, 1, shape=3)))
    context = torch.tensor([0.5, -2, 3], dtype=torch.float64)
    for batch in [(3,), (), (3,), (5,)]:
        point = layer(context, context.new_zeros(*batch, 3) if batch else None)
        torch.testing.assert_close(point, context.clamp(-1, 1).expand(*batch, 3))


def test_contexts_of_one_shape_may_give_games_of_different_sizes():
    layer = EquilibriumLayer(nn.Identity(), lambda _, size: MatrixGame(torch.eye(int(size)).double()))
    for size in (2, 3, 2):
        torch.testing.assert_close(layer(torch.tensor(size)), torch.full((2 * size,), 1 / size).double())
