"""A formula's text, with a rank written into its group terms and series."""

from collections.abc import Collection, Iterator, Sequence

from pymc_polyaeppli.data.formula._syntax import read_terms, split_formula
from pymc_polyaeppli.data.formula._tokens import Token, closing_bracket, split_at, tokenize


def _levelled(tokens: Sequence[Token]) -> Iterator[tuple[Token, Sequence[Token], Token]]:
    """Yield the first token, the inside and the last token of each term that can take a rank."""
    position = 0
    while position < len(tokens):
        if tokens[position].text in ("(", "{"):
            end = closing_bracket(tokens, position)
            inside = tokens[position + 1 : end]
            is_call = position > 0 and tokens[position - 1].kind == "name"
            is_opaque = is_call or tokens[position].text == "{"
            n_bars = len(split_at("|", inside)) - 1
            if is_call and tokens[position - 1].text == "ar1":
                yield tokens[position - 1], inside, tokens[end]
            elif not is_opaque and n_bars == 1:
                yield tokens[position], inside, tokens[end]
            if is_opaque or n_bars:
                position = end
        position += 1


def with_rank(formula: str, rank: int, keys: Collection[str]) -> str:
    """Give a rank to the terms with some keys, such as "site" for ``(1 | site)``."""
    right = split_formula(formula)[1]
    left = formula[: formula.rindex(right)]
    for first, inside, last in reversed(list(_levelled(tokenize(right)))):
        if any(term.key in keys for term in read_terms(right[first.start : last.start + 1])[1]):
            column = split_at(",", inside)[0][-1]
            right = f"{right[: column.start + len(column.text)]}, rank={rank}{right[last.start :]}"
    return left + right
