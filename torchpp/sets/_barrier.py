"""An interior-point estimate of the constraints that are active at a projection."""

import torch
from torch import Tensor

from torchpp._batch import times
from torchpp.sets._constraints import Constraints


def estimate_active(constraints: Constraints, z: Tensor) -> tuple[Tensor, Tensor]:
    """The constraints whose multiplier ends above their slack, and all the multipliers.

    Unlike an active-set method's, the number of steps hardly grows with the size.
    """
    limits, equal = constraints.all_limits(), constraints.all_equal()
    used = limits.isfinite()
    # A coordinate that equal bounds fix keeps both, as inequalities.
    equations = equal & (torch.arange(equal.shape[-1], device=z.device) < constraints.rows.shape[-2])
    signed = used & ~equations
    count = signed.sum(-1, keepdim=True).clamp(min=1)
    eps = torch.finfo(z.dtype).eps

    reach = (constraints.apply(z) - limits).where(used, 0)
    reach = reach.abs().where(equations, reach).amax(-1, keepdim=True).clamp(min=eps)
    x = z
    slack = (limits - constraints.apply(z)).maximum(reach).where(signed, 1)
    multiplier = (reach * (reach / slack)).where(signed, 0)
    for _ in range(40):
        gap = (slack * multiplier).where(signed, 0).sum(-1, keepdim=True) / count
        # Stop once each constraint is clearly active or clearly not.
        unclear = signed & (slack < 1e4 * multiplier) & (multiplier < 1e4 * slack)
        running = (unclear.any(-1, keepdim=True) | (gap > 1e-8 * reach**2)) & (gap > (eps * reach) ** 2)
        if not running.any():
            break
        primal = (constraints.apply(x) + slack.where(signed, 0) - limits).where(used, 0)
        dual = x - z + constraints.combine(multiplier)
        shortfall = primal + (0.1 * gap / multiplier - slack).where(signed, 0)
        ratio = (slack / multiplier).where(signed, 0)
        dx, d_multiplier = _newton_step(constraints, used, ratio, shortfall, dual)
        d_slack = (-primal - constraints.apply(dx)).where(signed, 0)
        shrinkage = torch.maximum(-d_slack / slack, -d_multiplier / multiplier).where(signed, 0)
        step = 1 / (shrinkage.amax(-1, keepdim=True) / 0.99).clamp(min=1)
        running = running & (step * dx).isfinite().all(-1, keepdim=True)
        x = x + (step * dx).where(running, 0)
        slack = slack + (step * d_slack).where(running, 0)
        multiplier = multiplier + (step * d_multiplier).where(running, 0)

    rows, lower, upper = constraints.split(equal | (signed & (multiplier > slack)))
    return torch.cat((rows, lower, upper & ~lower), -1), multiplier


def _newton_step(
    constraints: Constraints, used: Tensor, ratio: Tensor, shortfall: Tensor, dual: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve dx + Gᵀdu = −dual and G dx − ratio·du = −shortfall, where G lists the normals that are `used`."""
    row_used, row_ratio, row_shortfall = (constraints.split(part)[0] for part in (used, ratio, shortfall))
    _, on_lower, on_upper = constraints.split(ratio.reciprocal().where(used, 0))
    _, below, above = constraints.split(shortfall)
    # Eliminating x and the bounds leaves one system the size of the rows.
    diagonal = 1 + on_lower + on_upper
    force = (on_lower * below - on_upper * above - dual) / diagonal
    rows = constraints.rows.where(row_used.unsqueeze(-1), 0)
    system = (rows / diagonal.unsqueeze(-2)) @ rows.mT
    ridge = 64 * torch.finfo(dual.dtype).eps * system.diagonal(dim1=-2, dim2=-1)
    system = system + torch.diag_embed(row_ratio + ridge.masked_fill(ridge == 0, 1))
    right = (times(rows, force) + row_shortfall).unsqueeze(-1)
    on_rows = torch.cholesky_solve(right, torch.linalg.cholesky_ex(system).L).squeeze(-1)
    dx = force - times(rows.mT, on_rows) / diagonal
    return dx, torch.cat((on_rows, on_lower * (below - dx), on_upper * (above + dx)), -1)
