"""The one error for input that cannot be used."""

from torchpp._files.display import printable, quoted


class InputError(ValueError):
    """One line that says where, what is wrong and what to do. Lines and columns count from 1."""

    def __init__(
        self, source: object, problem: str, line: int | None = None, column: int | str | None = None
    ) -> None:
        self.line = line
        place = [str(source)]
        if line is not None:
            place.append(f"line {line}")
        if column is not None:
            place.append(f"column {quoted(column) if isinstance(column, str) else column}")
        super().__init__(printable(f"{', '.join(place)}: {problem}"))
