"""A tree's equilibria as the solutions of an affine program on {z ≥ 0, Ez = e}."""

import torch

from torchpp._batch import widen
from torchpp._complementarity.feasible_set import FeasibleSet
from torchpp._complementarity.program import EPS, AffineForce, Program
from torchpp._linalg.matrices import SparseMatrix
from torchpp._problems.trees.task import TreeTask


def program_of(game: TreeTask) -> Program:
    """Each information set has a row: its sequences sum to the one that leads to it."""
    plans, payoffs, anchor = game.plans, game.payoffs, widen(game.anchor)
    d, zero = plans.size, torch.zeros_like(anchor[:1])
    (inner,) = (plans.parents >= 0).nonzero(as_tuple=True)
    flows = SparseMatrix(
        torch.cat([plans.groups.owner, inner]),
        torch.cat([torch.arange(d, device=anchor.device), plans.parents[inner]]),
        torch.cat([zero + 1, zero[:, : len(inner)] - 1], -1),
        (plans.groups.sets, d),
    )
    roots = plans.parents < 0
    feasible = FeasibleSet(flows, roots.double()[None], torch.ones_like(roots), zero, zero + torch.inf, EPS)
    rows, columns = payoffs.rows, payoffs.shape[0] + payoffs.columns
    values = torch.cat([-payoffs.values, payoffs.values])[None]
    skew = SparseMatrix(torch.cat([rows, columns]), torch.cat([columns, rows]), values, (d, d))
    return Program(feasible, AffineForce(skew, zero, EPS, definite=False), anchor)
