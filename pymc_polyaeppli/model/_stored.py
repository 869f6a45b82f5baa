"""A specification as the plain data of a saved fit or a posterior.

Each stored field is named here, on both sides, so a change to a class cannot change the format.
"""

from collections.abc import Iterator
from dataclasses import replace

from pymc_polyaeppli._core.laws.registry import WRAPPERS
from pymc_polyaeppli._core.parameters import LAM, SHARE, Parameter
from pymc_polyaeppli.data.formula._grouping import Grouping
from pymc_polyaeppli.data.formula._stored import Stored, read_terms, write_terms
from pymc_polyaeppli.model._options import CONSTANT_RATE, Options, arguments_of, with_terms
from pymc_polyaeppli.model._predictor import TERM_KINDS, Predictor
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._term import Term


def formula_groups(predictor: Predictor, margins: tuple[str, ...]) -> list[Group]:
    """Return the group terms of the formula for some margins, in the order of that formula."""
    groups = [x for x in predictor.terms if isinstance(x, Group) and margins in x.places]
    return sorted(groups, key=lambda group: group.places[margins])


def _write_formulas(predictor: Predictor) -> Iterator[Stored]:
    for margins, terms in predictor.fixed.formulas.items() if predictor.fixed else ():
        groups = [
            {"factor": x.factor, "terms": write_terms(x.terms), "levels": x.levels}
            for x in (group.grouping for group in formula_groups(predictor, margins))
        ]
        yield {"terms": write_terms(terms), "groups": groups, "margins": margins}


def _read_formulas(parameter: Parameter, formulas: list[Stored]) -> Iterator[Term]:
    by_margins = {tuple(formula["margins"]): formula for formula in formulas}
    if by_margins:
        terms = {margins: read_terms(x["terms"]) for margins, x in by_margins.items()}
        yield Fixed(parameter, sum(terms, ()), terms)
    groupings = {
        margins: [
            Grouping(tuple(x["factor"]), read_terms(x["terms"]), tuple(x["levels"]))
            for x in formula["groups"]
        ]
        for margins, formula in by_margins.items()
    }
    yield from Group.merged(parameter, groupings)


def _field_of(parameter: Parameter) -> str:
    """Return where a parameter's one formula is stored, as in shared_predictor."""
    return f"{parameter.suffix[1:]}_predictor"


def write_specification(spec: Specification) -> Stored:
    arguments = arguments_of(spec)
    formulas = {x.parameter: list(_write_formulas(x)) for x in spec.predictors.values()}
    return {
        "margins": spec.margins,
        "family": arguments["family"],
        "rho_margins": arguments["rho_margins"],
        "shared": spec.has_shared_rate,
        "share": spec.has_share,
        "classes": arguments["classes"] or 0,
        "factors": arguments["factors"] or 0,
        "panel": arguments["panel"],
        **{wrapper.name: arguments[wrapper.name] for wrapper in WRAPPERS},
        "fixed": spec.fixed,
        "exposure": arguments["exposure"],
        "own_predictors": formulas.pop(LAM),
        "shared_predictor": None,
        "psi_predictor": None,
        **{_field_of(parameter): found[0] for parameter, found in formulas.items() if found},
        "shared_vanishes": spec.shared_vanishes,
        "pool": arguments["pool"],
        "history_shift": spec.history_shift,
        "joined": [term.name for term in spec.levelled_terms if term.joins_shared],
        "ranks": {x.name: x.rank for x in spec.levelled_terms if x.rank is not None},
        "bases": {x.name: x.basis for x in spec.terms if isinstance(x, Group) and x.basis},
        "other_terms": [
            {"kind": term.kind, "parameter": term.parameter.name, "term": term.write()}
            for term in spec.terms
            if not isinstance(term, Fixed | Group)
        ],
    }


def read_specification(stored: Stored) -> Specification:
    """The options are stored under their public names, and are checked as typed ones would be."""
    shared = CONSTANT_RATE if stored["shared"] else stored["share"]
    options = Options.among({**stored, "classes": stored["classes"] or None, "shared": shared})
    spec = options.specify(tuple(stored["margins"]))
    terms = list(_read_formulas(LAM, stored["own_predictors"]))
    for parameter in (*spec.law.parameters, SHARE, ODDS):
        if formula := stored.get(_field_of(parameter)):
            terms += _read_formulas(parameter, [formula])
    kinds = {kind.kind: kind for kind in TERM_KINDS}
    for other in stored.get("other_terms", ()):  # Format 2 added these.
        predictor = spec.predictors[other["parameter"]]
        terms.append(
            kinds[other["kind"]].read(predictor.parameter, predictor.margins, other["term"])
        )
    bases = stored.get("bases", {})  # Format 3 added these.
    terms = [replace(x, basis=bases.get(x.name)) if isinstance(x, Group) else x for x in terms]
    ranks, joined = stored.get("ranks", {}), stored.get("joined", ())
    terms = [replace(x, rank=ranks.get(x.name)) if isinstance(x, Levelled) else x for x in terms]
    terms = [
        x.joining_shared() if isinstance(x, Levelled) and x.name in joined else x for x in terms
    ]
    spec = replace(with_terms(spec, terms), history_shift=tuple(stored.get("history_shift", ())))
    return replace(spec, fixed=stored["fixed"], shared_vanishes=stored["shared_vanishes"])
