"""The figure of `paper_tables`: the residual against the step, for every row."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib import colormaps
from matplotlib.figure import Figure

from experiments.paper_rows import Row

_PANELS = {"Tseng": "Algorithm 3 (StrIneFBF)", "InertialTseng": "baseline (IneFBF)"}


def plot_residuals(tables: Mapping[int, list[Row]], path: Path) -> None:
    figure = Figure(figsize=(4.4 * len(tables) + 1.6, 7), layout="constrained")
    grid = figure.subplots(2, len(tables), sharex=True, sharey=True, squeeze=False)
    for column, (n, rows) in zip(grid.T, tables.items(), strict=True):
        for axes, (method, title) in zip(column, _PANELS.items(), strict=True):
            for index, row in enumerate(row for row in rows if row.method == method):
                colour = colormaps["tab10"](index)
                axes.loglog(*zip(*row.curve, strict=True), color=colour, lw=0.9, label=f"α = {row.alpha:g}")
                if row.stop is not None:
                    axes.plot(row.stop.steps, row.stop.residual, "o", color=colour, mec="black", zorder=3)
            axes.plot([], [], "o", color="white", mec="black", label="paper's rule stops")
            axes.loglog(*zip(*rows[-1].curve, strict=True), "k--", lw=1.2, label="default method")
            axes.set_title(f"n = {n}: {title}")
            axes.grid(alpha=0.25)
        column[-1].set_xlabel("step")
    # The default method ends at rounding level, which would flatten every other curve.
    least = min(value for rows in tables.values() for row in rows[:-1] for _, value in row.curve)
    grid[0, 0].set_ylim(max(least, 1e-16) / 3, 3)
    for line in grid:
        line[0].set_ylabel("‖z − P(z − F(z))‖")
        line[-1].legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    figure.savefig(path, dpi=100)
