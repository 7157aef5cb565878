"""A solution as a file, in the format that the extension names."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchpp._cli.answer import Answer
from torchpp._cli.record import FORMAT_VERSION, status_names, to_json
from torchpp._files.atomic import write_atomically
from torchpp._files.display import printable

_FORMULA_MARKS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def export(path: Path, answer: Answer) -> None:
    encode = {".json": _json, ".csv": _csv, ".npz": _npz}[path.suffix.lower()]
    write_atomically(path, encode(answer))


def _json(answer: Answer) -> bytes:
    return f"{to_json(answer)}\n".encode()


def _csv(answer: Answer) -> bytes:
    """A row for each action. The game's outcome is on every row, so that a filter cannot lose it."""
    solution, file = answer.solution, io.StringIO()
    is_batch = solution.status.ndim > 0
    places = ["game"] * is_batch + ["player"] + ["information_set"] * (answer.behaviour is not None)
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    numbers = ["probability"] + ["rating"] * (answer.ratings is not None)
    writer.writerow([*places, "action", *numbers, "value", "gap", "status", "format_version"])
    values, gaps = (each.reshape(-1).tolist() for each in (solution.value, solution.gap))
    for game, outcome in enumerate(zip(values, gaps, status_names(solution), strict=True)):
        writer.writerows(
            [*[game] * is_batch, *row, *outcome, FORMAT_VERSION] for row in _actions(answer, game)
        )
    text = file.getvalue()
    # Without the mark, Excel reads UTF-8 as a code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _actions(answer: Answer, game: int) -> Iterator[tuple[object, ...]]:
    if answer.behaviour is not None:
        for player, sets in enumerate(answer.behaviour, start=1):
            for name, shares in sets.items():
                yield from ((player, _inert(name), _inert(action), p) for action, p in shares.items())
        return
    assert answer.ratings is not None
    for player, labels in enumerate(answer.table.labels):
        sides = answer.solution.strategies[player], answer.ratings[player]
        chances, ratings = (side.reshape(-1, side.shape[-1])[game].tolist() for side in sides)
        for i, numbers in enumerate(zip(chances, ratings, strict=True)):
            yield player + 1, _inert(labels[i]) if labels else i, *numbers


def _inert(label: str) -> str:
    """A spreadsheet runs a cell such as =SUM(A1) even in quotes, but not after an apostrophe."""
    text = printable(label)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_MARKS) else text


def _npz(answer: Answer) -> bytes:
    """Plain arrays only, so that numpy.load needs no pickle."""
    solution, file = answer.solution, io.BytesIO()
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": np.reshape(status_names(solution), solution.status.shape),
    }
    for name in ("converged", "value", "gap", "distance_bound", "v", "epsilon", "scale"):
        arrays[name] = getattr(solution, name).numpy(force=True)
    for name in ("message", "steps", "operator_calls", "method"):
        arrays[name] = getattr(solution, name)
    for player, side in enumerate(("row", "column")):
        arrays[f"{side}_strategy"] = solution.strategies[player].numpy(force=True)
        if answer.ratings is not None:
            arrays[f"{side}_ratings"] = answer.ratings[player].numpy(force=True)
        if (labels := answer.table.labels[player]) is not None:
            arrays[f"{side}_labels"] = np.array(labels)
        if answer.behaviour is not None:
            arrays[f"{side}_behaviour"] = np.array([1.0, *answer.shares(player)])
    np.savez_compressed(file, **arrays)
    return file.getvalue()
