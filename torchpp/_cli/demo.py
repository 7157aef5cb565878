"""`torchpp demo`: one game, several anchors, and a different equilibrium for each."""

from argparse import Namespace
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

import torchpp
from torchpp._cli.blotto import blotto
from torchpp._cli.destinations import check_plot, choose_log_dir
from torchpp._cli.library import solve_game
from torchpp._cli.record import status_names
from torchpp._cli.summary import format_value, pointers
from torchpp._cli.terminal import ExitCode, columns, show
from torchpp._files.display import SMALLEST_SHOWN
from torchpp._monitors.plots import History, Trace, save_plot

_SOLDIERS, _FIELDS = 6, 3
_HABITS = ("2-2-2", "4-1-1", "0-3-3")


def run(options: Namespace) -> int:
    check_plot(options.plot)
    allocations, payoffs = blotto(_SOLDIERS, _FIELDS)
    names = ["-".join(map(str, allocation)) for allocation in allocations]
    pure = torch.eye(len(names), dtype=payoffs.dtype)
    anchors = {"uniform": pure.mean(0)} | {habit: pure[names.index(habit)] for habit in _HABITS}

    log_dir = choose_log_dir(options, "demo")
    histories = {name: History() for name in anchors}
    solutions = {
        name: solve_game(
            torchpp.MatrixGame(payoffs),
            anchor.repeat(2),
            log_dir=f"{log_dir}/{name}" if log_dir else None,
            callback=histories[name],
        )
        for name, anchor in anchors.items()
    }

    if options.plot:
        traces = [
            Trace(f"anchor {name}", each.strategies, histories[name]) for name, each in solutions.items()
        ]
        save_plot(
            options.plot, "Colonel Blotto: each anchor picks its own equilibrium", [names, names], traces
        )
    failures = [f"Anchor {name}: {each.message}" for name, each in solutions.items() if not each.converged]
    show([*_story(solutions, names), *failures, *pointers(log_dir, options.plot)])
    return ExitCode.NOT_CONVERGED if failures else ExitCode.OK


def _story(solutions: Mapping[str, torchpp.Solution], names: Sequence[str]) -> list[str]:
    found = list(solutions.values())
    answers = [
        ["anchor", *solutions],
        ["status", *(status_names(each)[0] for each in found)],
        ["value", *(format_value(each.value, each.scale) for each in found)],
        ["gap", *(f"{each.gap:.1g}" for each in found)],
    ]
    strategies = torch.stack([each.strategies[0] for each in found], dim=1)
    answers += [
        [f"plays {name}", *(f"{p:.3f}" if p >= SMALLEST_SHOWN else "." for p in row)]
        for name, row in zip(names, strategies, strict=True)
        if row.max() >= SMALLEST_SHOWN
    ]
    distances = [["found from", *solutions]]
    distances += [[f"to {name}", *_distances(each.anchor, found)] for name, each in solutions.items()]
    return [
        f"Colonel Blotto: two players each split {_SOLDIERS} soldiers over {_FIELDS} fields, "
        f"in one of {len(names)} ways.",
        "The larger force takes a field. The game has many equilibria, and torchpp finds the",
        "one nearest an anchor: here the uniform strategy, or a habit of always playing one split.",
        "",
        "The same value, different strategies (both players play alike):",
        *columns(answers, indent="  "),
        "",
        "Distance from each equilibrium to each anchor (* marks the nearest in its row):",
        *columns(distances, indent="  "),
    ]


def _distances(anchor: Tensor, solutions: Sequence[torchpp.Solution]) -> list[str]:
    distances = [float(torch.dist(each.point, anchor)) for each in solutions]
    return [f"{distance:.4f}{' *' * (distance == min(distances))}" for distance in distances]
