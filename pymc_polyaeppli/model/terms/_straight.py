"""The straight part of a smooth, which joins the fixed terms of its formula."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from pymc_polyaeppli.data.formula._calls import SmoothTerm, Term
from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._tokens import literal, tokenize
from pymc_polyaeppli.model.terms._term import Learner, RightSide


def indicator(by: Expression, level: Any) -> Expression:
    """Return what is 1 in one level of a factor, and 0 elsewhere."""
    return Expression(tokenize(f"binary({by.uncoded.source}, {literal(level)})"))


def _is_factor(expression: Expression, learn: Learner) -> bool:
    return learn([(expression,)], contrasts=False)[0].factors[0].levels is not None


def _main_effects(side: RightSide, by: Expression) -> list[Expression]:
    """Return the terms of a formula that are `by`, in any coding or as a number."""
    alone = (term[0] for term in side.terms if len(term) == 1)
    return [x for x in alone if x.uncoded.source == by.uncoded.source]


def in_coding_of(side: RightSide, parsed: SmoothTerm, learn: Learner) -> SmoothTerm:
    """Return a smooth whose factor is coded as its formula has it. Two codings are collinear."""
    if parsed.by is None or not _is_factor(parsed.by, learn):
        return parsed
    factors = (x for x in _main_effects(side, parsed.by) if _is_factor(x, learn))
    return replace(parsed, by=next(factors, parsed.by))


def _straight_terms(parsed: SmoothTerm, has_slope: Mapping[Any, bool]) -> list[Term]:
    lines = () if parsed.period else parsed.expressions
    if (by := parsed.by) is None:
        return [x for size in (1, 2) for x in combinations(lines, size)]
    if not lines:
        return [(by,)]
    if not has_slope:
        return [(by,), (by, *lines)]
    if all(has_slope.values()):
        return [(by,), lines, (by, *lines)]
    return [(by,), *((indicator(by, x), *lines) for x in has_slope if has_slope[x])]


def add_straight_part(
    side: RightSide, parsed: SmoothTerm, has_slope: Mapping[Any, bool], learn: Learner
) -> None:
    """Give a formula the fixed terms that a smooth needs.

    If `by=` is a factor, `has_slope` says for each level whether it has more than one value.
    """
    if parsed.by is not None and has_slope:  # C(g) stands in for a number g among the terms.
        numbers = [(x,) for x in _main_effects(side, parsed.by) if not _is_factor(x, learn)]
        side.terms[:] = [term for term in side.terms if term not in numbers]
    written = {x.source: x for term in side.terms for x in term}
    for needed in _straight_terms(parsed, has_slope):
        term = tuple(written.setdefault(x.source, x) for x in needed)
        if not any(set(term) == set(other) for other in side.terms):
            side.terms.append(term)
