"""The Euclidean projection on realisation plans."""

import torch
from torch import Tensor

from torchpp._problems.trees.treeplex import Treeplex, gather

_MAX_ROUNDS = 60


def project_on_plans(plans: Treeplex, target: Tensor) -> Tensor:
    """Newton's method on the actions in use. It syncs with the host, and always returns a plan.

    For a fixed support, the marginal cost of sending mass m down a sequence is base + slope·m. A pass up the
    tree finds those lines, and a pass down shares out the mass and revises the support.
    """
    # Regrets differ from −target by a constant on plans, and are small where the answer is positive.
    cost = plans.regrets(-target)
    used, z = torch.ones_like(target), torch.ones_like(target)
    for _ in range(_MAX_ROUNDS):
        base, slope = cost.clone(), torch.ones_like(cost)
        lines = []
        for sequences, groups, parents in reversed(plans.levels):
            start, give = gather(base, sequences), gather(slope, sequences).reciprocal_()
            least, open_give = groups.least(start), give * gather(used, sequences)
            start = start - groups.spread(least)
            steepness = groups.total(open_give).reciprocal_()
            price = groups.total(open_give * start) * steepness
            base.index_add_(1, parents, least + price)
            slope.index_add_(1, parents, steepness)
            lines.append((start, give, price, steepness))
        previous, was_used = z.clone(), used.clone()
        for (sequences, groups, parents), line in zip(plans.levels, reversed(lines), strict=True):
            start, give, price, steepness = line
            margin = groups.spread(price.addcmul(steepness, gather(z, parents))) - start
            used.index_copy_(1, sequences, (margin >= 0).to(z.dtype))
            z.index_copy_(1, sequences, margin.relu_().mul_(give))
        # Rounding can flip an action that is on the edge for ever.
        if used.equal(was_used) or (z - previous).abs().amax() <= 4 * torch.finfo(z.dtype).eps:
            break
    return plans.repair(z)
