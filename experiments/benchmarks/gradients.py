"""The cost of the backward pass beside the forward solve, and smooth games against Moreau and cvxpylayers.

Run `python -m experiments.benchmarks.gradients`. The comparison needs the `bench` extra, and is on one core.
"""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

import torchpp
from torchpp.operators import MonotoneNetwork
from torchpp.sets import Box, NonNegative

Case = tuple[str, Callable[[], Tensor], Sequence[Tensor]]


def random(*shape: int, seed: int = 0) -> Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def game_case(name: str, payoffs: Tensor, temperature: float | None = None, select: str = "nearest") -> Case:
    game = torchpp.MatrixGame(payoffs.requires_grad_(), temperature=temperature)
    return name, lambda: torchpp.solve(game, select=select).point, [payoffs]


def cases() -> Iterator[Case]:
    yield game_case("256 games of 20×20", random(256, 20, 20))
    yield game_case("256 games of 20×20 with clones", random(256, 20, 10).repeat(1, 1, 2))
    yield game_case("one game of 500×500", random(500, 500))
    yield game_case("256 smooth games of 20×20, t = 1", random(256, 20, 20), 1.0)
    yield game_case("256 smooth games of 20×20, t = 0.01", random(256, 20, 20), 0.01)
    yield game_case("one smooth game of 500×500, t = 0.1", random(500, 500), 0.1)
    yield game_case("256 games of 20×20, greatest entropy", random(256, 20, 20), select="max_entropy")

    torch.manual_seed(0)
    operator = MonotoneNetwork(20, context_size=5, modulus=0.1, dtype=torch.float64)
    learned = torchpp.Inclusion(operator.given(random(256, 5)), NonNegative())
    yield "256 learned problems, d = 20", lambda: torchpp.solve(learned).point, list(operator.parameters())

    matrix, offset = (random(1000, 1000) / 1000**0.5).requires_grad_(), random(1000, seed=1)
    boxed = torchpp.Inclusion(lambda z: z @ matrix - matrix @ z + z.sinh() - offset, Box(-1, 1, shape=1000))
    yield "one nonlinear problem in a box, d = 1,000", lambda: torchpp.solve(boxed).point, [matrix]


def measure(
    answer: Callable[[], Tensor], inputs: Sequence[Tensor], repeats: int
) -> tuple[float, float, Tensor]:
    """Median seconds forward and backward, after one run that is not counted, and the first gradient."""
    forward, backward = [], []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        point = answer()
        forward.append(time.perf_counter() - began)
        upstream = random(*point.shape, seed=2)
        began = time.perf_counter()
        gradients = torch.autograd.grad(point, inputs, upstream)
        backward.append(time.perf_counter() - began)
    return statistics.median(forward[1:]), statistics.median(backward[1:]), gradients[0]


def conic_layer(n: int, m: int, t: float, **settings: object) -> Callable[[Tensor], Tensor]:
    """The row player's concave problem in cvxpylayers; the column player's answer is then a softmax."""
    import cvxpy
    from cvxpylayers.torch import CvxpyLayer

    payoffs, x = cvxpy.Parameter((n, m)), cvxpy.Variable(n)
    worth = cvxpy.sum(cvxpy.entr(x)) - cvxpy.log_sum_exp(-(payoffs.T @ x) / t)
    layer = CvxpyLayer(cvxpy.Problem(cvxpy.Maximize(worth), [cvxpy.sum(x) == 1]), [payoffs], [x])

    def answer(A: Tensor) -> Tensor:
        (rows,) = layer(A, solver_args=settings)
        return with_response(rows, A, t)

    return answer


def moreau_layer(games: int, n: int, m: int, t: float) -> Callable[[Tensor], Tensor]:
    """The same problem in Moreau's own form, where b − Cz lies in a cone, for z = (x, e, u, s).

    It minimises Σe + s with Σx = Σu = 1, eᵢ ≥ xᵢ log xᵢ and uⱼ ≥ exp(−(Aᵀx)ⱼ / t − s).
    """
    import moreau
    from moreau.torch import Solver

    x, e, u, (s,) = torch.arange(2 * n + m + 1).split([n, n, m, 1])
    entropy, softmax = 2 + 3 * torch.arange(n), 2 + 3 * (n + torch.arange(m))  # Each cone's first row.
    C = torch.zeros(2 + 3 * (n + m), s + 1, dtype=torch.float64)
    C[0, x] = C[1, u] = C[entropy, e] = C[softmax, s] = 1
    C[entropy + 1, x] = C[softmax + 2, u] = -1
    C[softmax[:, None], x] = torch.nan  # The places of the payoffs.
    b, q = C.new_zeros(games, len(C)), C.new_zeros(games, s + 1)
    b[:, :2] = b[:, entropy + 2] = b[:, softmax + 1] = q[:, e] = q[:, s] = 1
    rows, columns = C.nonzero(as_tuple=True)
    starts, values = torch.searchsorted(rows, torch.arange(len(C) + 1)), C[rows, columns].expand(games, -1)
    no_P = torch.zeros(s + 2, dtype=torch.int64), columns[:0]
    cones = moreau.Cones(num_zero_cones=2, num_exp_cones=n + m)
    options = moreau.Settings(device="cpu", batch_size=games)
    solver = Solver(C.shape[1], len(C), *no_P, starts, columns, cones, options)

    def answer(A: Tensor) -> Tensor:
        z = solver.solve(values[:, :0], values.masked_scatter(values.isnan(), A.mT / t), q, b).x
        return with_response(z[:, :n], A, t)

    return answer


def with_response(rows: Tensor, A: Tensor, t: float) -> Tensor:
    return torch.cat([rows, (-(rows.unsqueeze(-2) @ A).squeeze(-2) / t).softmax(-1)], -1)


def race(games: int, size: int, t: float, repeats: int) -> Iterator[tuple[str, float, float]]:
    """For each solver: its name, its seconds, and its gradient's relative distance from ours."""
    _, answer, inputs = game_case("", random(games, size, size), t)
    *seconds, ours = measure(answer, inputs, repeats)
    yield "torchpp", sum(seconds), 0.0
    modelled = partial(conic_layer, size, size, t)
    peers = {
        "Moreau, its defaults": partial(moreau_layer, games, size, size, t),
        "cvxpylayers, its defaults": modelled,
        "cvxpylayers, SCS to 1e-8, dense backward": partial(modelled, eps=1e-8, mode="dense"),
        "cvxpylayers, Clarabel, dense backward": partial(modelled, solve_method="Clarabel", mode="dense"),
    }
    for name, build in peers.items():
        layer = build()
        *seconds, theirs = measure(lambda layer=layer: layer(*inputs), inputs, repeats)
        yield name, sum(seconds), ((theirs - ours).norm() / ours.norm()).item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print(f"torch threads: {torch.get_num_threads()}\n")
    print("| Problem | Forward, ms | Backward, ms | Backward / forward |\n|---|---|---|---|")
    for name, answer, inputs in cases():
        forward, backward, _ = measure(answer, inputs, repeats)
        print(
            f"| {name} | {1e3 * forward:.1f} | {1e3 * backward:.1f} | {backward / forward:.2f} |", flush=True
        )

    if not all(map(importlib.util.find_spec, ("clarabel", "cvxpylayers", "moreau"))):
        print("\nThe bench extra is not installed, so the comparison is skipped.")
        return
    from experiments.benchmarks.constraints_peers import use_one_core

    use_one_core()
    print("\n256 smooth games of 20×20 with standard normal payoffs, forward plus backward, on one core\n")
    print("| t | Solver | Seconds | Times slower | Gradients differ by |\n|---|---|---|---|---|")
    for t in (1.0, 0.1):
        ours = None
        for name, seconds, difference in race(256, 20, t, repeats):
            ours = ours or seconds
            print(f"| {t:g} | {name} | {seconds:.3f} | {seconds / ours:.0f} | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    main()
