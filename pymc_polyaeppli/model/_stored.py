"""A specification as the plain data of a saved fit or a posterior.

Each stored field is named here, on both sides, so a change to a class cannot change the format.
"""

from typing import Any

from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._factors import Factor
from pymc_polyaeppli.data.formula._grouping import Grouping
from pymc_polyaeppli.data.formula._terms import Column, Terms
from pymc_polyaeppli.data.formula._tokens import tokenize
from pymc_polyaeppli.model._specification import Predictor, Specification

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


def _write_predictor(predictor: Predictor | None) -> Stored | None:
    if predictor is None:
        return None
    groups = [
        {"factor": group.factor, "terms": write_terms(group.terms), "levels": group.levels}
        for group in predictor.groups
    ]
    return {"terms": write_terms(predictor.terms), "groups": groups, "margins": predictor.margins}


def _read_predictor(stored: Stored) -> Predictor:
    groups = tuple(
        Grouping(
            factor=tuple(group["factor"]),
            terms=read_terms(group["terms"]),
            levels=tuple(group["levels"]),
        )
        for group in stored["groups"]
    )
    terms = read_terms(stored["terms"])
    return Predictor(terms=terms, groups=groups, margins=tuple(stored["margins"]))


def write_specification(spec: Specification) -> Stored:
    return {
        "margins": spec.margins,
        "family": spec.family,
        "rho_margins": spec.rho_margins,
        "shared": spec.shared,
        "classes": spec.classes,
        "factors": spec.factors,
        "panel": spec.panel,
        "zero_inflated": spec.zero_inflated,
        "zero_truncated": spec.zero_truncated,
        "top_coded": spec.top_coded,
        "fixed": spec.fixed,
        "exposure": spec.exposure,
        "own_predictors": [_write_predictor(x) for x in spec.own_predictors],
        "shared_predictor": _write_predictor(spec.shared_predictor),
        "psi_predictor": _write_predictor(spec.psi_predictor),
        "shared_vanishes": spec.shared_vanishes,
    }


def read_specification(stored: Stored) -> Specification:
    shared, psi = stored["shared_predictor"], stored["psi_predictor"]
    return Specification(
        margins=tuple(stored["margins"]),
        family=stored["family"],
        rho_margins=stored["rho_margins"],
        shared=stored["shared"],
        classes=stored["classes"],
        factors=stored["factors"],
        panel=stored["panel"],
        zero_inflated=stored["zero_inflated"],
        zero_truncated=stored["zero_truncated"],
        top_coded=tuple(stored["top_coded"]),
        fixed=stored["fixed"],
        exposure=stored["exposure"],
        own_predictors=tuple(map(_read_predictor, stored["own_predictors"])),
        shared_predictor=shared and _read_predictor(shared),
        psi_predictor=psi and _read_predictor(psi),
        shared_vanishes=stored["shared_vanishes"],
    )
