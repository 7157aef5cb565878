"""A figure of strategies and convergence. matplotlib is imported only to draw."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpp._driver.records import Report
from torchpp._files.atomic import write_atomically
from torchpp._files.display import SMALLEST_SHOWN, printable, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 25
_MOST_CHECKS = 4096
# A label is data: "$x$" or "\input" in one must not be typeset.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class Check(NamedTuple):
    step: int
    gap: float
    v_norm: float
    epsilon: float


class History:
    """A callback that keeps the worst element's certificate, at a bounded number of evenly spread checks."""

    def __init__(self) -> None:
        self.checks: list[Check] = []
        self._seen = 0
        self._stride = 1

    def __call__(self, report: Report) -> None:
        worst = [x.max() for x in (report.gap, torch.linalg.vector_norm(report.v, dim=-1), report.epsilon)]
        if self._seen and (self._seen - 1) % self._stride:
            self.checks.pop()  # It was kept only in case it was the last.
        if len(self.checks) == _MOST_CHECKS:
            del self.checks[1::2]
            self._stride *= 2
        self.checks.append(Check(report.step, *torch.stack(worst).tolist()))
        self._seen += 1


@dataclass(frozen=True)
class Trace:
    """One solve to draw."""

    name: str
    strategies: Sequence[Tensor]
    history: History
    is_behaviour: bool = False
    """The strategies are a tree's probabilities, one information set after another."""


def save_plot(path: Path, title: str, names: Sequence[Sequence[str]], traces: Sequence[Trace]) -> None:
    """Write the figure in the format that the extension names."""
    image = io.BytesIO()
    draw(title, names, traces).savefig(image, format=path.suffix[1:].lower(), dpi=130)
    write_atomically(path, image.getvalue())


def draw(title: str, names: Sequence[Sequence[str]], traces: Sequence[Trace]) -> Figure:
    """Three panels: each player's strategy, with its actions called `names`, and the convergence."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(14, 6), layout="constrained")
    figure.suptitle(_drawable(title, 100), **_PLAIN)
    batched = traces[0].strategies[0].ndim > 1
    for player, side in enumerate(("Row", "Column")):
        axes = figure.add_subplot(1, 3, player + 1)
        strategies = torch.stack([trace.strategies[player].detach().cpu() for trace in traces])
        if batched:
            _draw_batch(axes, side, strategies.flatten(0, -2))
        elif traces[0].is_behaviour:
            _draw_behaviour(axes, player + 1, strategies[0], names[player])
        else:
            _draw_bars(axes, side, strategies, names[player])
    _draw_convergence(figure.add_subplot(1, 3, 3), traces, batched)
    return figure


def _draw_bars(axes: Axes, side: str, strategies: Tensor, names: Sequence[str]) -> None:
    peak = strategies.amax(0)
    played = int((peak >= SMALLEST_SHOWN).sum())
    shown = strategies.sum(0).argsort(descending=True, stable=True)[: min(played, _MOST_BARS)].tolist()
    places, height = np.arange(len(shown)), 0.8 / len(strategies)
    for i, strategy in enumerate(strategies):
        axes.barh(places - 0.4 + (i + 0.5) * height, strategy[shown].numpy(), height, color=f"C{i}")
    axes.set_yticks(places, [_drawable(names[action], 30) for action in shown], **_PLAIN)
    axes.set_ylim(max(len(shown), 6) - 0.5, -0.5)
    part = f"\n(the {len(shown)} likeliest)" if len(shown) < played else ""
    axes.set(title=f"{side} player: {played} of {len(names)} played{part}", xlabel="probability")
    axes.locator_params(axis="x", nbins=5)


def _draw_behaviour(axes: Axes, player: int, shares: Tensor, names: Sequence[str]) -> None:
    """In the tree's order, so that the actions of one information set stay together."""
    played = (shares >= SMALLEST_SHOWN).nonzero().flatten().tolist()
    shown = played[:_MOST_BARS]
    axes.barh(np.arange(len(shown)), shares[shown].numpy(), 0.8)
    axes.set_yticks(np.arange(len(shown)), [_drawable(names[action], 30) for action in shown], **_PLAIN)
    axes.set_ylim(max(len(shown), 6) - 0.5, -0.5)
    part = f"\n(the first {len(shown)} of {len(played)} played actions)" if shown != played else ""
    axes.set(title=f"Player {player}{part}", xlabel="probability at the information set", xlim=(0, 1))


def _draw_batch(axes: Axes, side: str, strategies: Tensor) -> None:
    image = axes.imshow(strategies.numpy(), aspect="auto", cmap="Blues", vmin=0)
    axes.figure.colorbar(image, ax=axes, label="probability")
    axes.set(title=f"{side} player", xlabel="action", ylabel="game")
    axes.locator_params(integer=True, min_n_ticks=1)


def _draw_convergence(axes: Axes, traces: Sequence[Trace], batched: bool) -> None:
    measures = {"gap": "duality gap", "v_norm": "‖v‖", "epsilon": "ε"}
    if len(traces) == 1:
        curves = [(label, traces[0].history.checks, field) for field, label in measures.items()]
    else:
        curves = [(_drawable(trace.name, 30), trace.history.checks, "gap") for trace in traces]
        axes.set_ylabel(measures["gap"])

    # The logarithms are taken here, because a log axis overflows on payoffs near the limits of float64.
    values = [getattr(check, field) for _, checks, field in curves for check in checks]
    exponents = [math.log10(value) for value in values if 0 < value < math.inf]
    floor = math.floor(min(exponents, default=0)) - 1
    for label, checks, field in curves:
        heights = [floor if (y := getattr(check, field)) <= 0 else math.log10(y) for check in checks]
        axes.plot(
            [check.step for check in checks], heights, label=label, marker="." if len(checks) < 60 else ""
        )
    top = math.ceil(max(exponents, default=0))
    ticks = range(floor, top + 1, max(1, (top - floor) // 8))
    # An exact 0 has no logarithm, so it gets the lowest tick.
    axes.set_yticks(ticks, ["0" if tick == floor else f"1e{tick}" for tick in ticks])
    axes.set(title="Convergence (worst game)" if batched else "Convergence", xlabel="step")
    axes.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)
    axes.grid(alpha=0.3)
    for text in axes.legend().get_texts():
        text.set(**_PLAIN)


def _drawable(text: str, limit: int) -> str:
    """Spell out what the font lacks, so that different labels do not become the same row of boxes."""
    from matplotlib import font_manager

    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    return shortened(printable(text, can_show=lambda c: font.get_char_index(ord(c)) != 0), limit)
