"""`torchpp solve`: one file in, one answer out."""

from argparse import Namespace
from pathlib import Path

from torchpp._cli.destinations import check_output, check_plot, choose_log_dir
from torchpp._cli.terminal import ExitCode, show
from torchpp._files import Table, read_table
from torchpp._files.anchor import names_file, read_anchor
from torchpp._files.atomic import write_atomically
from torchpp._files.table import Array


def run(options: Namespace) -> int:
    inputs = [options.file]
    if options.anchor is not None and names_file(options.anchor):
        inputs.append(Path(options.anchor))
    check_output(options.output, inputs)
    check_plot(options.plot, inputs)
    table = read_table(options.file)
    anchor = None if options.anchor is None else read_anchor(options.anchor, table)
    return _solve(options, table, anchor)


def _solve(options: Namespace, table: Table, anchor: Array | None) -> int:
    # Importing torch takes seconds, which a mistake in the input should not cost.
    from torchpp._cli.library import choose_method, solve_game
    from torchpp._cli.record import to_json
    from torchpp._cli.summary import summarise
    from torchpp._cli.tensors import find_device, to_payoffs, to_tensor
    from torchpp._monitors.plots import History, Trace, save_plot

    device = find_device(options.device, options.dtype)
    history = History()
    solution = solve_game(
        to_payoffs(table.payoffs, str(options.file), options.dtype, device),
        None if anchor is None else to_tensor(anchor, "--anchor", options.dtype, device),
        row_minimizes=options.row_minimizes,
        method=choose_method(options),
        tol=options.tol,
        max_steps=options.max_steps,
        max_seconds=options.max_seconds,
        log_dir=choose_log_dir(options, options.file.stem),
        callback=history if options.plot else None,
    )

    if options.output:
        write_atomically(options.output, f"{to_json(solution, table)}\n".encode())
    if options.plot:
        save_plot(options.plot, options.file.name, table.names, [Trace("", solution.strategies, history)])
    show([to_json(solution, table)] if options.json else summarise(solution, table, options))
    return ExitCode.OK if solution.converged.all() else ExitCode.NOT_CONVERGED
