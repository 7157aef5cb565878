"""The problems of the operator benchmark, in float64. Each F takes a batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from torchpp._linalg.ordered import running_sum
from torchpp.operators import ConvexGradient, MonotoneNetwork
from torchpp.sets import Box, NonNegative, Product, Simplex
from torchpp.terms import L1Norm, ProximalTerm

DTYPE = torch.float64


class Case(NamedTuple):
    F: Callable[[Tensor], Tensor]
    B: ProximalTerm | None
    prox: Callable[[Tensor, Tensor | float], Tensor]
    """B's resolvent in plain torch, for the baselines and for the residual."""
    start: Tensor

    def residual(self, z: Tensor) -> Tensor:
        """The natural residual ‖z − prox(z − F(z))‖."""
        return (z - self.prox(z - self.F(z), 1.0)).norm(dim=-1)


def normal(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=DTYPE)


def zeros(size: int) -> Tensor:
    return torch.zeros(size, dtype=DTYPE)


def skew(size: int) -> Tensor:
    matrix = normal(size, size) / (2 * size) ** 0.5
    return matrix - matrix.T


def with_spectrum(rows: int, columns: int, decades: float) -> Tensor:
    """A matrix whose singular values fall from 1 through that many powers of ten."""
    left, right = torch.linalg.qr(normal(rows, columns)).Q, torch.linalg.qr(normal(columns, columns)).Q
    return left * torch.logspace(0, -decades, columns, dtype=DTYPE) @ right


def on_simplex(z: Tensor) -> Tensor:
    counts = torch.arange(1, z.shape[-1] + 1, dtype=z.dtype)
    level = ((running_sum(z.sort(-1, descending=True).values) - 1) / counts).amax(-1, keepdim=True)
    return (z - level).clamp(min=0)


def in_box(F: Callable[[Tensor], Tensor], size: int) -> Case:
    return Case(F, Box(-1.0, 1.0), lambda z, _: z.clamp(-1, 1), zeros(size))


def in_orthant(F: Callable[[Tensor], Tensor], start: Tensor) -> Case:
    return Case(F, NonNegative(), lambda z, _: z.clamp(min=0), start)


def cournot() -> Case:
    cost = torch.tensor([10, 8, 6, 4, 2], dtype=DTYPE)
    power = 1 / torch.tensor([1.2, 1.1, 1, 0.9, 0.8], dtype=DTYPE)

    def F(q: Tensor) -> Tensor:
        total = q.sum(-1, keepdim=True)
        price = (5000 / total) ** (1 / 1.1)
        return cost + (q / 5) ** power - price + q * price / (1.1 * total)

    return in_orthant(F, zeros(5) + 1)


def ill_conditioned_saddle() -> Case:
    """A quadratic min-max problem whose curvature spans four decades and whose coupling spans three."""
    first, second, coupling = (with_spectrum(100, 100, decades) for decades in (2, 2, 3))
    matrix = torch.cat(
        [torch.cat([first.T @ first, coupling], 1), torch.cat([-coupling.T, second.T @ second], 1)]
    )
    offset = matrix @ normal(200)
    return Case(lambda z: z @ matrix.T - offset, None, lambda z, _: z, zeros(200))


def complementarity() -> Case:
    """A linear complementarity problem: a Gram matrix, a skew part and a small diagonal."""
    factor = normal(100, 100) / 10
    matrix = factor @ factor.T + 0.1 * skew(100) + torch.diag(1e-3 * torch.rand(100, dtype=DTYPE))
    offset = torch.rand(100, dtype=DTYPE)
    return in_orthant(lambda z: z @ matrix.T - offset, zeros(100) + 1)


def bilinear_game() -> Case:
    """A 50 × 50 matrix game, given only as an operator."""
    payoffs = 2 * torch.rand(50, 50, dtype=DTYPE) - 1
    return Case(
        lambda z: torch.cat([-z[..., 50:] @ payoffs.T, z[..., :50] @ payoffs], -1),
        Product(Simplex(50), Simplex(50)),
        lambda z, _: on_simplex(z.unflatten(-1, (2, 50))).flatten(-2),
        zeros(100) + 1 / 50,
    )


def layer_and_skew(activation: Callable[[Tensor], Tensor], size: int) -> Case:
    weight, bias, turn, offset = normal(size, size) / size**0.5, normal(size), skew(size), 0.5 * normal(size)
    return in_box(lambda z: activation(z @ weight.T + bias) @ weight + z @ turn.T + offset, size)


def lasso() -> Case:
    """Least squares with a 1-norm, on correlated features."""
    features = with_spectrum(300, 150, 2)
    targets = features @ (normal(150) * (torch.rand(150) < 0.2)) + 0.01 * normal(300)
    return Case(
        lambda z: (z @ features.T - targets) @ features,
        L1Norm(1e-3),
        lambda z, step: z.sign() * (z.abs() - 1e-3 * step).clamp(min=0),
        zeros(150),
    )


def robust_logistic() -> Case:
    """50 weights against an adversary who reweights 500 samples. The features' scales span two decades."""
    features = normal(500, 50) * torch.logspace(0.5, -1.5, 50, dtype=DTYPE)
    signed = features * (features @ normal(50) + normal(500)).sign().unsqueeze(-1)

    def F(z: Tensor) -> Tensor:
        weights, shares = z[..., :50], z[..., 50:]
        margins = weights @ signed.T
        descent = 1e-4 * weights - (shares * torch.sigmoid(-margins)) @ signed
        return torch.cat([descent, 500 * (shares - 1 / 500) - softplus(-margins)], -1)

    return Case(
        F,
        Product(Box(-torch.inf, torch.inf, shape=50), Simplex(500)),
        lambda z, _: torch.cat([z[..., :50], on_simplex(z[..., 50:])], -1),
        torch.cat([zeros(50), zeros(500) + 1 / 500]),
    )


def learned(network: torch.nn.Module, teacher: Case) -> Case:
    """The network after it has been fitted to the teacher's operator."""
    optimiser = torch.optim.Adam(network.parameters(), 1e-2)
    with torch.enable_grad():
        for _ in range(300):
            z = 2 * torch.rand(64, len(teacher.start), dtype=DTYPE) - 1
            optimiser.zero_grad()
            (network(z) - teacher.F(z)).square().mean().backward()
            optimiser.step()
    return teacher._replace(F=network.requires_grad_(False))


def learned_gradient() -> Case:
    weight, bias, offset = normal(32, 32) / 32**0.5, normal(32), 0.1 * normal(32)
    teacher = in_box(lambda z: (z @ weight.T + bias).tanh() @ weight + offset, 32)
    return learned(ConvexGradient(32, dtype=DTYPE), teacher)


def obstacle() -> Case:
    """Diffusion and drift above an obstacle, on a 48 × 48 grid with no matrix."""
    line = torch.linspace(0, 1, 48, dtype=DTYPE)
    load = 0.02 * (7 * line).sin().outer((5 * line).cos()).flatten()

    def F(z: Tensor) -> Tensor:
        u = pad(z.unflatten(-1, (48, 48)), (1, 1, 1, 1))
        around = 1.1 * u[..., :-2, 1:-1] + 0.9 * u[..., 2:, 1:-1] + u[..., 1:-1, :-2] + u[..., 1:-1, 2:]
        return 4 * z - around.flatten(-2) - load

    return in_orthant(F, zeros(48 * 48))


PROBLEMS: dict[str, Callable[[], Case]] = {
    "Cournot": cournot,
    "ill-conditioned saddle": ill_conditioned_saddle,
    "linear complementarity": complementarity,
    "bilinear game": bilinear_game,
    "ReLU layer plus skew": lambda: layer_and_skew(torch.relu, 100),
    "softplus layer plus skew": lambda: layer_and_skew(softplus, 200),
    "lasso": lasso,
    "robust logistic regression": robust_logistic,
    "learned convex gradient": learned_gradient,
    "learned monotone network": lambda: learned(
        MonotoneNetwork(32, dtype=DTYPE), layer_and_skew(softplus, 32)
    ),
    "obstacle": obstacle,
}


def build(name: str, seed: int = 0) -> Case:
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return PROBLEMS[name]()
