"""A solution in words, short enough to read whatever the game's size."""

import math
import shlex
from argparse import Namespace
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

import torchpp
from torchpp._cli.answer import Answer
from torchpp._cli.record import status_names
from torchpp._cli.terminal import columns
from torchpp._files.display import SMALLEST_SHOWN, counted, printable, shortened
from torchpp._files.table import Entries

_MOST_ACTIONS = 15
_MOST_GAMES = 10
_MOST_SETS = 20
_LABELS = {
    (True, True): "labels on both sides",
    (True, False): "row labels only",
    (False, True): "column labels only",
    (False, False): "no labels (actions count from 0)",
}


def summarise(answer: Answer, options: Namespace, written: Sequence[Path]) -> list[str]:
    solution, table = answer.solution, answer.table
    batch = solution.status.ndim > 0
    player = "the row player" if answer.behaviour is None else "player 1"
    statuses = Counter(status_names(solution))
    status = ", ".join(f"{count} {name}" if batch else name for name, count in statuses.items())
    facts = [
        ("File", answer.source.name),
        ("Read as", _read_as(answer)),
        *(("", note) for note in answer.source.notes),
        ("Payoffs", f"{player} {'minimises' if options.row_minimizes else 'maximises'}"),
        *_sought(options),
        ("Status", f"{status} ({solution.method}, {counted(solution.steps, 'step')})"),
    ]
    if not solution.converged.all():
        facts.append(("", solution.message))
    distance = torch.linalg.vector_norm(solution.point - solution.anchor, dim=-1)
    if batch:
        details = [
            "",
            *_games(solution, distance if options.select == "nearest" and not _sought(options) else None),
        ]
    else:
        bound = f"no equilibrium is nearer than {solution.distance_bound:.6g}"
        facts += [
            ("Value", format_value(solution.value, solution.scale)),
            ("Gap", f"{solution.gap:.2g}"),
        ]
        if not _sought(options):
            proof = f"; {bound}" * (options.select == "nearest")
            facts.append(("Distance", f"{distance:.6g} from the anchor{proof}"))
        details, names = [], table.names
        for i, (side, strategy) in enumerate(zip(("Row", "Column"), solution.strategies, strict=True)):
            if answer.behaviour is None:
                details += ["", *_actions(side, strategy, names[i])]
            else:
                details += ["", *_information_sets(i + 1, answer.behaviour[i], strategy)]
        for i, ratings in enumerate(answer.ratings or ()):
            details += ["", *_ratings(i, ratings, names[i], solution, options.row_minimizes)]
    return [*columns(facts), *details, *pointers(solution.log_dir, *written)]


def format_value(value: Tensor, scale: Tensor) -> str:
    """The value to the digits that its dtype holds, so that rounding noise around 0 reads as 0."""
    precision = torch.finfo(value.dtype).eps
    return "0" if abs(value) <= precision * scale else f"{value:.{12 if precision < 1e-12 else 7}g}"


def pointers(log_dir: Path | str | None, *files: Path | None) -> list[str]:
    """Where to find what the command wrote."""
    lines = [f"Wrote {file}" for file in files if file is not None]
    if log_dir is not None:
        lines.append(f"To see the run: tensorboard --logdir {shlex.quote(str(log_dir))}")
    return ["", *lines] if lines else []


def _sought(options: Namespace) -> list[tuple[str, str]]:
    if options.temperature is not None:
        drawn = ", drawn towards the reference" * (options.reference is not None)
        return [("Sought", f"the logit equilibrium at temperature {options.temperature:g}{drawn}")]
    return [("Sought", "the equilibrium of greatest entropy")] * (options.select == "max-entropy")


def _ratings(
    player: int, ratings: Tensor, names: Sequence[str], solution: torchpp.Solution, row_minimizes: bool
) -> list[str]:
    """The best first, to six digits of the payoffs' size; those that print alike keep the table's order."""
    size = float(ratings.median().abs().maximum(solution.scale)) or 1.0
    decimals = 5 - math.floor(math.log10(size))
    rounded = [round(rating, decimals) + 0.0 for rating in ratings.tolist()]
    higher = (player == 0) != row_minimizes
    best = sorted(range(len(rounded)), key=lambda i: -rounded[i] if higher else rounded[i])[:_MOST_ACTIONS]
    layout = f".{max(decimals, 0)}f" if -6 <= decimals <= 12 else ".5e"
    shown = [format(rounded[i], layout) for i in best]
    own, other = ("Row", "column") if player == 0 else ("Column", "row")
    lines = [
        f"{own} ratings: payoff against the {other} player ({'higher' if higher else 'lower'} is better)"
    ]
    width = max(map(len, shown))
    lines += [f"  {text:>{width}}  {_shown(names[i], 80)}" for text, i in zip(shown, best, strict=True)]
    rest = len(rounded) - len(best)
    return lines + [f"  and {rest} more (--json lists them all)"] * (rest > 0)


def _read_as(answer: Answer) -> str:
    table = answer.table
    *batch, n, m = table.payoffs.shape
    if answer.behaviour is not None:
        first, second = map(len, answer.behaviour)
        return f"a game tree with {first} + {second} information sets and {n} + {m} sequences"
    games = f"{counted(batch[0], 'game')} of " if batch else ""
    stored = f", sparse ({len(table.payoffs.values)} stored)" if isinstance(table.payoffs, Entries) else ""
    labels = _LABELS[table.row_labels is not None, table.column_labels is not None]
    return f"{games}{counted(n, 'row')} x {counted(m, 'column')}{stored}, {labels}"


def _information_sets(player: int, sets: Mapping[str, Mapping[str, float]], plan: Tensor) -> list[str]:
    """A line for each set, in the file's order."""
    rows, first = [], 1
    for name, shares in list(sets.items())[:_MOST_SETS]:
        played = [f"{_shown(action, 24)} {p:.6f}" for action, p in shares.items() if p >= SMALLEST_SHOWN]
        if len(played) > _MOST_ACTIONS:
            played[_MOST_ACTIONS:] = [f"and {len(played) - _MOST_ACTIONS} more"]
        is_avoided = plan[first : first + len(shares)].sum() == 0
        rows.append([_shown(name, 40), ", ".join(played) + " (avoided by earlier moves)" * bool(is_avoided)])
        first += len(shares)
    lines = [f"Player {player}: {counted(len(sets), 'information set')}", *columns(rows, indent="  ")]
    rest = len(sets) - _MOST_SETS
    return lines + [f"  and {rest} more (--json and --output list them all)"] * (rest > 0)


def _shown(label: str, limit: int) -> str:
    return printable(shortened(label, limit))


def _played(strategy: Tensor) -> list[tuple[int, float]]:
    """Actions and their probabilities, likeliest first; those that print alike keep the table's order."""
    played = [(i, p) for i, p in enumerate(strategy.tolist()) if p >= SMALLEST_SHOWN]
    return sorted(played, key=lambda action: -round(action[1], 6))


def _actions(player: str, strategy: Tensor, names: Sequence[str]) -> list[str]:
    played = _played(strategy)
    lines = [f"{player} player: {len(played)} of {counted(len(names), 'action')} played"]
    lines += [f"  {p:.6f}  {_shown(names[i], 80)}" for i, p in played[:_MOST_ACTIONS]]
    if rest := played[_MOST_ACTIONS:]:
        lines.append(f"  {sum(p for _, p in rest):.6f}  on {len(rest)} more (--json lists them all)")
    return lines


def _games(solution: torchpp.Solution, distance: Tensor | None) -> list[str]:
    """A line for each game of a batch. Those that failed come first, so that none hides in the rest."""
    statuses = status_names(solution)
    order = solution.converged.int().argsort(stable=True).tolist()
    nearness = {} if distance is None else {"Distance": distance, "Bound": solution.distance_bound}
    rows = [["Game", "Status", "Value", "Gap", *nearness, "Rows played", "Columns played"]]
    for game in order[:_MOST_GAMES]:
        value = format_value(solution.value[game], solution.scale[game])
        distances = [f"{each[game]:.4g}" for each in nearness.values()]
        played = [_likeliest(strategy[game]) for strategy in solution.strategies]
        rows.append([str(game), statuses[game], value, f"{solution.gap[game]:.2g}", *distances, *played])
    rest = len(order) - _MOST_GAMES
    return columns(rows) + ([f"and {counted(rest, 'more game')} (--json lists them all)"] if rest > 0 else [])


def _likeliest(strategy: Tensor) -> str:
    played = _played(strategy)
    shown = [f"{i}: {p:.2f}" for i, p in played[:2]]
    return ", ".join(shown + [f"+{len(played) - 2}"] * (len(played) > 2))
