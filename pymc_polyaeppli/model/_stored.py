"""A specification as the plain data of a saved fit or a posterior, in the present format.

Each stored field is named here or in a term's `write`, so a change to a class cannot change the
format. `_upgrade` rewrites earlier formats before they get here.
"""

from dataclasses import replace

from pymc_polyaeppli._core.laws.registry import WRAPPERS
from pymc_polyaeppli._core.parameters import SHARE
from pymc_polyaeppli.data.formula._stored import Stored
from pymc_polyaeppli.model._options import CONSTANT_RATE, Options, arguments_of, with_terms
from pymc_polyaeppli.model._predictor import TERM_KINDS
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._term import Term


def write_specification(spec: Specification) -> Stored:
    arguments = arguments_of(spec)
    # Two models are compared by their stored forms, so the terms need one order.
    terms = sorted(spec.terms, key=lambda term: not isinstance(term, Fixed))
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
        "shared_vanishes": spec.shared_vanishes,
        "pool": arguments["pool"],
        "history_shift": spec.history_shift,
        "formula_terms": [
            {"kind": term.kind, "parameter": term.parameter.suffix[1:], "term": term.write()}
            for term in terms
        ],
    }


def _read_term(spec: Specification, stored: Stored) -> Term:
    """A parameter is stored by the suffix of its variables. The margins' rates have none."""
    by_suffix = {x.suffix[1:]: x for x in (*spec.law.parameters, SHARE, ODDS)}
    parameter = by_suffix[stored["parameter"]]
    margins = () if parameter == ODDS else spec.predictors[parameter.name].margins
    kinds = {kind.kind: kind for kind in TERM_KINDS}
    return kinds[stored["kind"]].read(parameter, margins, stored["term"])


def read_specification(stored: Stored) -> Specification:
    """The options are stored under their public names, and are checked as typed ones would be."""
    shared = CONSTANT_RATE if stored["shared"] else stored["share"]
    options = Options.among({**stored, "classes": stored["classes"] or None, "shared": shared})
    spec = options.specify(tuple(stored["margins"]))
    spec = with_terms(spec, [_read_term(spec, term) for term in stored["formula_terms"]])
    return replace(
        spec,
        fixed=stored["fixed"],
        shared_vanishes=stored["shared_vanishes"],
        history_shift=tuple(stored["history_shift"]),
    )
