"""The terms that are no plain columns: groups, series, smooths, offsets and common terms."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._tokens import Token, split_at

type Term = tuple[Expression, ...]
"""A product of factors. The intercept has none."""

type Tokens = Sequence[Token]

SMOOTH_DFS = {"s": (10, 100), "te": (5, 15)}
"""The default df along each covariate, and the largest."""

FOREIGN_CALLS = {
    "rr": "(1 | g, rank=2); or, for a factor in each row, factors=2",
    "diag": "(1 + x || g)",
    "us": "(1 + x | g)",
    "t2": "te(x, z)",
    "ti": "te(x, z)",
}
FOREIGN_ARGUMENTS = {
    "k": "write df= for k=.",
    "bs": "leave bs= out. For a cyclic curve write s(x, period=24), and for bs='re' write (1 | g).",
}


def _sum_of(terms: list[Term]) -> str:
    """Return one text for some terms, in whatever order they were written."""
    return " + ".join(sorted(":".join(sorted(x.source for x in term)) for term in terms))


@dataclass(frozen=True)
class GroupTerm:
    """A part such as ``(1 + x | g)``. `factor` names the columns whose levels form the groups."""

    terms: list[Term]
    factor: tuple[str, ...]
    rank: int | None

    @property
    def source(self) -> str:
        return f"({_sum_of(self.terms)} | {':'.join(sorted(self.factor))}, {self.rank})"

    @property
    def key(self) -> str:
        return ":".join(self.factor)


@dataclass(frozen=True)
class SeriesTerm:
    time: str
    unit: str | None
    rank: int | None

    @property
    def source(self) -> str:
        return f"ar1({self.time} | {self.unit}, {self.rank})"

    @property
    def key(self) -> str:
        return f"ar1_{self.unit or self.time}"


@dataclass(frozen=True)
class SmoothTerm:
    expressions: Term
    df: int
    by: Expression | None
    period: float | None

    @property
    def source(self) -> str:
        sources = [x and x.source for x in (*self.expressions, self.by)]
        return f"s({sources}, {self.df}, {self.period})"


@dataclass(frozen=True)
class OffsetTerm:
    expression: Expression

    @property
    def source(self) -> str:
        return f"offset({self.expression.source})"


@dataclass(frozen=True)
class CommonTerm:
    """A call such as ``common(x + g)``. Its `terms` have no intercept."""

    terms: list[Term]

    @property
    def source(self) -> str:
        return f"common({_sum_of(self.terms)})"


def as_expression(tokens: Tokens) -> Expression:
    """A lone name is a column, even if it is also a constant's."""
    if len(tokens) == 1 and (only := tokens[0]).kind in ("name", "quoted"):
        return Expression([Token("quoted", f"`{only.content}`", only.start, only.formula)])
    return Expression(tokens)


def arguments(inside: Tokens, names: Sequence[str], usage: ValueError) -> tuple[list[Tokens], Any]:
    """Return the plain arguments of a call, and those that have one of some `names`."""
    plain, named = [], {}
    for part in split_at(",", inside):
        if len(part) > 2 and part[1].text == "=":
            if (name := part[0].text) in FOREIGN_ARGUMENTS:
                raise part[0].error(FOREIGN_ARGUMENTS[name])
            if name not in names or name in named:
                raise usage
            named[name] = part[2:]
        elif part:
            plain.append(part)
        else:
            raise usage
    return plain, named


def whole_number(tokens: Tokens | None, usage: ValueError) -> int | None:
    if tokens is not None and (len(tokens) > 1 or not tokens[0].text.isdecimal()):
        raise usage
    return None if tokens is None else int(tokens[0].text)


def _read_period(tokens: Tokens) -> float:
    expression = Expression(tokens)
    value = None if expression.columns else expression.evaluate({}, {}, None, [])
    if not (isinstance(value, int | float) and 0 < value < math.inf):
        raise tokens[0].error("the period must be a number above 0, such as 24 or 365.25 / 7.")
    return float(value)


def _read_smooth(call: Token, inside: Tokens) -> SmoothTerm:
    (df, most), is_curve = SMOOTH_DFS[call.text], call.text == "s"
    forms = "s(x), s(x, by=g), s(x, period=24), or" if is_curve else "te(x, z), or"
    example = "s(x, df=20)" if is_curve else "te(x, z, df=8)"
    usage = call.error(f"write {forms} {example} with a df from 3 to {most}.")
    plain, named = arguments(inside, ["df", "by", "period"] if is_curve else ["df"], usage)
    if is_curve and len(plain) == 2 and plain[1][0].kind != "number":
        raise call.error("for a surface, write te(x, z).")
    df = df if "df" not in named else whole_number(named["df"], usage) or 0
    if len(plain) != (1 if is_curve else 2) or not 3 <= df <= most:
        raise usage
    period = _read_period(named["period"]) if "period" in named else None
    by = as_expression(named["by"]) if "by" in named else None
    return SmoothTerm(tuple(map(as_expression, plain)), df, by, period)


def _read_series(call: Token, inside: Tokens) -> SeriesTerm:
    usage = call.error(
        "write ar1(month), or ar1(year | id), with the names of columns, and then any rank=."
    )
    plain, named = arguments(inside, ["rank"], usage)
    parts = split_at("|", plain[0]) if len(plain) == 1 else []
    names = [x[0].content for x in parts if len(x) == 1 and x[0].kind in ("name", "quoted")]
    if not 1 <= len(names) == len(parts) <= 2:
        raise usage
    unit = names[1] if names[1:] else None
    return SeriesTerm(names[0], unit, whole_number(named.get("rank"), usage))


def _read_offset(call: Token, inside: Tokens) -> OffsetTerm:
    if not inside or len(split_at(",", inside)) > 1:
        raise call.error("write offset(x), or offset(log(x)).")
    return OffsetTerm(as_expression(inside))


def _refuse(call: Token, inside: Tokens) -> None:
    raise call.error(f"in place of {call.text}(), write {FOREIGN_CALLS[call.text]}.")


READERS: dict[str, Callable[[Token, Tokens], Any]] = {
    "s": _read_smooth,
    "te": _read_smooth,
    "ar1": _read_series,
    "offset": _read_offset,
    **dict.fromkeys(FOREIGN_CALLS, _refuse),
}
