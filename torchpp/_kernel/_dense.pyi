_Input = tuple[int, int]

def solve(
    game: tuple[int, int, bool, int, int],
    goal: tuple[bool, float, float],
    start_size: tuple[int, int],
    inputs: list[_Input],
    outputs: list[int],
    begin: int,
    end: int,
    /,
) -> tuple[int, int, int, int, float]:
    """`batch_solve` of batch.h, without the GIL. The caller answers for the arrays' sizes and lifetimes.

    Args:
        game: The rows, the columns, whether the arrays are float32, 1 or −1 for the row player's aim, and
            the payoffs' row stride.
        goal: Whether the nearest equilibrium is wanted, `tol`, and `atol` or 0.
        start_size: The rows and columns that the start has.
        inputs: The address and the stride of each `Input`, in the order of `Batch`.
        outputs: The addresses of the results, likewise.
        begin: The first game to solve.
        end: One past the last.

    Returns:
        The fields of `Tally`.
    """

def all_finite(address: int, rows: int, columns: int, row_stride: int, single: bool, /) -> bool:
    """Of a table of numbers, which are float32 if `single` and else float64."""
