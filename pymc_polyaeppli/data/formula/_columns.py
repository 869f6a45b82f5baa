"""A frame's columns as a formula sees them: numbers, or categories with known levels."""

import datetime
import difflib
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.messages import MOST_LISTED
from pymc_polyaeppli.data._counts import reject, require_header
from pymc_polyaeppli.data.formula._matching import positions_among

TITLE_ROWS = 10  # So many rows are searched for a header that was read as data.
NEVER_DROPPED = "No row is dropped for you: fill in or drop such rows yourself."

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def _why_absent(frame: pd.DataFrame, name: str, role: str) -> str:
    """Return the likely reason why a frame lacks a column, with its remedy."""
    labels = list(map(str, frame.columns))
    if name in (label.strip() for label in labels):
        return " Its heading is padded. Write frame.columns = frame.columns.str.strip()."
    first_rows = frame.head(TITLE_ROWS).reset_index(allow_duplicates=True).to_numpy().ravel()
    if name in (str(cell).strip() for cell in first_rows):
        return " A row holds that name, so the file has a title above its header. Use skiprows=."
    if role == "The formula" and any(name in x and not x.isidentifier() for x in labels):
        return " In a formula, put backquotes round a name with spaces or symbols."
    return ""


def get_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if not isinstance(name, str):
        advice = f" Write it as text: '{name}'." if isinstance(name, Real) else ""
        raise ValueError(f"{role} must be the name of a column; got {type(name).__name__}.{advice}")
    if name not in frame.columns:
        if frame.shape[1] == 1:
            require_header(frame)
        listed = difflib.get_close_matches(name, list(map(str, frame.columns)), MOST_LISTED, 0.0)
        more = frame.shape[1] - len(listed)
        columns = f"{listed} and {more} more" if more else list(frame.columns)
        raise ValueError(
            f"{role} names {name!r}, which is not among the columns {columns}."
            + _why_absent(frame, name, role)
        )
    if not isinstance(column := frame[name], pd.Series):
        raise ValueError(f"The frame has more than one column named {name!r}.")
    return column


def complete_column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    column = get_column(frame, name, role)
    rule = "Only counts may be missing"
    reject(column.isna().to_numpy(), column, rule, f"column {name!r}", NEVER_DROPPED)
    return column


def kind_of(column: pd.Series) -> str:
    """Return "number", "time" or "category"."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category"
    if pd.api.types.is_numeric_dtype(column):
        return "number"
    try:
        values = column.unique()
    except (TypeError, NotImplementedError):
        raise ValueError(
            f"Column {column.name!r} holds lists or records. Give each of their parts a column."
        ) from None
    if any(isinstance(x, _TIMES) for x in values):
        return "time"
    return "number" if all(isinstance(x, Real | Decimal | np.bool) for x in values) else "category"


def plain(level: Any) -> str | int | float | bool:
    """Return a level as a value that JSON holds. An interval or a date becomes its text."""
    level = level.item() if isinstance(level, np.number | np.bool | np.str_) else level
    if isinstance(level, Decimal):
        return float(level)
    return level if type(level) in (str, int, float, bool) else str(level)


def levels_of(values: Any) -> list[Any]:
    """Return the levels that occur: in a categorical's own order, or else sorted."""
    categories = pd.Categorical(values).remove_unused_categories().categories
    return list(dict.fromkeys(map(plain, categories)))


def level_codes(column: pd.Series, levels: Sequence[Any], where: str) -> Ints:
    """Return each row's position among the levels, and refuse any other value."""
    rows, seen = pd.factorize(column, use_na_sentinel=False)
    positions = positions_among(map(plain, seen), levels)
    codes = positions[rows]
    rule = "A fixed effect has no coefficient for a level that the fit did not see"
    unseen = [plain(x) for x in seen[positions < 0]]
    reject(codes < 0, column, rule, where, f"The new levels are {unseen}. It saw {list(levels)}.")
    return codes
