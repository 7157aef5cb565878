"""The paper's Algorithm 4."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpp._batch import dot, norm
from torchpp._linalg import portable
from torchpp._problems.inputs import solving_dtype
from torchpp._problems.task import Kind, Task, Triple
from torchpp._status import Status
from torchpp.methods._paper.outer import InnerStatus, Outer, OuterState, Trial
from torchpp.methods._settings import freeze_numbers, number


class _LastCall(NamedTuple):
    """The last call of F, against which the next one tests the constant."""

    lipschitz: Tensor
    point: Tensor
    force: Tensor
    refuted: Tensor


@dataclass(frozen=True, kw_only=True)
class ForwardBackward(Outer[_LastCall]):
    """The strongly convergent inertial forward-backward method, at one call of a cocoercive F a step.

    Source: Alves, Navarro Caballero, Geremia and Marcavillaca, Algorithm 4.

    Args:
        alpha: As for `Tseng`.
        beta: As for `Tseng`.
        sigma: The relative error, between 0 and 1. The step is 2σ²·cocoercivity.
        cocoercivity: A c with ⟨F(a) − F(b), a − b⟩ ≥ c‖F(a) − F(b)‖², the paper's 1/L. It is computed for
            a `torch.nn.Linear` or an `Affine` with one dense matrix, and must be given otherwise.

    Example:
        ```python
        import torch, torchpp

        problem = torchpp.Inclusion(lambda z: z - 1, torchpp.sets.Box(0, 2, shape=3))
        method = torchpp.methods.ForwardBackward(cocoercivity=1)
        print(torchpp.solve(problem, torch.zeros(3), method=method, tol=0.01).point)
        ```
    """

    sigma: float = 0.9
    cocoercivity: float | None = None

    _fits = (Kind.INCLUSION,)

    def __post_init__(self) -> None:
        super().__post_init__()
        number(self.sigma, "sigma", positive=True, below=1)
        if self.cocoercivity is not None:
            number(self.cocoercivity, "cocoercivity", positive=True)
        freeze_numbers(self, "sigma", "cocoercivity")

    def _init_inner(self, task: Task) -> _LastCall:
        lipschitz = torch.ones_like(task.anchor[:, :1])
        if self.cocoercivity is None:
            lipschitz = lipschitz * _inverse_cocoercivity(task.jacobian_if_affine()).to(lipschitz)
        else:
            lipschitz = lipschitz / self.cocoercivity
        unknown = torch.full_like(task.anchor, torch.nan)
        return _LastCall(lipschitz, unknown, unknown, lipschitz < 0)

    def _try(self, task: Task, centre: Tensor, state: OuterState[_LastCall]) -> tuple[Trial, _LastCall]:
        lipschitz = state.inner.lipschitz
        step = 2 * self.sigma**2 / lipschitz
        inside = task.project_to_domain(centre)
        force = task.operator(inside)
        y = task.resolvent(centre - step * force, step)
        triple = Triple(y, (centre - y) / step, lipschitz / 4 * dot(y - inside, y - inside))
        refuted = state.inner.refuted | _refutes(state.inner, inside, force)
        accepted = ~refuted & (triple.epsilon < torch.inf) & force.isfinite().all(-1, keepdim=True)
        return Trial(triple, centre, step, accepted), _LastCall(lipschitz, inside, force, refuted)

    def _inner_status(self, task: Task, inner: _LastCall) -> InnerStatus:
        status = torch.where(inner.force.isfinite().all(-1, keepdim=True), Status.RUNNING, Status.NOT_FINITE)
        notice = None
        if inner.refuted.any():
            notice = (
                "Two iterates show that F is not as cocoercive as stated: lower cocoercivity, or use Tseng."
            )
        status = status.where(~inner.refuted, Status.INVALID_STEP)
        return InnerStatus(status, notice=notice, trusted=False, cuts_hold=~inner.refuted)


def _refutes(last: _LastCall, point: Tensor, force: Tensor) -> Tensor:
    """Cocoercivity says that z − 2F(z)/L is non-expansive."""
    move, change = point - last.point, 2 * (force - last.force) / last.lipschitz
    distance = norm(move)
    size = norm(point).clamp(min=1) + distance + norm(force) / last.lipschitz
    return norm(move - change) > distance + 64 * torch.finfo(point.dtype).eps * size


def _inverse_cocoercivity(matrix: Tensor | None) -> Tensor:
    """The least L with MᵀM ≤ L·(M + Mᵀ)/2."""
    if matrix is None:
        raise ValueError(
            "ForwardBackward cannot compute this operator's cocoercivity. Pass cocoercivity (1/L for the "
            "gradient of an L-smooth convex function), or use Tseng, which needs no constant."
        )
    # There is no eigh in half precision.
    matrix = matrix.to(solving_dtype(matrix.dtype))
    floor = 8 * len(matrix) * torch.finfo(matrix.dtype).eps * portable.svd(matrix)[1][0]
    values, vectors = portable.eigh((matrix + matrix.mT) / 2)
    images = matrix @ vectors
    flat = values <= floor
    if (flat & (torch.linalg.vector_norm(images, dim=-2) > 4 * floor)).any():
        raise ValueError("ForwardBackward needs a cocoercive F, and this linear map is not. Use Tseng.")
    weights = values.rsqrt().where(~flat, 0.0)
    lipschitz = portable.svd(images * weights)[1][0].square()
    return lipschitz.where(lipschitz > 0, 1.0)
