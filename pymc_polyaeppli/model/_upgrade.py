"""Documents of earlier formats, rewritten as the present format would have held them.

Format 2 added series, smooths and the effects of random terms. Format 3 added ranks, and changed
how pooled fits are stored. Format 4 added the share, and lists all terms in one way.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

type Content = dict[str, Any]


def _entry(kind: str, parameter: str, term: Content) -> Content:
    return {"kind": kind, "parameter": parameter, "term": term}


def _terms_of_formulas(parameter: str, formulas: list[Content]) -> Iterator[Content]:
    """Fixed and group terms were stored with each formula that had them."""
    if not formulas:
        return
    fixed = [{"margins": x["margins"], "terms": x["terms"]} for x in formulas]
    yield _entry("fixed", parameter, {"formulas": fixed})
    groups: dict[tuple[str, ...], Content] = {}
    for formula in formulas:
        for place, group in enumerate(formula["groups"]):
            term = groups.setdefault(tuple(group["factor"]), group | {"places": []})
            term["places"].append({"margins": formula["margins"], "place": place})
    for term in groups.values():
        yield _entry("group", parameter, term)


def _smooth_in_pieces(term: Content) -> Content:
    """A plain curve had a layout of its own."""
    if "covariate" in term:
        spline = {"knots": term["knots"], "curves": term["curves"], "is_cyclic": False}
        piece = {"name": "", "splines": [spline], "by": 0, "scale": 1.0}
        term = {"axes": [term["covariate"]], "by": None, "margins": term["margins"]}
        term["pieces"] = [piece]
    for piece in term["pieces"]:
        piece["splines"] = [{"gaps": []} | spline for spline in piece["splines"]]
    return {"named_period": None} | term


def _effects_name(entry: Content) -> str:
    term = entry["term"]
    is_group = entry["kind"] == "group"
    key = ":".join(term["factor"]) if is_group else f"ar1_{term['unit'] or term['time']}"
    return "_".join(filter(None, ["effect", entry["parameter"], key.replace("/", "_")]))


def _list_terms(spec: Content) -> None:
    entries = list(_terms_of_formulas("", spec.pop("own_predictors")))
    for field in [name for name in spec if name.endswith("_predictor")]:
        if formula := spec.pop(field):
            entries += _terms_of_formulas(field.removesuffix("_predictor"), [formula])
    for other in spec.pop("other_terms", []):  # Only rates have those.
        parameter = other["parameter"].removeprefix("lam").removeprefix("_")
        entries.append(_entry(other["kind"], parameter, other["term"]))

    # These were lists by the name of a term's effects.
    joined = spec.pop("joined", [])
    ranks = spec.pop("ranks", {})
    bases = spec.pop("bases", {})
    for entry in entries:
        if entry["kind"] in ("group", "series"):
            name = _effects_name(entry)
            entry["term"] |= {"rank": ranks.get(name), "joins_shared": name in joined}
        if entry["kind"] == "group":
            entry["term"]["basis"] = bases.get(name)
        if entry["kind"] == "series":
            entry["term"].setdefault("calendar", None)
        if entry["kind"] == "smooth":
            entry["term"] = _smooth_in_pieces(entry["term"])
    spec["formula_terms"] = entries


def _fill_in_results(results: Content) -> None:
    """Give the fields that a fit lacks the values that it was reported with."""
    lacking = {
        "notes": [],
        "df": np.inf,
        "unmeasured": [[]] * len(results["labels"]),
        "fingerprint": {},
        "effects": None,
        "spreads": {},
        "dispersions": None,
        "ranges": None,
        "adds_rate_errors": results["spec"]["pool"],
        "empty_limits": None,
        "model_cov": None,
        "few_levels": [],
        "tests": {},
    }
    results |= lacking | results
    if effects := results["effects"]:
        effects.setdefault("rule", "Laplace's method")
        effects.setdefault("of_smoothness", [[]] * len(effects["mean"]))


def _name_earlier_defaults(call: Content, spec: Content) -> None:
    """A call lists only what differed from the defaults, and a regression's have changed."""
    given = call["given"]
    if given.get("formula") is None:
        return
    given.setdefault("family", "mpa")
    given.setdefault("robust", False)
    if given.get("shared") in (None, True):
        given["shared"] = "~ 1" if spec["shared"] else False


def upgraded(content: Content, number: int) -> Content:
    """Return the content of a saved fit or a posterior's specification, of format `number`."""
    is_fit = "results" in content
    spec = content["results"]["spec"] if is_fit else content["spec"]
    if number < 4:
        spec |= {"share": False, "pool": False, "history_shift": []} | spec
        if content.get("call"):
            _name_earlier_defaults(content["call"], spec)
    if "formula_terms" not in spec:
        _list_terms(spec)
    if is_fit:
        _fill_in_results(content["results"])
        return {"call": None} | content
    return {"counted_by": {}, "ranges": None} | content
