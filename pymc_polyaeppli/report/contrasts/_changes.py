"""What a user asks to compare: columns, their values, and which pairs of those."""

from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.messages import listed
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.data.formula._columns import levels_of, plain
from pymc_polyaeppli.data.formula._matching import positions_among
from pymc_polyaeppli.model._ranges import Ranges
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._tables import as_list


class Comparison(NamedTuple):
    label: str
    low: int
    high: int
    """With `low`: places among the values of a `Change`."""


class Change(NamedTuple):
    """The values that one column is given, as `Averages` takes them, and the pairs to compare."""

    column: str
    values: list[Any]
    comparisons: list[Comparison]


def shown(value: Any) -> str:
    """Return a value as a label has it. A level is written as it is, and a number briefly."""
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def is_indicator(ranges: Ranges, name: str) -> bool:
    """Whether a number was 0 or 1 in the training rows, whatever it is in others."""
    return set(ranges["grids"][name]) == {0, 1}


def raised(name: str, step: Any, frame: pd.DataFrame) -> Floats:
    return to_numbers(frame[name], "Covariates", name) + step


def between_values(column: str, values: list[Any], pairs: bool = False) -> Change:
    """Compare each value with the first or, with `pairs`, with each one before it."""
    comparisons = [
        Comparison(f"{column}: {shown(values[high])} vs {shown(values[low])}", low, high)
        for low, high in combinations(range(len(values)), 2)
        if pairs or low == 0
    ]
    return Change(column, values, comparisons)


def by_a_step(column: str, step: float) -> Change:
    values = [partial(raised, column, amount) for amount in (0.0, step)]
    return Change(column, values, [Comparison(f"{column}: {step:+.12g}", 0, 1)])


def _columns_of_means(spec: Specification) -> list[str]:
    terms = (*spec.covariate_terms, *spec.levelled_terms)
    return sorted({name for term in terms for name in term.columns})


def _require_among(name: Any, choices: list[str], role: str) -> None:
    if not isinstance(name, str) or name not in choices:
        raise ValueError(
            f"{role} names {name!r}, which no term of the means uses. The choices are {choices}."
        )


def _with_reference_first(spec: Specification, name: str, levels: list[Any]) -> list[Any]:
    """Return a factor's levels in the order, and with the reference, that its formula gives."""
    every = (terms for term in spec.mean_terms for terms in term.covariates)
    for factor in (factor for terms in every for factor in terms.factors):
        if factor.is_level_of(name):
            assert factor.levels is not None
            ordered = list(factor.levels)
            return [ordered.pop(factor.omitted), *ordered]
    return levels


def _numbers(values: list[Any], name: str, role: str) -> list[float]:
    if not all(isinstance(plain(x), int | float) and np.isfinite(plain(x)) for x in values):
        raise ValueError(f"{name!r} is a number, so {role} must give it numbers; got {values}.")
    return [float(x) for x in values]


def _read_values(spec: Specification, name: str, given: Any, role: str) -> list[Any]:
    """Return some values of a column, as the fit knows them."""
    values = list(given) if pd.api.types.is_list_like(given) else [given]
    if name not in spec.covariate_levels and name in _columns_of_means(spec):
        found = values  # They name the levels of a random term, which checks them.
    elif (levels := spec.covariate_levels.get(name)) is None:
        found = _numbers(values, name, role)
    else:
        positions = positions_among(map(plain, values), levels)
        if (positions < 0).any():
            raise ValueError(
                f"{role} gives {name!r} the value {values[positions.argmin()]!r}. Its levels are "
                f"{listed(list(map(repr, levels)))}."
            )
        found = [levels[i] for i in positions]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"{role} must give {name!r} some values, each once; got {values}.")
    return found


def read_at(spec: Specification, at: Any) -> dict[str, list[Any]]:
    """Return the values at which each of some columns is held in turn."""
    if not isinstance(at, Mapping | None):
        raise ValueError(f"at must map columns to values, such as {{'age': [30, 60]}}; got {at!r}.")
    exposures = (
        spec.exposure.values() if isinstance(spec.exposure, dict) else as_list(spec.exposure)
    )
    for name in at or {}:
        _require_among(name, sorted({*_columns_of_means(spec), *exposures}), "at")
    return {name: _read_values(spec, name, given, "at") for name, given in (at or {}).items()}


def read_columns(spec: Specification, columns: Any) -> dict[str, Any]:
    """Return what is asked of each column: None for the usual, a step, or a list of values."""
    given = (
        list(columns.items())
        if isinstance(columns, Mapping)
        else [(x, None) for x in as_list(columns)]
    )
    if not given:
        raise ValueError(f"contrasts needs a column. The choices are {_columns_of_means(spec)}.")
    found: dict[str, Any] = {}
    for name, asked in given:
        _require_among(name, _columns_of_means(spec), "contrasts")
        is_number = spec.covariate_levels.get(name, ()) is None
        if asked is None:
            found[name] = None
        elif is_number and not pd.api.types.is_list_like(asked):
            found[name] = _numbers([asked], name, "contrasts")[0]
        else:
            found[name] = _read_values(spec, name, asked, "contrasts")
            if len(found[name]) < 2:
                raise ValueError(
                    f"contrasts needs two or more values of {name!r}, the first of which is the "
                    f"reference; got {asked!r}."
                )
    return found


def change_of(
    spec: Specification, ranges: Ranges, frame: pd.DataFrame, name: str, asked: Any, pairs: bool
) -> Change:
    """`asked` is as `read_columns` returns it."""
    if isinstance(asked, list):
        return between_values(name, asked, pairs)
    if asked is not None:
        return by_a_step(name, asked)
    if name not in spec.covariate_levels:
        if len(seen := levels_of(frame[name])) < 2:
            raise ValueError(
                f"These rows have one level of {name!r}. Write {{{name!r}: (one, another)}}."
            )
        return between_values(name, seen, pairs)
    if (levels := spec.covariate_levels[name]) is not None:
        return between_values(name, _with_reference_first(spec, name, levels), pairs)
    return between_values(name, [0.0, 1.0]) if is_indicator(ranges, name) else by_a_step(name, 1.0)
