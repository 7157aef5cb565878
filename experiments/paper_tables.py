"""Rerun the paper's three tables: python -m experiments.paper_tables"""

import argparse
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from experiments.paper_plots import plot_residuals
from experiments.paper_rows import Row, default_row, paper_game, paper_row

ALPHAS = {"Tseng": (0, 0.05, 0.1, 1, 2, 20, 50), "InertialTseng": (0, 0.05, 0.1, 0.15, 0.25)}
PRINTED_STEPS = {
    80: {"Tseng": (2616, 940, 979, 3891, 4, 2, 2), "InertialTseng": (3759, 3274, 2924, 3510, 4376)},
    150: {"Tseng": (266, 231, 356, 105, 3, 2, 2), "InertialTseng": (1541, 1471, 1404, 2105, 4628)},
    200: {"Tseng": (216, 193, 283, 42, 3, 2, 2), "InertialTseng": (1161, 956, 904, 1397, 2303)},
}
HEADER = (
    "| Method | α | Paper's steps | Our steps | Residual there | Gap there "
    "| Steps to certify | Calls to certify | Certified gap |\n|---|--:|--:|--:|--:|--:|--:|--:|--:|"
)


def measure(n: int, gap: float, max_steps: int, logs: Path) -> Iterator[Row]:
    game = paper_game(n)
    for name, alphas in ALPHAS.items():
        for alpha, printed in zip(alphas, PRINTED_STEPS[n][name], strict=True):
            yield paper_row(game, name, alpha, printed, gap, max_steps, logs)
    yield default_row(game, logs)


def format_row(row: Row) -> str:
    stop, solution = row.stop, row.solution
    cells = [row.method, "", "", "", "", ""]
    if row.alpha is not None:
        cells[1:4] = f"{row.alpha:g}", f"{row.printed_steps:,}", "no stop"
    if stop is not None:
        cells[3:] = f"{stop.steps:,}", f"{stop.residual:.1e}", f"{stop.gap:.1e}"
    over = "" if solution.converged else "over "
    cells += f"{over}{solution.steps:,}", f"{over}{solution.operator_calls:,}", f"{solution.gap:.1e}"
    return f"| {' | '.join(cells)} |"


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    sizes = list(PRINTED_STEPS)
    parser.add_argument("--sizes", type=int, nargs="+", choices=sizes, default=sizes, help="tables to run")
    parser.add_argument("--gap", type=float, default=1e-3, help="duality gap to certify (default: 1e-3)")
    parser.add_argument("--max-steps", type=int, default=30_000, help="limit for a run (default: 30000)")
    parser.add_argument("--output", type=Path, help="folder for the results (default: a new one in runs/)")
    arguments = parser.parse_args(argv)
    if not 0 < arguments.gap < 0.1 or arguments.max_steps < 1:
        parser.error("--gap must lie between 0 and 0.1, and --max-steps must be at least 1")
    return arguments


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parse(argv)
    output = arguments.output or Path("runs") / time.strftime("paper-tables-%Y%m%d-%H%M%S")
    tables: dict[int, list[Row]] = {}
    lines: list[str] = []

    def show(line: str) -> None:
        lines.append(line)
        print(line, flush=True)

    for n in arguments.sizes:
        show(f"### n = {n}\n\n{HEADER}")
        tables[n] = []
        for row in measure(n, arguments.gap, arguments.max_steps, output / f"n{n}"):
            tables[n].append(row)
            show(format_row(row))
        show("")
    (output / "tables.md").write_text("\n".join(lines), encoding="utf-8")
    plot_residuals(tables, output / "residuals.png")
    print(f"Wrote tables.md and residuals.png to {output}. For the curves: tensorboard --logdir {output}")


if __name__ == "__main__":
    main()
