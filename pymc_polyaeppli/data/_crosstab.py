"""Reading a two-way table of frequencies by its labels."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.limits import MAX_COUNT, MISSING
from pymc_polyaeppli.data._counts import (
    MAX_FREQUENCY,
    check_names,
    default_names,
    drop_blank_columns,
    show,
    to_array,
    to_whole,
)
from pymc_polyaeppli.data._frames import to_pandas
from pymc_polyaeppli.data._labels import exact_count, open_count, refuse_band, upper_limit
from pymc_polyaeppli.data._rows import Rows

TOTAL = -1  # The code for a row or column of sums.
_FIRST_COUNTS = 100  # Columns that start higher are taken for years or codes, not for counts.
_TOTAL_LABELS = {"total", "all", "grand total"}
_READ_ADVICE = (
    "From a file, read the row labels with index_col=0, and check sep=, skiprows= and the header."
)


def _read_label(label: Any, axis: str) -> int:
    """Return the count that a label stands for, TOTAL, or MISSING."""
    text = str(label).strip().lower()
    if text in _TOTAL_LABELS:
        return TOTAL
    if text in ("nan", "<na>", "none"):
        return MISSING
    if isinstance(label, bool | np.bool):
        return int(label)
    refuse_band(label, f"The {axis} label")
    count = exact_count(label) if open_count(label) is None else open_count(label)
    if count is None:
        advice = _READ_ADVICE if axis == "column" else "An open class is written as '8+'."
        raise ValueError(f"The {axis} label {show(label)} is not a count. {advice}")
    if count > MAX_COUNT:
        raise ValueError(f"The {axis} label {show(label)} is past the limit of {MAX_COUNT:,}.")
    return count


def _read_labels(labels: pd.Index, axis: str) -> tuple[Ints, int | None]:
    """Return what each label stands for, and the least count of any open class."""
    if labels.nlevels > 1:
        raise ValueError(
            f"The {axis} labels have {labels.nlevels} levels. For more than two margins, list the "
            "cells and use FrequencyTable.from_rows with frequencies=."
        )
    codes = np.array([_read_label(label, axis) for label in labels], dtype=np.int64)
    is_open = np.array([open_count(label) is not None for label in labels], dtype=bool)
    limit = upper_limit(codes, is_open, f"The {axis} labels")
    if (repeated := pd.Index(codes).duplicated()).any():
        raise ValueError(f"The {axis} label {show(labels[repeated][0])} stands for two {axis}s.")
    return codes, limit


def _drop_totals(values: Ints, codes: Ints, across: pd.Index, axis: str) -> Ints:
    """Drop the row of sums from `values`, after checking each entry that it fills in."""
    body = values[codes != TOTAL]
    sums = np.maximum(body, 0).sum(axis=0)
    for stated in values[codes == TOTAL]:
        if (wrong := (stated != sums) & (stated != MISSING)).any():
            at = int(wrong.argmax())
            raise ValueError(
                f"The total of {axis} {show(across[at])} is given as {stated[at]}, but its cells "
                f"add up to {sums[at]}. Mend the table, or leave the totals out."
            )
    return body


def _read_frame(frame: pd.DataFrame) -> Rows:
    no_label = frame.index.to_frame().isna().all(axis=1).to_numpy()
    frame = drop_blank_columns(frame.loc[~(frame.isna().all(axis=1).to_numpy() & no_label)])
    if frame.shape[1] == 0:
        raise ValueError(f"The crosstab has no columns. {_READ_ADVICE}")
    columns, column_limit = _read_labels(frame.columns, "column")
    rows, row_limit = _read_labels(frame.index, "row")
    values = np.empty(frame.shape, dtype=np.int64)
    for i, label in enumerate(frame.columns):
        where = f"column {show(label)}"
        values[:, i] = to_whole(frame.iloc[:, i], "Frequencies", where, MAX_FREQUENCY)
    if TOTAL in rows and TOTAL in columns:  # The corner is checked against the cells themselves.
        body = np.maximum(values[np.ix_(rows != TOTAL, columns != TOTAL)], 0)
        corner = values[rows == TOTAL][0, columns == TOTAL][0]
        if corner not in (MISSING, body.sum()):
            raise ValueError(
                f"The grand total is given as {corner}; the cells add up to {body.sum()}."
            )
        values[np.ix_(rows == TOTAL, columns == TOTAL)] = MISSING
    values = _drop_totals(values, rows, frame.columns, "column")
    values = _drop_totals(values.T, columns, frame.index[rows != TOTAL], "row").T
    gap, seen = rows[rows != TOTAL] == MISSING, np.maximum(values, 0)
    if gap.any() and len(gap) > 2 and (seen[gap] == seen[~gap].sum(axis=0)).all():
        raise ValueError("The row with no label holds the sums of the others. Label it Total.")
    grid = np.meshgrid(rows[rows != TOTAL], columns[columns != TOTAL], indexing="ij")
    given = (frame.index.name, frame.columns.name)
    names = [
        name if name is not None else y for name, y in zip(given, default_names(2), strict=True)
    ]
    cells = np.stack(grid, axis=-1).reshape(-1, 2)
    return Rows(cells, seen.ravel(), check_names(names), (row_limit, column_limit))


def looks_like_crosstab(data: Any) -> bool:
    """Whether a frame's columns are labelled by counts, and not merely numbered by pandas."""
    if not isinstance(data, pd.DataFrame) or data.shape[1] < 2:
        return False
    labels = data.columns[:2]
    numbered = data.index.name is None and not any(isinstance(x, str) for x in labels)
    numbered |= isinstance(data.columns, pd.RangeIndex) and data.columns.name is None
    counts = [open_count(x) or (int(x) if str(x).isdigit() else _FIRST_COUNTS) for x in labels]
    return not numbered and max(counts) < _FIRST_COUNTS


def read_crosstab(crosstab: Any) -> Rows:
    """Return the cells of a labelled table or an array indexed by count."""
    table = to_pandas(crosstab)
    if isinstance(table, pd.DataFrame):
        if table is not crosstab:  # With no index, the first column holds the labels.
            table = table.set_index(table.columns[0])
        return _read_frame(table)
    if isinstance(table, pd.Series):
        raise ValueError(
            "A crosstab has two axes. For the output of value_counts, use "
            "FrequencyTable.from_rows(series.index.to_frame(), frequencies=series)."
        )
    array = to_array(crosstab)
    if array.ndim == 0:
        raise ValueError(f"A crosstab must be a data frame or an array; got {crosstab!r}.")
    cells = np.indices(array.shape).reshape(array.ndim, -1).T
    column = pd.Series(array.ravel(), index=pd.MultiIndex.from_arrays(cells.T.tolist()))
    values = to_whole(column, "Frequencies", "the array", MAX_FREQUENCY)
    return Rows(cells, np.maximum(values, 0), default_names(array.ndim), (None,) * array.ndim)
