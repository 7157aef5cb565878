"""What every reader returns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Labels = tuple[str, ...] | None


@dataclass(frozen=True, eq=False)
class Entries:
    """A sparse matrix. Entries for the same cell add up."""

    shape: tuple[int, int]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    values: Array


class Outcomes(NamedTuple):
    """For each pair that met, its places in the table and the first one's results."""

    first: NDArray[np.int64]
    second: NDArray[np.int64]
    wins: Array
    ties: Array
    losses: Array


@dataclass(frozen=True, eq=False)
class FileTable:
    """Finite payoffs of shape (n, m) or (batch, n, m), and the names of the actions, where given."""

    payoffs: Array | Entries
    row_labels: Labels = None
    column_labels: Labels = None
    pairs_never_met: int | None = None
    outcomes: Outcomes | None = None
    """Both are for a table made from match records."""

    @property
    def labels(self) -> tuple[Labels, Labels]:
        return self.row_labels, self.column_labels

    @property
    def names(self) -> list[list[str]]:
        """What to call each player's actions: their labels, or else their positions, as in "row 0"."""
        sides = zip(("row", "column"), self.labels, self.payoffs.shape[-2:], strict=True)
        return [list(labels or (f"{side} {i}" for i in range(size))) for side, labels, size in sides]
