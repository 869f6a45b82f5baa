"""Checks that turn a user's counts and frequencies into clean integer arrays."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.law import Limits
from pymc_polyaeppli._core.limits import MAX_COUNT, MISSING
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data._frames import to_pandas
from pymc_polyaeppli.data._labels import exact_count, open_count, refuse_band, upper_limit

MAX_FREQUENCY = 2**53  # Floats hold every whole number up to here.


def show(value: Any) -> str:
    return repr(value.item() if isinstance(value, np.generic) else value)


def to_numbers(column: pd.Series, what: str, where: str) -> Floats:
    """Return a column as floats, with NaN where it is missing. Text is never read as a number."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy().astype(float)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if not pd.api.types.is_numeric_dtype(column) or pd.api.types.is_complex_dtype(column):
        recorded = column.dropna()
        wrong = [
            (at, x) for at, x in recorded.items() if not isinstance(x, Real | Decimal | np.bool)
        ]
        if wrong:
            # One stray word makes pandas read a whole column as text; point at that word.
            words = (pair for pair in wrong if not str(pair[1]).strip().isdigit())
            row, value = next(words, wrong[0])
            raise ValueError(
                f"{what} must be numbers; {where} has {show(value)} in row {show(row)}. "
                "Convert the column, for example with pd.to_numeric."
            )
        column = column.astype(object).where(column.notna(), np.nan)
    return column.to_numpy(dtype=float, na_value=np.nan)


def reject(bad: np.ndarray, column: pd.Series, rule: str, where: str, advice: str) -> None:
    """Raise an error that names the first row of `column` where `bad` holds, if there is one."""
    if bad.any():
        at = int(bad.argmax())
        found = f"{where} has {show(column.iloc[at])} in row {show(column.index[at])}"
        in_all = f" There are {bad.sum():,} such rows." if bad.sum() > 1 else ""
        raise ValueError(f"{rule}; {found}.{in_all} {advice}")


def to_whole(column: pd.Series, what: str, where: str, limit: int) -> Ints:
    """Return a column as integers from 0 to `limit`, with MISSING where it is missing."""
    values = to_numbers(column, what, where)
    for bad, rule, advice in (
        (np.isinf(values), "be finite", "Use NaN for a value that was not recorded."),
        (values < 0, "not be negative", "If that is a code for missing, replace it with NaN."),
        (np.floor(values) < values, "be whole numbers", "Was it scaled or averaged?"),
        (values > limit, f"not pass the limit of {limit:,}", "Is it an amount or an identifier?"),
    ):
        reject(bad, column, f"{what} must {rule}", where, advice)
    missing = np.isnan(values)
    return np.where(missing, MISSING, np.where(missing, 0, values).astype(np.int64))


def to_array(data: Any) -> np.ndarray:
    """Return a list or a masked array as a plain one, keeping text apart from numbers."""
    if np.ma.isMaskedArray(data):
        return np.where(np.ma.getmaskarray(data), np.nan, data.data.astype(object))
    try:
        array = np.asarray(data)
    except ValueError:
        raise ValueError("Every row must have the same number of margins.") from None
    return np.asarray(data, dtype=object) if array.dtype.kind in "US" else array


def default_names(k: int) -> tuple[str, ...]:
    return tuple(f"y{i}" for i in range(k))


def check_names(names: Sequence[Any]) -> tuple[str, ...]:
    labels = tuple(map(str, names))
    if len(set(labels)) < len(labels):
        raise ValueError(f"Each margin needs a name of its own; got {list(labels)}.")
    return labels


def _is_unnamed(label: Any) -> bool:
    return str(label).startswith("Unnamed: ")


def drop_blank_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop what pandas makes of a spacer, or of a trailing separator: no heading and no values."""
    unnamed = np.array([_is_unnamed(label) for label in frame.columns], dtype=bool)
    return frame.loc[:, ~(unnamed & frame.isna().all().to_numpy())] if unnamed.any() else frame


def _without_open_class(column: pd.Series, where: str) -> tuple[pd.Series, int | None]:
    """If a column has labels such as "8+", return it as numbers, and that class's least count."""
    if pd.api.types.is_numeric_dtype(column):
        return column, None
    texts = {x: open_count(x) for x in column.astype(object) if isinstance(x, str)}
    for text in texts:
        refuse_band(text, f"In {where}, the value")
    if all(count is None for count in texts.values()):
        return column, None
    numbers = {x: exact_count(x) if count is None else count for x, count in texts.items()}
    read = column.astype(object).map(lambda x: x if numbers.get(x) is None else numbers[x])
    is_open = np.array([texts.get(x) is not None for x in column])
    counts = to_whole(read, "Counts", where, MAX_COUNT)
    return read, upper_limit(counts, is_open, f"The counts of {where}")


def require_header(frame: pd.DataFrame) -> None:
    """Catch a file that was read with the wrong separator, or whose first row became its header."""
    names = [str(name) for name in frame.columns]
    separator = re.search(r"[;\t|]", names[0]) if len(names) == 1 else None
    if separator and not pd.api.types.is_numeric_dtype(frame.iloc[:, 0]):
        raise ValueError(
            f"The frame has one column, {names[0]!r}, which seems to hold several. "
            f"Read the file with sep={separator[0]!r}."
        )
    numeric = r"-?[0-9]+(\.[0-9]+)*|Unnamed: [0-9]+"
    as_text = all(isinstance(x, str) and re.fullmatch(numeric, x) for x in frame.columns)
    # Saving a frame with no names writes 0, 1, ..., and years are common names of columns.
    named = names == [str(i) for i in range(len(names))] and len(names) > 1
    if as_text and not named and not all(re.fullmatch("(19|20)[0-9]{2}", x) for x in names):
        warn(
            f"The columns are named {names}, which look like data. If the file has no header, its "
            "first row was taken for one: read it with header=None."
        )


def read_counts(rows: Any) -> tuple[Ints, tuple[str, ...]]:
    """Return a matrix of exact counts, one row for each observation, and the margins' names."""
    counts, names, upper = read_recorded_counts(rows)
    if any(upper):
        raise ValueError(
            "These counts have an open class, such as '8+'. Read them with "
            "FrequencyTable.from_rows, and give that table to pa.TopCoded."
        )
    return counts, names


def read_recorded_counts(rows: Any) -> tuple[Ints, tuple[str, ...], Limits]:
    """As `read_counts`, but also read an open class, and return each margin's limit."""
    frame = to_pandas(rows)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(default_names(1)[0] if frame.name is None else frame.name)
    elif not isinstance(frame, pd.DataFrame):
        array = to_array(rows)
        if array.ndim not in (1, 2):
            raise ValueError(
                "Counts must have a row for each observation and a column for each margin; "
                f"got {type(rows).__name__} of shape {array.shape}."
            )
        frame = pd.DataFrame(array)
        frame.columns = default_names(frame.shape[1])
    frame = drop_blank_columns(frame)
    if frame.shape[1]:
        require_header(frame)
    if unnamed := [name for name in frame.columns if _is_unnamed(name)]:
        raise ValueError(
            f"Column {unnamed[0]!r} had no heading in its file. If it is a saved index, read the "
            "file with index_col=0; if it holds counts, give it a name."
        )
    if frame.shape[1] == 0:
        raise ValueError("The counts have no columns. Give one for each margin.")
    names = check_names(frame.columns)
    counts = np.empty(frame.shape, dtype=np.int64, order="F")  # Work on it goes by column.
    upper = []
    for i, (_, column) in enumerate(frame.items()):
        numbers, limit = _without_open_class(column, where := f"column {names[i]!r}")
        counts[:, i] = to_whole(numbers, "Counts", where, MAX_COUNT)
        upper.append(limit)
    return counts, names, tuple(upper)


def read_frequencies(frequencies: Any, n_rows: int, where: str = "frequencies") -> Ints:
    """Return how often each row was seen; once, if `frequencies` is None."""
    if frequencies is None:
        return np.ones(n_rows, dtype=np.int64)
    column = frequencies if isinstance(frequencies, pd.Series) else to_array(frequencies)
    if column.shape != (n_rows,):
        raise ValueError(
            f"{where} must hold one number for each of the {n_rows} rows; got shape {column.shape}."
        )
    column = pd.Series(column)
    values = to_whole(column, "Frequencies", where, MAX_FREQUENCY)
    advice = "Use 0 for a row that was not seen."
    reject(values == MISSING, column, "Frequencies must not be missing", where, advice)
    return values


def with_nan(counts: Ints) -> np.ndarray:
    """Return counts as users see them: floats with NaN if any is missing, else integers."""
    missing = counts == MISSING
    return np.where(missing, np.nan, counts) if missing.any() else counts
