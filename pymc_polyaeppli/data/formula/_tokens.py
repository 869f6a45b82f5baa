"""Formula text as tokens, and errors that point at one of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

NAME = r"[^\W\d][\w.]*"

_PATTERN = re.compile(
    rf"""(?P<name>{NAME})
    | (?P<quoted>`[^`]+`)
    | (?P<string>(?:'[^']*')+|(?:"[^"]*")+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<symbol>\*\*|//|[<>=!]=|\S)""",
    re.VERBOSE,
)
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    kind: str
    """One of "name", "quoted" (a name in backquotes), "string", "number" and "symbol"."""
    text: str
    start: int
    formula: str

    @property
    def content(self) -> str:
        """The text, without any quotes round it. A string writes its own kind of quote twice."""
        if self.kind == "string":
            return self.text[1:-1].replace(2 * self.text[0], self.text[0])
        return self.text[1:-1] if self.kind == "quoted" else self.text

    def error(self, problem: str) -> ValueError:
        """Return an error that shows the formula, with a caret under this token."""
        line = re.sub(r"\s", " ", self.formula)
        return ValueError(
            f"The formula could not be read: {problem}\n    {line}\n    {' ' * self.start}^"
        )


def tokenize(text: str) -> list[Token]:
    return [Token(str(m.lastgroup), m[0], m.start(), text) for m in _PATTERN.finditer(text)]


def literal(value: str | float) -> str:
    """Return the text that a formula reads as a value. It has no escapes, so `repr` will not do."""
    if not isinstance(value, str):
        return repr(value).replace("inf", "np.inf")
    quote = '"' if "'" in value else "'"
    return quote + value.replace(quote, 2 * quote) + quote


def closing_bracket(tokens: Sequence[Token], opening: int) -> int:
    """Return the position of the bracket that closes the one at `opening`."""
    expected = []
    for position in range(opening, len(tokens)):
        text = tokens[position].text
        if text in _CLOSERS:
            expected.append(_CLOSERS[text])
        elif text in _CLOSERS.values() and text != expected.pop():
            raise tokens[position].error(f"{text!r} closes the wrong kind of bracket.")
        if not expected:
            return position
    raise tokens[opening].error(f"{tokens[opening].text!r} is never closed.")


def split_at(symbol: str, tokens: Sequence[Token]) -> list[Sequence[Token]]:
    """Split some tokens at each such symbol that is inside no bracket."""
    parts, start, position = [], 0, 0
    while position < len(tokens):
        if tokens[position].text == symbol:
            parts.append(tokens[start:position])
            start = position + 1
        elif tokens[position].text in _CLOSERS:
            position = closing_bracket(tokens, position)
        position += 1
    return [*parts, tokens[start:]]
