"""A sparse Jacobian from products with its transpose.

Rows of one colour share a probe, so a column's entry can be read wherever it has only one of that colour
(Curtis, Powell and Reid). To find the pattern, rows are coloured by their index modulo p, and further probes
scale each row by a power of two that encodes its index. Such scaling is exact in any precision.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

Products = Callable[[Tensor], Tensor]

_MOST_PROBES = 800
_MOST_COLOURS = 200
_FEW_ROWS = 32  # So few that each can have its own probe, however dense it is.
_MOST_SUSPECTS = 2**28  # Times the colours, which is the size in bytes of a table.
_SAMPLES = 8
_NUMBERS_PER_CALL = 2**20


class SparseJacobian(NamedTuple):
    """Distinct entries, sorted by row and then by column. The batch shares `rows` and `columns`."""

    rows: Tensor
    columns: Tensor
    values: Tensor  # (batch, nnz)
    colours: Tensor  # (m,). No column has two entries of one colour.
    width: int  # n


def sparse_jacobian(
    transposed_products: Products, like: Tensor, known: SparseJacobian | None = None
) -> SparseJacobian | None:
    """J of shape (m, n), or None if it is too dense or not finite.

    An entry can be missed only if it is at the level of rounding in both its row and its column.

    Args:
        transposed_products: Maps `(k, batch, m)` to `(k, batch, n)`.
        like: `(batch, m)`, with the dtype and the device.
        known: An earlier result. While its pattern holds, the same `rows` and `columns` are returned.
            Otherwise the new pattern includes it.
    """
    if known is not None and (found := _evaluate(transposed_products, like, known)) is not None:
        return found
    n, p = _first_modulus(transposed_products, like)
    m, first, period, probes = like.shape[-1], p, 1, 0
    # An entry is kept as row × n + column. A suspect is a place where one may be, with its row modulo period.
    suspects = torch.arange(n, device=like.device)
    earlier = suspects[:0] if known is None else known.rows * n + known.columns
    keys = [earlier]
    while p <= _MOST_COLOURS and probes + 2 * p <= _MOST_PROBES and len(suspects) * p <= _MOST_SUSPECTS:
        lone, collided, used = _lone_entries(transposed_products, like, n, p)
        suspects = _narrow(suspects, period, collided, m)
        keys, period, probes = keys + lone, min(m, period * p), probes + used
        if not len(suspects) or (period == m and len(suspects) <= n):
            entries = torch.cat([*keys, suspects]).unique()
            rows, columns = entries // n, entries % n
            pattern = SparseJacobian(rows, columns, like, _colour(rows, columns, (m, n), first), n)
            if (found := _evaluate(transposed_products, like, pattern)) is not None:
                return _without(found, suspects[~torch.isin(suspects, earlier)]) if len(suspects) else found
        if p == m:
            break
        # Rows that share a colour under one prime seldom do under the next.
        p = min(m, next(q for q in range(p + 1, 2 * p + 1) if all(q % r for r in range(2, q))))
    return None


def _narrow(suspects: Tensor, period: int, collided: Tensor, m: int) -> Tensor:
    """An entry not yet found has collided under every modulus. Join them by the Chinese remainder theorem."""
    p, n = collided.shape
    if period == m:
        return suspects[collided[suspects // n % p, suspects % n]]
    colours, which = collided[:, suspects % n].nonzero(as_tuple=True)
    suspects = suspects[which]
    suspects += (colours - suspects // n) * pow(period, -1, p) % p * (period * n)
    return suspects[suspects < m * n]


def _without(jacobian: SparseJacobian, suspects: Tensor) -> SparseJacobian:
    """Drop the suspects that proved to be zero."""
    rows, columns, values, colours, n = jacobian
    keep = values.any(0) | ~torch.isin(rows * n + columns, suspects)
    return SparseJacobian(rows[keep], columns[keep], values[:, keep], colours, n)


def _uniform(count: int, like: Tensor, seed: int) -> Tensor:
    return torch.rand(count, generator=torch.Generator().manual_seed(seed), device="cpu").to(like)


def _draw(limit: int, count: int, like: Tensor, seed: int) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randint(limit, (count,), generator=generator, device="cpu").to(like.device)


def _probe(products: Products, like: Tensor, weights: Tensor, n: int) -> Tensor:
    """The products with `(k, batch or 1, m)` weights, in calls of bounded size."""
    calls = weights.expand(-1, *like.shape).split(_per_call(like, n))
    return products(calls[0]) if len(calls) == 1 else torch.cat([products(each) for each in calls])


def _per_call(like: Tensor, n: int) -> int:
    return max(1, _NUMBERS_PER_CALL // max(1, like.numel(), len(like) * n))


def _by_colour(like: Tensor, colours: Tensor, n: int) -> Iterator[tuple[int, Tensor]]:
    """For each group of colours, the first one and their `(k, 1, m)` indicators."""
    count, size = int(colours.max()) + 1, _per_call(like, n)
    for first in range(0, count, size):
        group = torch.arange(first, min(count, first + size), device=like.device)
        yield first, (colours == group[:, None, None]).to(like.dtype)


def _first_modulus(products: Products, like: Tensor) -> tuple[int, int]:
    """n, and a guess from a few exact rows at a modulus that separates the entries of each column."""
    m = like.shape[-1]
    picks = _draw(m, _SAMPLES, like, 0)
    units = (torch.arange(m, device=like.device) == picks[:, None, None]).to(like.dtype)
    present = (_probe(products, like, units, m) != 0).any(1)
    n, counts = present.shape[-1], present.sum(-1)
    if m <= _FEW_ROWS:
        return n, m
    typical = int(counts.median())
    if typical * m > _MOST_COLOURS * n or (m > _MOST_COLOURS and present.all(0).any()):
        return n, _MOST_COLOURS + 1
    if m != n:
        return n, max(1, math.ceil(typical * m / n))
    # The columns of a square Jacobian are mostly like its rows, apart from a few dense rows.
    samples = [row.nonzero()[:, 0].tolist() for row in present[counts <= _MOST_COLOURS]]
    moduli = range(max(1, *map(len, samples)), _MOST_COLOURS + 1)
    separating = (p for p in moduli if all(len({i % p for i in row}) == len(row) for row in samples))
    return n, next(separating, _MOST_COLOURS + 1)


def _lone_entries(products: Products, like: Tensor, n: int, p: int) -> tuple[list[Tensor], Tensor, int]:
    """The entries that are alone in their colour, a `(p, n)` mask of collisions, and the probes used."""
    m, limits = like.shape[-1], torch.finfo(like.dtype)
    index = torch.arange(m, device=like.device)
    # A digit of index // p is coded as a sign and an exponent, in a quarter of the exponents' range.
    base = round(math.log2(limits.max)) // 2
    codes = like.new_tensor([(-1) ** digit * 2.0 ** (digit // 2) for digit in range(base)])
    places = [base**power for power in range(8) if p * base**power < m]
    weights = 1 + _uniform(m, like, p)  # Unequal, so that equal entries neither cancel nor pass for one.
    coded = [weights * codes[index // (p * place) % base] for place in places]
    keys, collided = [], like.new_zeros(p, n, dtype=torch.bool)
    for first, members in _by_colour(like, index % p, n):
        plain = products((members * weights).expand(-1, *like.shape))
        where = (~(plain.abs() < limits.tiny)).flatten().nonzero()[:, 0]
        plain, row, column = plain.take(where), first + where // (len(like) * n), where % n
        alone = plain.isfinite()
        for place, scaled in zip(places, coded, strict=True):
            ratio = products((members * scaled).expand(-1, *like.shape)).take(where) / plain
            exponent = ratio.abs().log2().round().nan_to_num(0).clamp(0, base // 2 - 1)
            digit = 2 * exponent.long() + (ratio < 0)
            alone &= (ratio / codes.take(digit) - 1).abs() <= limits.eps**0.75
            row += digit * (p * place)
        alone &= row < m
        others = (~alone).nonzero()[:, 0]
        collided[row[others] % p, column[others]] = True
        keys.append((row * n + column).masked_select(alone))
    return keys, collided, p * (1 + len(places))


def _colour(rows: Tensor, columns: Tensor, shape: tuple[int, int], p: int) -> Tensor:
    """Start from the index modulo p. Rows that clash with an earlier row draw from new colours."""
    colours, used = torch.arange(shape[0], device=rows.device) % p, p
    taken = rows.new_zeros(shape[1] * p, dtype=torch.bool).index_fill_(0, columns * p + rows % p, True)
    if taken.count_nonzero() == len(rows):  # The usual case needs no sorting.
        return colours
    while True:
        slots, order = (columns * used + colours[rows]).sort(stable=True)
        clashing = torch.zeros_like(colours, dtype=torch.bool)
        clashing[rows[order[1:][slots[1:] == slots[:-1]]]] = True
        if not clashing.any():
            return colours.unique(return_inverse=True)[1]
        rows, columns = rows[clashing[rows]], columns[clashing[rows]]
        new = (int(columns.bincount().max()) + 1) // 2
        colours = torch.where(clashing, used + _draw(new, len(colours), colours, used), colours)
        used += new


def _evaluate(products: Products, like: Tensor, pattern: SparseJacobian) -> SparseJacobian | None:
    """The values on the pattern, or None if there are entries outside it."""
    rows, columns, _, colours, n = pattern
    tiny, colour = torch.finfo(like.dtype).tiny, colours.take(rows)
    values, seen = like.new_zeros(len(like), len(rows)), 0
    for first, members in _by_colour(like, colours, n):
        sums = products(members.expand(-1, *like.shape)).transpose(0, 1).flatten(1)
        read = sums.gather(1, ((colour - first).clamp(0, len(members) - 1) * n + columns).expand_as(values))
        values = torch.where((colour >= first) & (colour < first + len(members)), read, values)
        seen += int((sums.abs() >= 2 * tiny).count_nonzero())
    found = pattern._replace(values=values)
    complete = seen == int((values.abs() >= 2 * tiny).count_nonzero())
    return found if complete and _agrees(products, like, found) else None


def _agrees(products: Products, like: Tensor, jacobian: SparseJacobian) -> bool:
    """Compare random products, each column against the size of its own terms."""
    rows, columns, values, _, n = jacobian
    limits, random = torch.finfo(like.dtype), 1 + _uniform(like.shape[-1], like, 0).expand_as(like)
    # A large row hides a small one, so the rows are also tried at equal sizes, and empty rows by themselves.
    sizes = torch.zeros_like(like).index_add_(1, rows, values.abs())
    equalised = torch.where(sizes > 0, random / sizes.clamp(limits.tiny**0.5, limits.max**0.5), 0)
    weights = torch.stack([random, equalised, *([] if sizes.all() else [random * (sizes == 0)])])
    actual = _probe(products, like, weights, n)
    terms = (values * weights.gather(2, rows.expand(len(weights), *values.shape))).flatten(0, 1)
    expected, total = (
        like.new_zeros(len(terms), n).index_add_(1, columns, each).view_as(actual)
        for each in (terms, terms.abs())
    )
    excess = (actual - expected).abs() - limits.eps**0.75 * total - limits.tiny / limits.eps
    if (excess <= 0).all():
        return True
    # Cancellation inside a product leaves more rounding than that. Scaling the probe shows how much.
    scales = (1 + _uniform(_SAMPLES, like, 1)).tolist()
    noise = sum((_probe(products, like, weights * scale, n) / scale - actual).abs() for scale in scales)
    # It may also absorb a whole column, whereas a missed entry would not leave an exact zero.
    explained = (excess <= 4 * noise) | (actual == 0)
    return bool((explained & total.isfinite() & (noise < math.inf)).all())
