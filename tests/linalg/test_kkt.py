import pytest
import torch
from torch.testing import assert_close

from tests.problems.constrained.programs import normal
from torchpp._linalg.kkt import BlockKKT, SmallKKT
from torchpp._linalg.lifted_kkt import RankOneBlocks
from torchpp._linalg.matrices import BlockDiagonal, DenseMatrix
from torchpp._linalg.schur_kkt import SchurKKT, SchurLayout
from torchpp._linalg.sparse_kkt import SparseKKT
from torchpp._linalg.structure import kkt_of

N, M = 120, 40


def by_schur(J, C, batch, symmetric):
    blocks, rows = BlockDiagonal.of(J.sparse()), C.sparse()
    return SchurKKT(blocks, rows, SchurLayout.of(blocks, rows, symmetric))


KINDS = {
    "small": lambda J, C, *_: SmallKKT.of(J.values, C.values),
    "block": lambda J, C, _, symmetric: BlockKKT(J.values, C.values, symmetric),
    "sparse": lambda J, C, batch, _: SparseKKT(J, C, batch),
    "schur": by_schur,
}
BLOCKS = [(1, 1, True), (3, 3, True), (2, 4, False), (2, 10, True)]
ROWS = {
    "banded": lambda i, j: (i - j // 3).abs() <= 1,
    "shuffled": lambda i, j: (i * 17 % M - j // 3).abs() <= 1,
    "scattered": lambda i, j: (i == j % M) | (i == j * j % 37),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pattern", ROWS)
@pytest.mark.parametrize(("batch", "width", "symmetric"), BLOCKS)
def test_each_form_multiplies_and_solves_as_the_dense_matrix_does(
    kind, pattern, batch, width, symmetric, monkeypatch
):
    monkeypatch.setattr("torchpp._linalg.schur_kkt._MOST_ALWAYS_SQUARE", 0)
    root = normal(batch, N // width, width, width)
    J, C = BlockDiagonal(root @ root.mT + (not symmetric) * (root - root.mT)).dense(), rows(pattern)
    agrees_with_dense(KINDS[kind](DenseMatrix(J), DenseMatrix(C), batch, symmetric), J, C)


@pytest.mark.parametrize("pattern", ROWS)
def test_blocks_of_rank_one_are_solved_as_further_rows(pattern):
    u, C = normal(2, N // 10, 10), rows(pattern)
    u[0, 3] = 0
    J = BlockDiagonal(u.unsqueeze(-1) * u.unsqueeze(-2)).dense()
    agrees_with_dense(kkt_of(RankOneBlocks.of(u), DenseMatrix(C), 2), J, C)


def rows(pattern):
    return normal(1, M, N, seed=1) * ROWS[pattern](torch.arange(M)[:, None], torch.arange(N))


def agrees_with_dense(kkt, J, C):
    batch = len(J)
    whole = J.new_zeros(batch, N + M, N + M)
    whole[:, :N, :N], whole[:, :N, N:], whole[:, N:, :N] = J, C.mT, -C
    w, diagonal = normal(batch, N + M, seed=2), normal(batch, N + M, seed=3).exp()
    solve = kkt.factor(diagonal, torch.ones_like(w))
    for transposed, matrix in ((False, whole), (True, whole.mT)):
        assert_close(kkt.times(w, transposed), (matrix @ w[..., None])[..., 0])
        assert_close(solve(w, transposed), torch.linalg.solve(matrix + torch.diag_embed(diagonal), w))
    terms = whole.abs() * w.abs()[:, None]
    assert_close((kkt.absolute_times(w.abs()), kkt.row_maxima(w.abs())), (terms.sum(-1), terms.amax(-1)))
