"""The batch of learned problems whose calls and syncs `launches` counts."""

from collections.abc import Callable
from functools import partial

import torch

from torchpp import Inclusion, solve
from torchpp.operators import MonotoneNetwork
from torchpp.sets import Box


def learned_problems(device: str) -> Callable[[], object]:
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        network = MonotoneNetwork(64).to(device).requires_grad_(False)
        forces = torch.randn(128, 64).to(device)
    problem = Inclusion(lambda z: network(z) - forces, Box(-1.0, 1.0))
    return partial(solve, problem, torch.zeros_like(forces))
