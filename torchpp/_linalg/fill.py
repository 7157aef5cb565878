"""Whether a sparse factor will fit in memory, without building it.

Sparse libraries allocate their factors with no check, and cannot be interrupted.
"""

from typing import Any

import torch
from torch import Tensor

from torchpp._linalg.memory import ALWAYS_FITS, available_memory

__all__ = ["available_memory", "fits_in_memory"]

# The estimate's own time and memory are bounded by the edges that its graph may grow to.
_GROWTH, _FEW_EDGES, _BYTES_PER_EDGE = 3, 10**7, 40
_MOST_ROUNDS, _LEAST_SHARE = 50, 0.01


def fits_in_memory(pattern: Any, bytes_per_entry: int) -> bool:
    """Whether a triangular factor under a minimum-degree ordering fits in half of the available memory.

    It counts the entries under a cheaper ordering: independent sets of low degree, as in Liu's multiple
    minimum degree, and then an envelope. That is seldom the better ordering, so it errs towards False.

    Args:
        pattern: A structurally symmetric SciPy CSC matrix. Stored zeros count as entries.
        bytes_per_entry: For each entry of one triangle, so twice as many for LU as for LDLᵀ.
    """
    n = pattern.shape[0]
    dense = n * (n + 1) // 2 * bytes_per_entry
    if dense <= ALWAYS_FITS or dense <= (budget := available_memory() // 2):
        return True
    from scipy import sparse

    present = torch.ones(len(pattern.indices), dtype=torch.bool, device="cpu").numpy()
    graph = sparse.csr_matrix((present, pattern.indices, pattern.indptr), (n, n), copy=True)
    graph = graph + sparse.identity(n, dtype=bool, format="csr")
    room = budget // bytes_per_entry
    most_edges = min(max(_GROWTH * graph.nnz, _FEW_EDGES), budget // _BYTES_PER_EDGE)
    for seed in range(_MOST_ROUNDS):
        if graph.nnz // 2 > room:
            return False
        if n * (n + 1) // 2 <= room or _envelope(graph) <= room:
            return True
        pivots = _independent_set(graph, most_edges, seed)
        if graph.nnz > most_edges or pivots.sum() < _LEAST_SHARE * n:
            return False
        # Eliminating a node joins its neighbours to each other.
        neighbours = graph[pivots][:, ~pivots]
        graph = graph[~pivots][:, ~pivots] + neighbours.T.tocsr() @ neighbours
        room, n = room - neighbours.nnz - neighbours.shape[0], graph.shape[0]
    return False


def _edges(graph: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Each node's degree, with its own loop, and both ends of each edge."""
    degrees = torch.from_numpy(graph.indptr).diff().long()
    return degrees, torch.repeat_interleave(degrees), torch.from_numpy(graph.indices).long()


def _independent_set(graph: Any, most_edges: int, seed: int) -> Any:
    """A mask of nodes of low degree, no two adjacent, whose elimination adds at most `most_edges`."""
    degrees, rows, columns = _edges(graph)
    n = len(degrees)
    rank = degrees * n + torch.randperm(n, generator=torch.Generator().manual_seed(seed), device="cpu")
    free, chosen = degrees <= degrees.median(), torch.zeros_like(degrees, dtype=torch.bool)
    for _ in range(3):  # Luby's rounds. Three give nearly a maximal set.
        live = (free[rows] & free[columns]).nonzero()[:, 0]
        rows, columns = rows[live], columns[live]
        chosen |= free & (rank.scatter_reduce(0, rows, rank[columns], "amin") == rank)
        free[rows[chosen[columns]]] = False
    order = rank.argsort()
    chosen[order[((degrees * chosen)[order] ** 2).cumsum(0) > most_edges]] = False
    return chosen.numpy()


def _envelope(graph: Any) -> int:
    """A bound on the factor's entries under reverse Cuthill-McKee, with dense rows last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = graph.shape[0]
    ordinary = graph.getnnz(1) <= 10 * n**0.5  # AMD's rule for a dense row.
    if not ordinary.any():
        return n * (n + 1) // 2
    graph = graph if ordinary.all() else graph[ordinary][:, ordinary]
    place = torch.from_numpy(reverse_cuthill_mckee(graph, symmetric_mode=True).argsort())
    _, rows, columns = _edges(graph)
    widths = place - place.scatter_reduce(0, rows, place[columns], "amin") + 1
    return int(widths.sum()) + (n - len(place)) * n
