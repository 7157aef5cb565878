"""Sparse factorisations, by qdldl and SuperLU. They run on the CPU, wherever the tensors are.

The order of elimination is chosen once, for little fill, and nothing is pivoted. That needs a diagonal that
is not too small (Vanderbei, 1995). A batch is one block-diagonal matrix.
"""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchpp._linalg.fill import fits_in_memory
from torchpp._linalg.kkt import KKT, Solve, span
from torchpp._linalg.matrices import FrozenSparse, Matrix, SparseMatrix, assemble_sparse, sum_at

_ASYMMETRY = 1e-6
"""Entries that differ by this share of their size count as equal. Refinement makes up for it."""


class TooLargeError(MemoryError):
    """The factors would not fit in memory."""


class SparseKKT(KKT):
    def __init__(self, J: Matrix, C: Matrix, batch: int, earlier: KKT | None = None) -> None:
        """The analysis of an `earlier` matrix is used again if it has the same entries in other values."""
        (m, n), rows = C.shape, C.sparse()
        whole = assemble_sparse(
            [(0, 0, J), (0, n, rows.transposed()), (n, 0, rows.map(torch.neg))], (n + m, n + m)
        )
        self._whole = FrozenSparse.of(whole)
        self._sizes = self._whole.absolute()
        self._variables, self._batch = n, batch
        self._analysis: _Analysis | None = earlier._analysis if isinstance(earlier, SparseKKT) else None

    def times(self, w: Tensor, transposed: bool = False) -> Tensor:
        return self._whole.transposed_times(w) if transposed else self._whole.times(w)

    def absolute_times(self, w: Tensor) -> Tensor:
        return self._sizes.times(w)

    def row_maxima(self, w: Tensor) -> Tensor:
        return self._sizes.row_maxima(w)

    def sparse_sizes(self, least_span: float) -> SparseMatrix | None:
        return self._sizes if span(self._sizes.values) > least_span else None

    def work(self) -> float:
        """Of one element's factorisation, in multiplications."""
        self._entries  # noqa: B018
        assert self._analysis is not None
        return self._analysis.work() / self._batch

    @cached_property
    def _entries(self) -> Tensor:
        whole, analysis = self._whole, self._analysis
        whole = SparseMatrix(whole.rows.cpu(), whole.columns.cpu(), whole.values.cpu(), whole.shape)
        if analysis is None or (entries := analysis.entries(whole)) is None:
            self._analysis = analysis = _Analysis(whole, self._variables, self._batch)
            entries = analysis.entries(whole, check=False)
        assert entries is not None
        return entries

    def factor(self, diagonal: Tensor, units: Tensor) -> Solve:
        entries = self._entries
        assert self._analysis is not None
        return self._analysis.factor(entries, diagonal)


class _Analysis:
    """Where each entry goes. If some signs on the rows make the matrix symmetric, one triangle is enough."""

    def __init__(self, whole: SparseMatrix, variables: int, batch: int) -> None:
        size = whole.shape[0]
        self._pattern, self._batch = (whole.rows, whole.columns), batch
        index = torch.arange(size, device="cpu")
        low, high = whole.rows.minimum(whole.columns), whole.rows.maximum(whole.columns)
        cells, places = torch.cat([high * size + low, index * (size + 1)]).unique(return_inverse=True)
        self._places, self._diagonal = places.split([len(low), size])
        self._rows, self._columns = cells % size, cells // size
        self._above, self._below = whole.rows <= whole.columns, whole.rows >= whole.columns
        self._signs: Tensor | None = torch.where(index < variables, 1.0, -1.0).double()
        halves = self._halves(whole)
        if not self._is_symmetric(*halves):
            self._signs = self._saddle_signs(*halves)
        self._library = self._open()

    def _halves(self, whole: SparseMatrix) -> tuple[Tensor, Tensor]:
        """The upper triangles of the matrix and of its transpose."""
        upper, lower = (
            sum_at(self._places, whole.values * half, len(self._rows)) for half in (self._above, self._below)
        )
        return upper, lower

    def _allowance(self, upper: Tensor) -> Tensor:
        root = upper[:, self._diagonal].abs().sqrt()
        return _ASYMMETRY * (upper.abs() + root[:, self._rows] * root[:, self._columns])

    def _is_symmetric(self, upper: Tensor, lower: Tensor) -> bool:
        assert self._signs is not None
        difference = (upper - self._signs[self._rows] * self._signs[self._columns] * lower).abs()
        return not difference.any() or bool((difference <= self._allowance(upper)).all())

    def _saddle_signs(self, upper: Tensor, lower: Tensor) -> Tensor | None:
        """Equal signs across each symmetric pair of entries, and opposite ones across each skew pair."""
        from scipy.sparse import coo_array, csgraph

        size, allowance = len(self._diagonal), self._allowance(upper)
        alike, opposite = (((upper - sign * lower).abs() <= allowance).all(0) for sign in (1, -1))
        if not (alike | opposite).all():
            return None
        # Each unknown is two nodes, one for each sign.
        rows, columns, flip = (
            part[alike != opposite] for part in (self._rows, self._columns, opposite * size)
        )
        edges = (
            torch.cat([rows, rows + size]).numpy(),
            torch.cat([columns + flip, columns + size - flip]).numpy(),
        )
        graph = coo_array(
            (torch.ones(2 * len(rows), device="cpu").numpy(), edges), shape=(2 * size, 2 * size)
        )
        plus, minus = torch.from_numpy(csgraph.connected_components(graph, directed=False)[1]).chunk(2)
        return None if (plus == minus).any() else (minus - plus).sign().double()

    def _open(self) -> "_LDL | _LU":
        size = len(self._diagonal)
        shifts = size * torch.arange(self._batch, device="cpu").unsqueeze(-1)
        rows, columns = ((part + shifts).flatten() for part in (self._rows, self._columns))
        upper = _compressed(rows, columns, size * self._batch)
        if not fits_in_memory(upper + upper.T, 16 if self._signs is not None else 48):
            raise TooLargeError(
                f"The sparse factorisation of {size * self._batch:,} unknowns would not fit in memory. "
                "Solve fewer batch elements at once, or state the problem with sparser rows."
            )
        return _LU(rows, columns, upper) if self._signs is None else _LDL(upper)

    def work(self) -> float:
        return self._library.work()

    def entries(self, whole: SparseMatrix, check: bool = True) -> Tensor | None:
        """`(batch, 1 or 2, cells)`; None if the matrix does not fit this analysis."""
        if check and not all(map(torch.equal, self._pattern, (whole.rows, whole.columns))):
            return None
        upper, lower = self._halves(whole)
        if self._signs is None:
            halves = torch.stack([upper, lower], 1)
        elif check and not self._is_symmetric(upper, lower):
            return None
        else:
            halves = ((self._signs[self._rows] * upper + self._signs[self._columns] * lower) / 2).unsqueeze(1)
        return halves.expand(self._batch, -1, -1)

    def factor(self, entries: Tensor, diagonal: Tensor) -> Solve:
        added = diagonal.cpu() if self._signs is None else diagonal.cpu() * self._signs
        entries = entries.clone(memory_format=torch.contiguous_format)
        entries[:, 0].scatter_add_(1, self._diagonal.expand_as(added), added)
        factors, device = self._library.factor(entries), diagonal.device
        signs = None if self._signs is None else self._signs.numpy()

        def solve(right: Tensor, transposed: bool = False) -> Tensor:
            vector = right.cpu().numpy(force=True)
            vector = vector if signs is None or transposed else vector * signs
            answer = factors(vector.ravel(), transposed).reshape(vector.shape)
            return torch.from_numpy(answer * signs if signs is not None and transposed else answer).to(device)

        return solve


def _compressed(rows: Tensor, columns: Tensor, size: int) -> Any:
    """A SciPy matrix of ones. The cells are sorted by column and then by row."""
    from scipy.sparse import csc_matrix

    starts = torch.nn.functional.pad(columns.bincount(minlength=size).cumsum(0), (1, 0))
    ones = torch.ones(len(rows), dtype=torch.float64, device="cpu")
    return csc_matrix((ones.numpy(), rows.numpy(), starts.numpy()), shape=(size, size))


def _analyse(upper: Any) -> Any:
    """qdldl orders and factors at once, and raises at a zero pivot. A diagonal matrix has none."""
    import qdldl

    upper.data[:] = 0
    upper.data[upper.indptr[1:] - 1] = 1
    return qdldl.Solver(upper, upper=True)


def _work_of(lower: Any) -> float:
    return float(torch.from_numpy(lower.indptr).diff().double().square().sum())


class _LDL:
    def __init__(self, upper: Any) -> None:
        self._upper, self._solver = upper, _analyse(upper)
        self._loaded: Tensor | None = None

    def work(self) -> float:
        return _work_of(self._solver.factors()[0])

    def factor(self, entries: Tensor) -> Any:
        def solve(right: Any, transposed: bool) -> Any:
            # The library holds one factorisation at a time.
            if self._loaded is not entries:
                self._upper.data, self._loaded = entries.view(-1).numpy(), entries
                self._solver.update(self._upper, upper=True)
            return self._solver.solve(right)

        return solve


class _LU:
    def __init__(self, rows: Tensor, columns: Tensor, upper: Any) -> None:
        # SuperLU's own minimum degree is many times slower where some rows are long.
        lower, _, self._order = _analyse(upper).factors()
        self._work = _work_of(lower)
        self._place = self._order.argsort()
        place, size = torch.from_numpy(self._place), upper.shape[0]
        self._kept = rows != columns
        rows, columns = place[rows], place[columns]
        rows, columns = torch.cat([rows, columns[self._kept]]), torch.cat([columns, rows[self._kept]])
        self._sorting = (columns * size + rows).argsort()
        self._matrix = _compressed(rows[self._sorting], columns[self._sorting], size)

    def work(self) -> float:
        return self._work

    def factor(self, entries: Tensor) -> Any:
        from scipy.sparse.linalg import splu

        upper, lower = (half.flatten() for half in entries.unbind(1))
        self._matrix.data = torch.cat([upper, lower[self._kept]])[self._sorting].numpy()
        try:
            factors = splu(self._matrix, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            return lambda right, transposed: right * torch.nan
        return lambda right, transposed: factors.solve(right[self._order], "NT"[transposed])[self._place]
