"""Each answer is checked by its natural residual, which needs only F and the term's own resolvent."""

import pytest
import torch

import torchpp
from tests.methods.newton.cases import normal
from torchpp import sets, terms


class NumPyBox(sets.ConvexSet):
    event_shape = (16,)

    def project(self, z):
        return torch.from_numpy(z.numpy().clip(-0.3, 0.3)).to(z.device)


TERMS = {
    "none": None,
    "box": sets.Box(-0.3, 0.3),
    "simplex": sets.Simplex(16),
    "ball": sets.Ball(),
    "l1 ball": sets.L1Ball(),
    "half-space": sets.HalfSpace(normal(16), -3.0),
    "affine": sets.Affine(normal(5, 16), normal(5)),
    "polyhedron": sets.Polyhedron(normal(20, 16), normal(20).abs()),
    "cone": sets.SecondOrderCone(16),
    "psd": sets.PSDCone(4),
    "spectraplex": sets.Spectraplex(4),
    "product": sets.Product(sets.Simplex(8), sets.Ball(shape=8)),
    "numpy": NumPyBox(),
    "l1": terms.L1Norm(0.5),
    "squares": terms.SquaredNorm(0.5),
    "groups": terms.GroupNorm(torch.arange(16) // 4),
    "entropy": terms.Entropy(16, 0.1),
    "sum": terms.SeparableSum(terms.L1Norm(shape=8), sets.Simplex(8)),
}


def operator(z):
    weight, turn = (normal(16, 16, seed=seed).to(z) / 4 for seed in (1, 2))
    return (z @ weight.T).tanh() @ weight + z @ (turn - turn.T) + 0.05 * z + normal(16, seed=3).to(z)


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize(
    ("select", "dtype", "bound"),
    [("any", torch.float64, 1e-6), ("nearest", torch.float64, 1e-6), ("nearest", torch.float32, 1e-3)],
)
def test_solves_a_batch_with_every_term(name, select, dtype, bound):
    B = TERMS[name]
    solution = torchpp.solve(torchpp.Inclusion(operator, B), normal(3, 16, seed=4).to(dtype), select=select)
    y = solution.point.double()
    shifted = y - operator(y)
    if B is not None:
        shifted = B.resolvent(shifted.reshape(3, *(B.event_shape or (16,))), 1.0).reshape(3, 16)
    assert (y - shifted).norm(dim=-1).max() < bound
    assert solution.steps < 60
