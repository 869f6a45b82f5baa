"""A user's data and arguments, read into a design and checked."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.top_coding import capped
from pymc_polyaeppli._core.laws.wrapping import top_code
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RATES, Parameter
from pymc_polyaeppli.data._counts import read_frequencies, read_recorded_counts, reject, show
from pymc_polyaeppli.data._frames import as_frame, to_pandas
from pymc_polyaeppli.data._rows import Rows, require_same_order
from pymc_polyaeppli.data._table import FrequencyTable, rows_to_fit
from pymc_polyaeppli.data.formula._calls import GroupTerm, SeriesTerm
from pymc_polyaeppli.data.formula._columns import get_column
from pymc_polyaeppli.data.formula._grouping import level_labels
from pymc_polyaeppli.data.formula._syntax import (
    has_dot,
    read_terms,
    split_formula,
    without_dot,
)
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._across_margins import check_pool
from pymc_polyaeppli.model._covariates import Covariates, read_amounts, read_exposure
from pymc_polyaeppli.model._default_share import with_checked_share
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import Options, with_terms
from pymc_polyaeppli.model._predictor import TERM_KINDS, Predictor
from pymc_polyaeppli.model._rank import aliases, require_each_margin, require_identified
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._term import Learner, RightSide, Term

type _Formulas = list[tuple[Sequence[str], str]]
"""The margins of each formula, and its right side."""


def _through_dot(text: str, right_sides: list[str]) -> tuple[list[RightSide], set[str]]:
    """Return the shared rate's own terms, and the names of the margins' terms that it joins."""
    text, written = without_dot(text, right_sides)
    terms, others = read_terms(text)
    joined = [
        x for x in others if isinstance(x, GroupTerm | SeriesTerm) and x.source not in written
    ]
    own = RightSide((), terms, [x for x in others if x not in joined])
    return [own], {f"effect_{x.key}".replace("/", "_") for x in joined}


def _learn_terms(
    frame: pd.DataFrame, spec: Specification, formulas: dict[Parameter, _Formulas], learn: Learner
) -> list[tuple[Term, Matrix]]:
    """Return every parameter's terms, each with its matrix in the frame."""
    found: list[tuple[Term, Matrix]] = []
    for parameter, theirs in formulas.items():
        if parameter == LAM_SHARED and has_dot(theirs[0][1]):
            sides, joined = _through_dot(theirs[0][1], [text for _, text in formulas[LAM]])
            found = [(x.joining_shared() if x.name in joined else x, m) for x, m in found]  # type: ignore[attr-defined]
        else:
            sides = [RightSide(tuple(margins), *read_terms(text)) for margins, text in theirs]
        for side, (_, text) in zip(sides, theirs, strict=True):
            if parameter not in RATES and side.groups:
                named = {table.TERMS: spec.option_of(parameter), table.RANDOM_IN_TERMS: repr(text)}
                table.require_compatible(named)
            if not side.terms:
                raise ValueError(f"The terms {text!r} need a fixed term, such as 1.")
        for kind in TERM_KINDS:
            found += kind.learn(parameter, sides, frame, learn)
    names = pd.Index([name for term, _ in found for name in term.dims])
    if names.has_duplicates:
        raise ValueError(
            f"Two terms would both have the variable {names[names.duplicated()][0]!r}, whose name "
            "comes from a column's. Rename that column."
        )
    return found


def _split_formulas(formula: Any) -> _Formulas:
    listed = formula if isinstance(formula, list | tuple) and formula else [formula]
    parts: _Formulas = [split_formula(text) for text in listed]
    names = pd.Index([name for responses, _ in parts for name in responses])
    if names.has_duplicates:
        raise ValueError(
            f"The margin {names[names.duplicated()][0]!r} is named twice on the left of a formula. "
            "Each margin needs a name of its own, and one set of terms."
        )
    return parts


def counts_of(frame: pd.DataFrame, margins: Sequence[str], role: str) -> Rows:
    """Return the margins' columns, with each row seen once."""
    columns = pd.concat([get_column(frame, name, role) for name in margins], axis=1)
    counts, _, upper = read_recorded_counts(columns)
    return Rows(counts, np.ones(len(counts), dtype=np.int64), tuple(margins), upper)


def as_recorded(spec: Specification, rows: Rows, x: Covariates | None, index: pd.Index) -> Rows:
    """Return rows as the likelihood takes them: capped, and MISSING where not at risk."""
    for name, theirs, ours in zip(spec.margins, rows.upper, spec.upper, strict=True):
        if theirs is not None and (ours is None or theirs < ours):
            raise ValueError(f"{name!r} has the open class {theirs}+ here, which the fit has not.")
    counts = capped(rows.counts, spec.upper) if any(spec.upper) else rows.counts
    at_risk = np.ones(spec.k, dtype=bool)
    if x is not None and x.at_risk is not None:
        at_risk = x.at_risk
        for i, name in enumerate(spec.margins):
            column, rule = pd.Series(counts[:, i], index), "A count needs exposure"
            advice = "Its exposure is 0, so it must be 0 or missing."
            reject((counts[:, i] > 0) & ~at_risk[:, i], column, rule, f"column {name!r}", advice)
        counts = np.where(at_risk, counts, MISSING)
    for recording in spec.recordings:
        if (ruled_out := recording.rules_out(counts, at_risk) & (rows.frequencies > 0)).any():
            raise ValueError(f"Row {show(index[ruled_out.argmax()])} {recording.refusal}")
    spec.family.check_size(counts if rows.frequencies.all() else counts[rows.frequencies > 0])
    return replace(rows, counts=counts, upper=spec.upper)


def _counted_frequencies(
    frame: pd.DataFrame, spec: Specification, rows: Rows, weights: Floats | None
) -> Ints:
    """Return the frequencies, with 0 for each row that adds nothing to the likelihood."""
    recorded = (rows.counts != MISSING) & (rows.frequencies > 0)[:, None]
    if weights is not None:
        recorded &= (weights > 0)[:, None]
    if (at_risk := read_exposure(frame, spec.exposure, spec.margins)[1]) is not None:
        recorded &= at_risk
    require_each_margin(recorded, spec.margins)
    return rows.frequencies * recorded.any(axis=1)


def _check_common(spec: Specification) -> None:
    if (common := spec.predictors[LAM.name].common) is None:
        return
    with_effects = {margin for term in spec.random_terms for margin in term.rate_labels}
    is_partly_random = len({margin in with_effects for margin in common.present}) > 1
    flags = {table.POOL: spec.pool, table.PARTLY_RANDOM: is_partly_random}
    table.require_compatible(table.present(flags), table.COMMON)


def _read_regression(frame: pd.DataFrame, options: Options) -> Design:
    own = _split_formulas(options.formula)
    spec = options.specify(tuple(name for responses, _ in own for name in responses))
    rows, name = counts_of(frame, spec.margins, "The formula"), options.frequencies
    column = None if name is None else get_column(frame, name, "frequencies")
    rows = replace(rows, frequencies=read_frequencies(column, len(frame), f"column {name!r}"))
    rows.require_recorded()
    weights = _read_weights(frame, options.weights, len(frame))
    counted = _counted_frequencies(frame, spec, rows, weights)
    learn = Learner(frame, counted, least_levels=1 if options.is_fold else 2)

    formulas = {LAM: own}
    for parameter, text in options.right_sides(spec).items():
        formulas[parameter] = [
            (spec.predictors.get(parameter.name, Predictor(parameter)).margins, text)
        ]
    learnt = _learn_terms(frame, spec, formulas, learn)
    spec = with_terms(spec, (term for term, _ in learnt))
    _check_common(spec)
    if clash := set(spec.margins) & {
        name for term in spec.terms if not term.has_levels for name in term.columns
    }:
        raise ValueError(f"{sorted(clash)} cannot be both a count to explain and a covariate.")
    x = spec.covariates(frame, matrices={term.name: matrix for term, matrix in learnt})
    used = [name for term in spec.terms for name in term.columns]
    exposures = spec.exposure.values() if isinstance(spec.exposure, dict) else [spec.exposure]
    columns = frame.loc[:, frame.columns.isin([*used, *exposures])]
    spec = _standardised(spec, x, learn.frequencies, options)
    return Design(spec, rows, frame.index, x, columns, weights)


def _read_table(data: Any, options: Options) -> Design:
    counts = data
    if extra := [x for x in (options.weights, options.panel) if isinstance(x, str)]:
        frame = as_frame(data, "A column's name")
        counts = frame.drop(columns=[x for x in extra if x in frame.columns])
    rows = rows_to_fit(counts, options.frequencies)
    index = data.index if isinstance(data, pd.DataFrame | pd.Series) else None
    spec = options.specify(rows.names)
    for parameter, text in options.right_sides(spec).items():
        terms, groups = read_terms(without_dot(text, ["1"])[0])
        if parameter != LAM_SHARED or any(terms) or groups:
            named = {table.TERMS: f"the terms in {spec.option_of(parameter)}"}
            table.require_compatible(named, table.NO_FORMULA)
    if options.exposure is not None:
        table.require_compatible({}, table.NO_FORMULA, table.EXPOSURE)
    index = pd.RangeIndex(len(rows.counts)) if index is None else index
    weights = _read_weights(data, options.weights, len(rows.counts))
    return Design(spec, rows, index, weights=weights, is_table=isinstance(data, FrequencyTable))


def _read_weights(data: Any, weights: Any, n_rows: int) -> Floats | None:
    if weights is None:
        return None
    if isinstance(data, FrequencyTable):
        table.require_compatible({}, table.WEIGHTS, table.MERGED_ROWS)
    if not isinstance(weights, str):
        require_same_order(data, weights)
        if np.shape(weights) != (n_rows,):
            raise ValueError(f"weights must name a column, or give each of {n_rows} rows a number.")
        data, weights = pd.DataFrame({"weights": weights}), "weights"
    return read_amounts(as_frame(data), weights, "weights")


def read_units(frame: pd.DataFrame, name: Any) -> pd.Categorical:
    """Return each row's unit, as text."""
    column = get_column(frame, name, "panel")
    rule, advice = "Each row needs its unit", "Give such a row an id of its own, or drop it."
    reject(column.isna().to_numpy(), column, rule, f"column {name!r}", advice)
    return level_labels(frame, (name,))


def with_units(design: Design, data: Any) -> Design:
    """Add the units of a panel, from the data that the design was read from."""
    if (name := design.spec.panel) is None:
        return design
    frame = as_frame(data, "panel=")
    units = read_units(frame, name)
    ids = pd.Index(frame[name].iloc[np.unique(units.codes, return_index=True)[1]], name=name)
    return replace(design, units=units, unit_ids=ids)


def _require_same_within_units(design: Design, values: np.ndarray, what: str) -> None:
    assert design.units is not None
    codes = design.units.codes
    first = values[np.unique(codes, return_index=True)[1]]
    if (differs := values != first[codes]).any():
        at = differs.argmax()
        raise ValueError(
            f"In a panel, {what} count whole units, so they must be the same in all of a unit's "
            f"rows. Unit {design.units[at]!r} has {first[codes[at]]:g} and {values[at]:g}."
        )


def _standardised(
    spec: Specification, x: Covariates | None, frequencies: Ints, options: Options
) -> Specification:
    """A term whose variances the user fixes, or gives priors, is not standardised."""
    keys = [
        key
        for given in (options.fixed, options.priors)
        if isinstance(given, Mapping)
        for key in given
    ]
    for term in spec.random_terms:
        if any(f"{key}[".startswith(f"{y.name}[") for y in term.variables() for key in keys):
            spec = spec.with_term(term.in_own_units())
        else:
            spec = spec.with_term(term.standardised(x, frequencies))
    return spec


def read_design(data: Any, options: Options) -> Design:
    """Check the arguments that `fit`, `select` and `build_model` share."""
    data = to_pandas(data)
    if isinstance(options.formula, str) and options.formula.isidentifier():
        raise ValueError(
            f"The second argument is a formula. Did you mean family={options.formula!r}?"
        )
    asks_for_share = options.asks_for_share
    options = options.with_defaults()
    if options.formula is None:
        design = _read_table(data, options)
    else:
        design = _read_regression(data := as_frame(data), options)
    spec = design.spec
    if any(design.rows.upper):  # The data have open classes of their own, such as "8+".
        spec = replace(spec, law=top_code(spec.law, design.rows.upper, spec.k))
    if options.fixed is not None:
        spec = replace(spec, fixed=Layout(spec).read_fixed(options.fixed))
    if spec.pool:
        check_pool(Layout(spec))
    rows = as_recorded(spec, design.rows, design.covariates, design.index)
    weights = design.weights
    given = {"frequencies": options.frequencies, "weights": options.weights}
    columns = {role: name for role, name in given.items() if isinstance(name, str)}
    design = replace(design, spec=spec, rows=rows, counted_by=columns)
    design = replace(design, source=data.copy(False) if isinstance(data, pd.DataFrame) else data)
    design = with_checked_share(design, asks_for_share)
    spec = design.spec
    design = with_units(design, data)
    if design.units is not None:
        _require_same_within_units(design, rows.frequencies, "frequencies")
        if weights is not None:
            _require_same_within_units(design, weights, "weights")
    if options.is_fold:
        labels = set(Layout(spec).labels)
        held = {alias.label: 0.0 for alias in aliases(design) if alias.label in labels}
        return replace(design, spec=replace(spec, fixed=held | spec.fixed))
    if options.formula is not None or weights is not None:
        require_identified(design)
    return design


def read_rows_like(
    spec: Specification, data: Any, role: str, unseen: Sequence[Levelled] = ()
) -> Design:
    """Read further rows, with their counts, for a model that has been fitted."""
    if isinstance(data, FrequencyTable):
        raise ValueError(f"{role} takes rows. Use the table's to_rows().")
    frame = to_pandas(data)
    if not isinstance(frame, pd.DataFrame) and not spec.has_formula and spec.panel is None:
        counts = read_recorded_counts(frame)[0]
        if counts.shape[1] != spec.k:
            raise ValueError(f"{role} must have a column for each of {list(spec.margins)}.")
        frame = pd.DataFrame(np.where(counts == MISSING, np.nan, counts), columns=spec.margins)
    frame = as_frame(frame, role)
    x = spec.covariates(frame, unseen=unseen)
    rows = as_recorded(spec, counts_of(frame, spec.margins, role), x, frame.index)
    return Design(spec, rows, frame.index, x, frame, source=frame)


def with_counted_rows(design: Design, counted_by: dict[str, str]) -> Design:
    """Give further rows the frequencies and weights in the columns that a fit used, if present."""
    assert design.frame is not None
    frame, rows, weights = design.frame, design.rows, None
    if (name := counted_by.get("frequencies")) is not None and name in frame.columns:
        column = get_column(frame, name, "frequencies")
        rows = replace(rows, frequencies=read_frequencies(column, len(frame), f"column {name!r}"))
    if (name := counted_by.get("weights")) is not None and name in frame.columns:
        weights = read_amounts(frame, name, "weights")
    return replace(design, rows=rows, weights=weights)
