"""From a formula's text to its terms. formulaic does the algebra; nothing is evaluated here."""

import functools
import itertools
import operator
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data.formula._calls import (
    READERS,
    CommonTerm,
    GroupTerm,
    Term,
    arguments,
    as_expression,
    whole_number,
)
from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._tokens import Token, closing_bracket, split_at, tokenize

_OPERATORS = ("+", "-", "*", "/", ":", "**")
_SIGNS = ("+", "-")
_LEFT_OVER = {
    "|": "Put a group term in brackets.",
    "^": "For all products of some terms, write **, as in (x + z)**2.",
}


def split_formula(formula: Any) -> tuple[list[str], str]:
    """Return the columns on the left of ``a + b ~ terms``, and the text on its right."""
    name = r"(?:\s*`[^`]+`\s*|\s*+[^`~+]+)"
    match = isinstance(formula, str) and re.fullmatch(
        rf"({name}(?:\+{name})*)~(.*\S.*)", formula, re.S
    )
    if not match:
        raise ValueError(f"formula must look like 'a + b ~ x + z'; got {formula!r}.")
    if call := re.fullmatch(r"\s*(?:cbind|mvbind|c)\((.*)\)\s*", match[1]):
        margins = " + ".join(part.strip() for part in call[1].split(","))
        raise ValueError(f"Join the counts on the left of a formula with +, as in '{margins} ~ x'.")
    parts = re.findall(r"\s*`[^`]+`|[^`+]*[^`+\s]", match[1])
    return [part.strip().strip("`") for part in parts], match[2].strip()


def _power(terms: Any, exponent: Any) -> Any:
    """Return the terms, then their products in twos, in threes and so on, up to the exponent."""
    (power,) = exponent
    if len(terms) == 1 and str(power) != "1":
        warn("In a formula, x**2 crosses x with itself, which is x. For a square, write I(x**2).")
    sizes = range(1, min(int(str(power)), len(terms)) + 1)
    products = (x for size in sizes for x in itertools.combinations(terms, size))
    return type(terms)(functools.reduce(operator.mul, x) for x in products)


@functools.cache
def _parser(include_intercept: bool) -> Any:
    """Return formulaic's parser, with a power that keeps the terms in order of their degree."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Operator]:
            power = Operator("**", arity=2, precedence=500, associativity="left", to_terms=_power)
            return [power if x.symbol == "**" else x for x in super().operators]

    return DefaultFormulaParser(Resolver(), include_intercept=include_intercept)


def _read_group(bar: Token, inside: Sequence[Token]) -> list[GroupTerm]:
    usage = bar.error("after the column of a group term, only a whole rank= may follow.")
    plain, named = arguments(inside, ["rank"], usage)
    rank, (left, *middle, right) = whole_number(named.get("rank"), usage), split_at("|", plain[0])
    if len(plain) > 1:
        raise usage
    if any(middle):
        raise bar.error("write (1 | g). Its effects are correlated across the margins already.")
    if not (left and right) or len(middle) + (rank is not None) > 1:
        raise bar.error("a group term needs terms before the bar, and a column after it.")
    terms, nested = _read(left)
    factors, further = _read(right, include_intercept=False)
    is_column = all(x and all((e.label,) == e.columns for e in x) for x in factors)
    if nested or further or not (terms and factors and is_column):
        raise bar.error("A group must be a column, with a term, as in (1 | region).")
    return [GroupTerm(terms, tuple(x.label for x in f), 0 if middle else rank) for f in factors]


def _read_common(call: Token, inside: Sequence[Token]) -> CommonTerm:
    if not inside or len(split_at(",", inside)) > 1:
        raise call.error("write common(x), or join several terms with +, as in common(x + g).")
    terms, others = _read(inside, include_intercept=False)
    if others:
        raise call.error(
            "common() takes plain terms, and no group, series, smooth or offset. For a common "
            "curve, write common(bs(x, df=5))."
        )
    if not (terms and all(terms)):
        raise call.error("common() takes terms such as x + g. Each margin keeps its own intercept.")
    return CommonTerm(terms)


def _read_operand(tokens: Sequence[Token], start: int) -> tuple[list[Any], int]:
    """Return any factor or random terms that begin at `start`, and their last token."""
    token = tokens[start]
    if token.kind == "name" and tokens[start + 1 : start + 2] and tokens[start + 1].text == "(":
        end = closing_bracket(tokens, start + 1)
        if read := (READERS | {"common": _read_common}).get(token.text):
            return [read(token, tokens[start + 2 : end])], end
        return [Expression(tokens[start : end + 1])], end
    if token.kind in ("name", "quoted"):
        return [as_expression([token])], start
    if token.text not in ("(", "{"):
        return [], start
    end = closing_bracket(tokens, start)
    inside = tokens[start + 1 : end]
    if token.text == "{":
        name, left, right = (Token(*x, token.start, token.formula) for x in _IDENTITY)
        return [Expression([name, left, *inside, right])], end
    before, *after = split_at("|", split_at(",", inside)[0])
    return (_read_group(inside[len(before)], inside), end) if after else ([], start)


_IDENTITY = (("name", "I"), ("symbol", "("), ("symbol", ")"))


def _check_number(token: Token, before: str, after: str) -> None:
    if before == "**":
        if not re.fullmatch("[1-9][0-9]{0,3}", token.text):
            raise token.error("the power of some terms must be a whole number, at least 1.")
    elif token.text not in ("0", "1") or before not in "(+-" or after not in ")+-":
        raise token.error(
            "a number can only add the intercept (1) or remove it (0). Put arithmetic in I(...)."
        )


class _Operand(NamedTuple):
    parsed: Any
    token: Token
    """Where it first occurs."""


def _skeleton(tokens: Sequence[Token]) -> tuple[str, dict[str, _Operand]]:
    """Check the grammar. Return the text with f0, f1, ... for its operands, and those operands."""
    parts: list[str] = []
    names: dict[str, str] = {}
    operands: dict[str, _Operand] = {}
    position, depth, wants_operand = 0, 0, True
    while position < len(tokens):
        token, before = tokens[position], parts[-1] if parts else "("
        after = tokens[position + 1].text if position + 1 < len(tokens) else ")"
        found, position = _read_operand(tokens, position) if wants_operand else ([], position)
        text = token.text
        if not wants_operand:
            if text not in _OPERATORS and (text != ")" or not depth):
                advice = _LEFT_OVER.get(text, "Join terms with +.")
                raise token.error(f"{text!r} is left over after a complete term. {advice}")
            depth, wants_operand = depth - (text == ")"), text != ")"
        elif token.kind == "number" or before == "**":
            _check_number(token, before, after)
            wants_operand = False
        elif found:
            for parsed in found:
                name = names.setdefault(parsed.source, f"f{len(names)}")
                operands.setdefault(name, _Operand(parsed, token))
            text = f"({' + '.join(names[parsed.source] for parsed in found)})"
            wants_operand = False
        elif text == "(":
            depth += 1
        elif text not in _SIGNS or before not in "(+-" or (text == "-" and after not in ("0", "1")):
            raise token.error(f"a term should come here, not {text!r}.")
        parts.append(text)
        position += 1
    if wants_operand:
        raise tokens[-1].error("a term should follow.")
    return " ".join(parts), operands


@functools.lru_cache(maxsize=256)
def _expand(skeleton: str, include_intercept: bool) -> list[list[str]]:
    """Return the names of each term's factors. Parsing would be a tenth of a small fit's time."""
    found = _parser(include_intercept).get_terms(skeleton).root
    return [[factor.expr for factor in term.factors] for term in found]


def _read(
    tokens: Sequence[Token], include_intercept: bool = True
) -> tuple[list[Term], list[GroupTerm]]:
    from formulaic.errors import FormulaicError

    text, operands = _skeleton(tokens)
    try:
        found = _expand(text, include_intercept)
    except (FormulaicError, TypeError):  # The grammar is sound, so this is all that is left.
        raise tokens[0].error("an interaction has the intercept, or nothing, on a side.") from None
    terms: list[Term] = []
    groups: list[GroupTerm] = []
    for names in found:
        parts = [operands[name] for name in names if name != "1"]
        pooled = [x for x in parts if not isinstance(x.parsed, Expression)]
        if len(names) > 1 and ("1" in names or pooled):
            raise (pooled[0].token if pooled else tokens[0]).error(
                "neither 1 nor a group term, ar1(), s() nor common() can be part of an "
                "interaction. For a curve in each level, write s(x, by=g)."
            )
        if pooled:
            groups.append(pooled[0].parsed)
        else:
            terms.append(tuple(x.parsed for x in parts))
    written = re.findall(r"f\d+", text)
    for name, (parsed, token) in operands.items():
        if not isinstance(parsed, Expression) and [name] not in found and written.count(name) == 1:
            raise token.error("this term is taken away, but is not there. Spell both alike.")
    return terms, groups


def _dots(tokens: Sequence[Token]) -> list[Token]:
    return [token for token in tokens if token.text == "."]


def has_dot(text: str) -> bool:
    return bool(_dots(tokenize(text)))


def without_dot(text: str, right_sides: Sequence[str]) -> tuple[str, set[str]]:
    """Return some terms with the formulas' own in place of a dot, and the sources of the terms that
    are written out in them."""
    tokens = tokenize(text)
    stand_ins = [replace(x, kind="name") if x.text == "." else x for x in tokens]
    written = {operand.parsed.source for operand in _skeleton(stand_ins)[1].values()}
    whole = " + ".join(right_sides)
    for dot in reversed(_dots(tokens)):
        before, after = text[: dot.start], text[dot.start + 1 :]
        is_first_in_a_sum = not before.strip() and after.strip()[:1] in ("", *_SIGNS)
        text = before + (whole if is_first_in_a_sum else f"({whole})") + after
    return text, written


def read_terms(text: str) -> tuple[list[Term], list[Any]]:
    """Return the fixed terms of a formula's right side, and its random ones."""
    if not (tokens := tokenize(text)):
        raise ValueError("The formula could not be read: it has no terms. For a constant, write 1.")
    try:
        terms, groups = _read(tokens)
    except RecursionError:
        raise tokens[0].error("it is nested too deeply.") from None
    factors = [frozenset(group.factor) for group in groups if isinstance(group, GroupTerm)]
    if len(set(factors)) < len(factors):
        raise ValueError(
            "Write each grouping factor once, as in (1 + x | g). For independent effects, as "
            "(1 | g) + (0 + x | g) asks for, write (1 + x || g)."
        )
    return terms, groups
