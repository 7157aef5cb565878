"""The strings, braces and numbers that Gambit files are made of."""

import math
import re

from torchpp._files.display import quoted
from torchpp._files.errors import InputError
from torchpp._files.source import Source

# Possessive repeats keep the scan linear. A lone quote is a string that is never closed.
_TOKEN = re.compile(r'"(?:[^"\\]++|\\"?+)*+"|[{},"]|[^\s{},"]++')
_NUMBER = re.compile(r"[+-]?+(?:\d++/\d++|(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?+)", re.ASCII)
_MAX_DIGITS = 1000
MAX_PAYOFF = 1e250
"""Sums and differences of payoffs stay far from overflow."""


class Tokens:
    """A cursor. `current` is the next token, and is empty at the end of the file."""

    def __init__(self, source: Source, text: str) -> None:
        self.source, self.text = source, text
        self.current, self.position = "", 0
        self.seek(0)

    def seek(self, position: int) -> None:
        self._matches = _TOKEN.finditer(self.text, position)
        self.take()

    def take(self) -> str:
        token, match = self.current, next(self._matches, None)
        if match is None:
            self.current = ""
        else:
            self.current, self.position = match[0], match.start()
            if self.current == '"':
                raise self.error("a quote is never closed. Look for a missing quote here or above.")
        return token

    def line(self, position: int) -> int:
        """Takes time linear in the file, so it is for errors only."""
        return self.text.count("\n", 0, position) + 1

    def error(self, problem: str, position: int | None = None) -> InputError:
        return InputError(self.source, problem, self.line(self.position if position is None else position))

    def unexpected(self, wanted: str) -> InputError:
        if not self.current:
            return self.error(f"the file ends where {wanted} should be. Check that it is complete.")
        found = f"the text {quoted(self.current[1:-1])}" if self.at_string() else quoted(self.current)
        advice = ' Use straight quotes (").' if self.current[0] in "“”„‘’'" else ""
        return self.error(f"expected {wanted}, but found {found}.{advice}")

    def at_string(self) -> bool:
        return self.current.startswith('"')

    def skip(self, token: str) -> bool:
        """Take `token` if it is next."""
        return self.current == token and bool(self.take())

    def expect(self, token: str, purpose: str) -> None:
        if not self.skip(token):
            raise self.unexpected(f'"{token}" {purpose}')

    def string(self, wanted: str) -> str:
        if not self.at_string():
            raise self.unexpected(f"{wanted} in quotes")
        return self.take()[1:-1].replace('\\"', '"')

    def strings(self, wanted: str) -> list[str]:
        """The quoted strings up to a closing brace."""
        found = []
        while not self.skip("}"):
            found.append(self.string(f'"}}" or {wanted}'))
        return found

    def integer(self, wanted: str) -> int:
        if not (self.current.isascii() and self.current.isdigit()):
            raise self.unexpected(wanted)
        self._check_length()
        return int(self.take())

    def number(self, wanted: str) -> float:
        text = self.current.replace("−", "-")
        if not _NUMBER.fullmatch(text):
            raise self.unexpected(wanted)
        self._check_length()
        above, _, below = text.partition("/")
        try:
            value = int(above) / int(below) if below else float(text)
        except ZeroDivisionError:
            raise self.error(f"{quoted(text)} divides by zero.") from None
        except OverflowError:
            value = math.inf
        if abs(value) > MAX_PAYOFF:
            raise self.error(f"{quoted(text)} is larger than the limit of {MAX_PAYOFF:g}.")
        self.take()
        return value

    def _check_length(self) -> None:
        if len(self.current) > _MAX_DIGITS:
            raise self.error(f"a number is longer than the limit of {_MAX_DIGITS:,} characters.")
