"""The commands and their flags. Each flag is kept in all later releases."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from torchpp import __version__, _kernel
from torchpp._cli.terminal import UsageError
from torchpp._monitors.folders import location

STEP_PARAMETERS = ("alpha", "sigma", "lipschitz")
_SHORT_STEP_METHODS = ("tseng", "extragradient")
_EXIT_CODES = "Exit code: 0 converged, 1 not converged, 2 bad input."


class _Parser(ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.removeprefix('argument ')}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> Namespace:
    options = _parser().parse_args(_attach_negative_values(argv))
    if options.command == "solve":
        _check_selection(options)
        for name in STEP_PARAMETERS:
            if getattr(options, name) is not None and options.method not in _SHORT_STEP_METHODS:
                raise UsageError(
                    f"--{name} does not apply to --method {options.method}. "
                    f"Remove it, or pass --method {' or '.join(_SHORT_STEP_METHODS)}."
                )
    return options


def _check_selection(options: Namespace) -> None:
    smooth, even = options.temperature is not None, options.select == "max-entropy"
    if smooth and options.temperature <= 0:
        raise UsageError("--temperature must be positive. For a Nash equilibrium leave it out.")
    if smooth and (options.select != "nearest" or options.anchor is not None):
        flag = "--select" if options.anchor is None else "--anchor"
        advice = (
            "Remove one." if options.anchor is None else "To draw play towards it, pass it as --reference."
        )
        raise UsageError(f"{flag} does not apply with --temperature, which leaves one equilibrium. {advice}")
    if options.reference is not None and not smooth:
        raise UsageError("--reference needs --temperature. For the nearest Nash equilibrium, pass --anchor.")
    if even and options.anchor is not None:
        raise UsageError("--anchor does not apply to --select max-entropy. Remove one.")
    if options.method != "auto" and (even or (smooth and options.method != "tseng")):
        flag = "--select max-entropy" if even else "--temperature"
        raise UsageError(f"--method {options.method} does not apply to {flag}. Remove it.")


def _parser() -> ArgumentParser:
    parser = _Parser(prog="torchpp", description="Find the equilibrium nearest a point that you choose.")
    parser.add_argument(
        "--version", action="version", version=f"torchpp {__version__} ({_kernel.describe()})"
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="{solve,demo}")

    solve = commands.add_parser(
        "solve",
        help="solve a zero-sum game from a table of payoffs or a game tree",
        usage="%(prog)s FILE [options]",
        description="Find a zero-sum game's equilibrium nearest the anchor, with a certificate.",
        epilog=_EXIT_CODES,
    )
    solve.add_argument(
        "file",
        type=_path,
        metavar="FILE",
        help="a table (.csv, .tsv, .txt, .xlsx), an array (.npy, .npz, .mtx, .pt), a Gambit game "
        "(.nfg, .efg), match records (also .json, .jsonl, .parquet), PrefLib ballots (.soc, .soi, .toc, "
        ".toi), any of them gzipped, or - for standard input",
    )
    _add_reading_flags(solve)
    _add_solver_flags(solve)
    _add_output_flags(solve, with_json=True)

    demo = commands.add_parser(
        "demo",
        help="show how the anchor picks among many equilibria",
        description="Solve a small Colonel Blotto game from several anchors.",
        epilog=_EXIT_CODES,
    )
    _add_output_flags(demo, with_json=False)
    return parser


def _add_reading_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading", "Needed only where the file does not show it.").add_argument
    add("--labels", choices=("both", "rows", "columns", "none"), help="which sides of the table have labels")
    add("--decimal", choices=("point", "comma"), help="the decimal mark; the other may group thousands")
    add("--encoding", type=_text, metavar="NAME", help="the text's encoding, such as cp1251")
    add("--skip-rows", type=int, metavar="N", help="ignore this many lines above the table")
    add("--missing", type=_number, metavar="VALUE", help="the payoff for an empty or NaN cell")
    add("--key", type=_text, metavar="NAME", help="the sheet, array or list to read, if there are several")
    add(
        "--pairs",
        type=_names,
        metavar="A,B,WINNER",
        help="each row is a match, and these are its columns; or WINNER,LOSER; or A,B with --scores",
    )
    add("--scores", type=_names, metavar="SA,SB", help="the columns of both sides' scores; the higher wins")
    add("--weights", type=_text, metavar="COLUMN", help="the column that says how often each match counts")


def _add_solver_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("game").add_argument
    add("--row-minimizes", action="store_true", help="the table holds the row player's losses, not gains")
    add(
        "--temperature",
        type=_number,
        metavar="T",
        help="find the logit equilibrium at this temperature, in the payoffs' units",
    )
    add(
        "--reference",
        type=_text,
        metavar="POLICY",
        help="with --temperature, the policy that the players are drawn towards: as for --anchor, or a file "
        "of names and weights",
    )
    add(
        "--select",
        type=lambda word: word.replace("_", "-"),
        choices=("nearest", "any", "max-entropy"),
        default="nearest",
        help="which of several equilibria: nearest the anchor (default), any, or of the greatest entropy",
    )
    add(
        "--anchor",
        type=_text,
        help='the point to be nearest to: numbers such as "1,0,0;0,1,0", or a text, .npy or earlier '
        "--output file (default: uniform strategies)",
    )

    add = parser.add_argument_group("solver").add_argument
    methods = ("auto", "interior-point", "primal-dual", "working-set", *_SHORT_STEP_METHODS)
    add(
        "--method",
        choices=methods,
        default="auto",
        metavar="NAME",
        help=f"{', '.join(methods)} (default: auto)",
    )
    add("--tol", type=_number, help="duality gap to reach, relative to the payoffs (1e-8 in float64)")
    add("--max-steps", type=int, metavar="N", help="stop after this many steps")
    add("--max-seconds", type=_number, metavar="S", help="stop after this much time")
    add(
        "--checkpoint", type=_path, metavar="FILE", help="save progress here, and resume from it if it exists"
    )
    add("--device", default="cpu", help="cpu (default), cuda, cuda:1, ...")
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")

    add = parser.add_argument_group("for --method tseng or extragradient").add_argument
    add("--alpha", type=_number, help="inertia, at least 0")
    add("--sigma", type=_number, help="relative error allowed in a step, between 0 and 1")
    add("--lipschitz", type=_number, metavar="L", help="a bound on the payoff matrix's spectral norm")


def _add_output_flags(parser: ArgumentParser, *, with_json: bool) -> None:
    group = parser.add_argument_group("output")
    add = group.add_argument
    if with_json:
        add("--json", action="store_true", help="print one JSON object instead of the summary")
        add("--output", type=_path, metavar="FILE", help="write the result as .json, .csv or .npz")
    add("--plot", type=_path, metavar="FILE", help="draw strategies and convergence: .png, .pdf or .svg")
    add = group.add_mutually_exclusive_group().add_argument
    add("--log-dir", type=_folder, metavar="DIR", help="TensorBoard logs (default: a new folder under runs/)")
    add("--no-log", action="store_true", help="write no logs")


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """Write --anchor -1,2 as --anchor=-1,2, because argparse takes the value for a flag."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _text(word: str) -> str:
    if not word.strip():
        raise ArgumentTypeError("the value is empty")
    return word


def _names(word: str) -> list[str]:
    return [name.strip() for name in word.split(",")]


def _folder(text: str) -> Path | str:
    return text if isinstance(location(text), str) else _path(text)


def _path(word: str) -> Path:
    return Path(_text(word))


def _number(word: str) -> float:
    try:
        if math.isfinite(number := float(word)):
            return number
    except ValueError:
        pass
    raise ArgumentTypeError(f"{word!r} is not a finite number")
