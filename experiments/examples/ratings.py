"""Ratings with bootstrap intervals, from a file of votes or matches. All the resamples are one batched solve.

A rating is the expected margin, (wins − losses) / comparisons, against the logit equilibrium's mixture.
"""

import argparse
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchpp

MOST_ENTRIES, MOST_DRAWN = 10**8, 80


def resampled_margins(outcomes: dict[str, Tensor], size: int, resamples: int, seed: int) -> Tensor:
    """`(resamples, size, size)`: the margins of as many votes as there are, drawn with replacement."""
    counts = torch.stack([outcomes[name] for name in ("wins", "ties", "losses")]).numpy()
    if (counts != counts.round()).any():
        raise ValueError(
            "Only whole votes can be resampled. Give counts as the weights, or remove their column."
        )
    total = counts.sum()
    drawn = np.random.default_rng(seed).multinomial(round(total), counts.ravel() / total, resamples)
    wins, ties, losses = torch.from_numpy(drawn).double().view(resamples, 3, -1).unbind(1)
    margins = torch.zeros(resamples, size, size, dtype=torch.float64)
    margins[:, outcomes["first"], outcomes["second"]] = (wins - losses) / (wins + ties + losses).clamp(min=1)
    return margins - margins.mT


def rate(game: torchpp.MatrixGame, temperature: float, resamples: int, seed: int = 0) -> Tensor:
    """A row for each competitor: the rating, the ends of its 95% interval, and the equilibrium's share."""
    size = len(game.payoffs)
    if getattr(game, "outcomes", None) is None:
        raise ValueError("The file holds no match records, so there is nothing to resample.")
    if not 0 < resamples * size**2 <= MOST_ENTRIES:
        raise ValueError(f"For {size:,} competitors pass --resamples from 1 to {MOST_ENTRIES // size**2:,}.")
    margins = torch.cat(
        [game.payoffs.to_dense()[None], resampled_margins(game.outcomes, size, resamples, seed)]
    )
    solution = torchpp.solve(torchpp.MatrixGame(margins, temperature=temperature))
    print(solution.message)
    mixtures = solution.strategies[1]
    ratings = (margins @ mixtures.unsqueeze(-1)).squeeze(-1)
    low, high = ratings[1:].quantile(ratings.new_tensor([0.025, 0.975]), 0)
    return torch.stack([ratings[0], low, high, mixtures[0]], -1)


def draw(names: Sequence[str], table: Tensor, path: str) -> None:
    names, (rating, low, high, _) = names[:MOST_DRAWN], table[:MOST_DRAWN].T.tolist()
    figure = Figure(figsize=(7, 1.2 + 0.16 * len(names)), layout="constrained")
    axes, places = figure.subplots(), range(len(names))
    axes.axvline(0, color="0.8", linewidth=1)
    axes.hlines(places, low, high, color="tab:blue", alpha=0.45, linewidth=3, label="95% bootstrap interval")
    axes.scatter(rating, places, s=12, color="tab:blue", zorder=2, label="rating")
    axes.set_yticks(places, [name[:40] for name in names], fontsize=8, parse_math=False)
    axes.set(xlabel="Expected margin against the equilibrium", ylim=(len(names) - 0.3, -0.7))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", help="match records, in any form that torchpp.load reads")
    for flag in ("--pairs", "--scores", "--weights"):
        parser.add_argument(flag, help="as for torchpp solve")
    parser.add_argument("--temperature", type=float, default=0.2, help="in margins (default: 0.2)")
    parser.add_argument("--resamples", type=int, default=1000)
    parser.add_argument("--plot", default="ratings.png")
    options = parser.parse_args(argv)
    try:
        game = torchpp.load(options.file, pairs=options.pairs, scores=options.scores, weights=options.weights)
        print(*game.notes, sep="\n")
        table = rate(game, options.temperature, options.resamples)
    except (ValueError, OSError) as error:
        parser.exit(2, f"{error}\n")

    order = table[:, 0].argsort(descending=True, stable=True)
    # A name may hold control characters, which a terminal would obey.
    names = ["".join(c if c.isprintable() else ascii(c)[1:-1] for c in game.labels[0][i]) for i in order]
    rows = table[order].tolist()
    print("\nRank  Rating    95% interval   Share  Competitor")
    for rank, (name, (rating, low, high, share)) in enumerate(zip(names, rows, strict=True), start=1):
        print(f"{rank:4}  {rating:+.3f}  {low:+.3f} {high:+.3f}  {share:6.1%}  {name}")
    draw(names, table[order], options.plot)
    print(f"\nPicture: {options.plot}")
    return dict(zip(names, rows, strict=True))


if __name__ == "__main__":
    main()
