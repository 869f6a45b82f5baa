"""Learnt terms as plain data. Each stored field is named here, on both sides."""

from typing import Any

from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._factors import Factor
from pymc_polyaeppli.data.formula._terms import Column, Terms
from pymc_polyaeppli.data.formula._tokens import tokenize

type Stored = dict[str, Any]


def write_terms(terms: Terms) -> Stored:
    columns = {
        name: {"numeric": column.numeric, "levels": column.levels}
        for name, column in terms.columns.items()
    }
    factors = [
        {
            "expression": factor.expression.source,
            "width": factor.width,
            "levels": factor.levels,
            "contrast": factor.contrast,
            "omitted": factor.omitted,
        }
        for factor in terms.factors
    ]
    return {"columns": columns, "factors": factors, "blocks": terms.blocks, "learnt": terms.learnt}


def read_terms(stored: Stored) -> Terms:
    """Each expression is checked again, as a typed one would be."""
    columns = {
        name: Column(numeric=column["numeric"], levels=column["levels"])
        for name, column in stored["columns"].items()
    }
    factors = tuple(
        Factor(
            expression=Expression(tokenize(factor["expression"])),
            width=factor["width"],
            levels=factor["levels"] and tuple(factor["levels"]),
            contrast=factor["contrast"],
            omitted=factor["omitted"],
        )
        for factor in stored["factors"]
    )
    blocks = tuple(tuple(tuple(map(tuple, block)) for block in term) for term in stored["blocks"])
    return Terms(columns=columns, factors=factors, blocks=blocks, learnt=stored["learnt"])
