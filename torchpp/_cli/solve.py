"""`torchpp solve`: one file in, one answer out."""

import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path

from torchpp._cli.destinations import check_output, check_plot, choose_log_dir
from torchpp._cli.terminal import ExitCode, UsageError, show
from torchpp._files import Contents, Options, Source, read_game
from torchpp._files.anchor import Anchor, names_file, read_anchor
from torchpp._files.options import OptionError
from torchpp._files.outline import outline

_STANDARD_INPUT = Path("-")


def run(options: Namespace) -> int:
    inputs = [Path("/dev/stdin") if options.file == _STANDARD_INPUT else options.file]
    if options.anchor is not None and names_file(options.anchor):
        inputs.append(Path(options.anchor))
    check_output(options.output, inputs)
    check_plot(options.plot, inputs)
    source = _open(options)
    contents = read_game(source, options.row_minimizes)
    anchor = None if options.anchor is None else read_anchor(options.anchor, contents)
    return _solve(options, source, contents, anchor)


def _open(options: Namespace) -> Source:
    try:
        reading = Options(**{field.name: getattr(options, field.name) for field in fields(Options)})
    except OptionError as error:
        raise UsageError(str(error)) from error
    if options.file != _STANDARD_INPUT:
        return Source.of_path(options.file, reading)
    if sys.stdin is None or sys.stdin.isatty():
        raise UsageError("- reads standard input, but nothing is piped in. Pipe a game in, or name a file.")
    return Source.of_stream(sys.stdin.buffer, "standard input", reading)


def _solve(options: Namespace, source: Source, contents: Contents, anchor: Anchor | None) -> int:
    # Importing torch takes seconds, which a mistake in the input should not cost.
    from torchpp import TreeGame
    from torchpp._cli.answer import Answer
    from torchpp._cli.exports import export
    from torchpp._cli.library import choose_method, solve_game
    from torchpp._cli.record import to_json
    from torchpp._cli.summary import summarise
    from torchpp._cli.tensors import place_anchor, place_game
    from torchpp._monitors.plots import History, Trace, save_plot

    game, history = place_game(contents, source.name, options), History()
    solution = solve_game(
        game,
        None if anchor is None else place_anchor(anchor, game, options),
        select=options.select.replace("-", "_"),
        method=choose_method(options),
        tol=options.tol,
        max_steps=options.max_steps,
        max_seconds=options.max_seconds,
        log_dir=choose_log_dir(options, options.file.stem),
        callback=history if options.plot else None,
    )
    is_tree = isinstance(game, TreeGame)
    answer = Answer(
        solution,
        source,
        outline(contents),
        game.behaviour(solution) if isinstance(game, TreeGame) else None,
        None if isinstance(game, TreeGame) else game._products(*solution.strategies),
    )

    if options.output:
        export(options.output, answer)
    if options.plot:
        names, strategies = answer.table.names, list(solution.strategies)
        if is_tree:
            names = [side[1:] for side in names]
            strategies = [solution.point.new_tensor(answer.shares(player)) for player in (0, 1)]
        save_plot(options.plot, Path(source.name).name, names, [Trace("", strategies, history, is_tree)])
    show([to_json(answer)] if options.json else summarise(answer, options))
    return ExitCode.OK if solution.converged.all() else ExitCode.NOT_CONVERGED
