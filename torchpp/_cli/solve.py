"""`torchpp solve`: one file in, one answer out."""

import sys
from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from torchpp._cli.destinations import check_checkpoint, check_output, check_plot, choose_log_dir
from torchpp._cli.signals import Interruption
from torchpp._cli.terminal import ExitCode, UsageError, explain, own_rank, show, show_error
from torchpp._files import Contents, Options, Source, read_game
from torchpp._files.anchor import Anchor, names_file, read_anchor
from torchpp._files.outline import outline
from torchpp._files.reference import read_reference

if TYPE_CHECKING:
    from torchpp import Report, Solution
    from torchpp._problems.task import Problem

_STANDARD_INPUT = Path("-")


def run(options: Namespace) -> int:
    if own_rank() is not None:
        return _run_on_ranks(options)
    _check_destinations(options)
    source = _open(options)
    contents = read_game(source, options.row_minimizes)
    anchor = None if options.anchor is None else read_anchor(options.anchor, contents)
    reference = None if options.reference is None else read_reference(options.reference, contents)
    # Importing torch takes seconds, which a mistake in the input should not cost.
    from torchpp._cli.tensors import place_game

    game = place_game(contents, source.name, reference, options)
    with Interruption() as interruption:
        return _solve(options, source, contents, game, anchor, interruption)


def _run_on_ranks(options: Namespace) -> int:
    from torchpp._cli.ranks import joined, outline_of, place_rows

    with joined(options) as (ranks, device), Interruption(quiet=ranks.rank > 0) as interruption:
        try:
            with ranks.all_or_none(ranks):
                if ranks.rank == 0:
                    _check_destinations(options)
                if options.file == _STANDARD_INPUT:
                    raise UsageError("standard input cannot be split over ranks. Name a .npy file.")
                if options.temperature is not None:
                    raise UsageError("--temperature does not apply to a game that is split by rows.")
                source = _open(options)
                table = outline_of(source)
                anchor = None if options.anchor is None else read_anchor(options.anchor, table)
            code = _solve(options, source, table, place_rows(options, device), anchor, interruption)
        except ConnectionError:
            raise
        except (ValueError, OSError) as error:
            if ranks.rank == 0:
                show_error(explain(error))
            code = ExitCode.BAD_INPUT
        # torchrun ends all ranks when one exits with a failure, so none leaves before rank 0 has spoken.
        return ranks.each(code)[0][0]


def _check_destinations(options: Namespace) -> None:
    inputs = [Path("/dev/stdin") if options.file == _STANDARD_INPUT else options.file]
    inputs += [Path(each) for each in (options.anchor, options.reference) if each and names_file(each)]
    check_output(options.output, inputs)
    check_plot(options.plot, inputs)
    check_checkpoint(options.checkpoint, [*inputs, options.output, options.plot])


def _open(options: Namespace) -> Source:
    reading = Options(**{field.name: getattr(options, field.name) for field in fields(Options)})
    if options.file != _STANDARD_INPUT:
        return Source.of_path(options.file, reading)
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- reads standard input, but nothing is piped in. Pipe a game in, or name a file.")
    return Source.of_stream(sys.stdin.buffer, "standard input", reading)


def _solve(
    options: Namespace,
    source: Source,
    contents: Contents,
    game: "Problem",
    anchor: Anchor | None,
    interruption: Interruption,
) -> int:
    from torchpp import TreeGame
    from torchpp._cli.answer import Answer
    from torchpp._cli.exports import export
    from torchpp._cli.library import choose_method, solve_game
    from torchpp._cli.record import to_json
    from torchpp._cli.summary import summarise
    from torchpp._cli.tensors import place_anchor
    from torchpp._monitors.plots import History, Trace, save_plot
    from torchpp._problems.matrix.game import _ZeroSumGame

    history = History()

    def watch(report: "Report") -> bool:
        if options.plot:
            history(report)
        return interruption.came

    solution = solve_game(
        game,
        None if anchor is None else place_anchor(anchor, game, options),
        select=options.select.replace("-", "_"),
        method=choose_method(options),
        tol=options.tol,
        max_steps=options.max_steps,
        max_seconds=options.max_seconds,
        log_dir=choose_log_dir(options, options.file.stem),
        checkpoint=options.checkpoint,
        callback=watch,
    )
    came = interruption.came if game._ranks is None else game._ranks.any(interruption.came)
    if came and not solution.converged.all():
        solution = _interrupted(solution, options)
    answer = Answer(
        solution,
        source,
        outline(contents),
        game.behaviour(solution) if isinstance(game, TreeGame) else None,
        game._products(*solution.strategies) if isinstance(game, _ZeroSumGame) else None,
    )
    if own_rank():
        return ExitCode.OK  # Rank 0 speaks for all.

    written = []
    try:
        if options.output:
            export(options.output, answer)
            written.append(options.output)
        if options.plot:
            names, strategies = answer.table.names, list(solution.strategies)
            if is_tree := answer.behaviour is not None:
                names = [side[1:] for side in names]
                strategies = [solution.point.new_tensor(answer.shares(player)) for player in (0, 1)]
            save_plot(options.plot, Path(source.name).name, names, [Trace("", strategies, history, is_tree)])
            written.append(options.plot)
    finally:  # A full disk must not cost the answer.
        show([to_json(answer)] if options.json else summarise(answer, options, written))
    return ExitCode.OK if solution.converged.all() else ExitCode.NOT_CONVERGED


def _interrupted(solution: "Solution", options: Namespace) -> "Solution":
    advice = (
        "run the same command to go on" if options.checkpoint else "with --checkpoint FILE it could resume"
    )
    where = f"at step {solution.steps:,}, at a duality gap of {solution.gap.max():.1e}"
    return replace(solution, message=f"The solve was interrupted {where}: {advice}.")
