"""Data frames of any library, as the pandas frames that the rest of the package reads."""

from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd


def is_frame(data: Any) -> bool:
    return hasattr(type(data), "collect") or hasattr(data, "columns")


def _column(series: nw.Series[Any]) -> Any:
    """Return a column with its gaps, and with its categories in their order.

    Polars's own conversion to pandas needs PyArrow, which Polars itself does not.
    """
    dtype = series.dtype
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        return series.to_native().to_pandas().array  # narwhals would turn its levels into text.
    if isinstance(dtype, nw.Enum):
        return pd.Categorical(series.to_list(), dtype.categories, ordered=True)
    if dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:  # NumPy's times are in UTC.
        return pd.DatetimeIndex(series.to_numpy(), tz="UTC").tz_convert(dtype.time_zone).array
    if dtype.is_temporal() or (dtype.is_numeric() and dtype not in (nw.Int128, nw.UInt128)):
        return series.to_numpy()
    return pd.Series(series.to_list()).array


def _with_plain_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas does not count a column of Arrow's dictionary type as categorical."""
    for position, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("dictionary"):
            frame, values = frame.copy(deep=False), frame.iloc[:, position].array
            frame.isetitem(position, values.__arrow_array__().to_pandas().array)
    return frame


def to_pandas(data: Any) -> Any:
    """Return a frame as a pandas one, and anything else as it is."""
    if isinstance(data, pd.DataFrame):
        return _with_plain_categories(data)
    if not is_frame(data):
        return data
    if hasattr(data, "compute"):
        raise ValueError(
            "A Dask frame is not read whole. Count its rows with value_counts().compute(), and "
            "give the result to FrequencyTable.from_rows with frequencies=."
        )
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise ValueError(f"A {type(data).__name__} holds no rows yet. Collect it first.")
    if not isinstance(frame, nw.DataFrame):
        if not hasattr(data, "__arrow_c_stream__"):
            return pd.DataFrame({name: np.asarray(data[name]) for name in data.columns})
        frame = nw.from_arrow(data, backend="pyarrow")
    return pd.DataFrame({series.name: _column(series) for series in frame.iter_columns()})


def as_frame(data: Any, needed_by: str = "A formula") -> pd.DataFrame:
    """Return a frame that has rows, with its columns named by text, as formulas name them."""
    frame = to_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(f"{needed_by} needs a data frame; got {type(data).__name__}.")
    if not len(frame):
        raise ValueError("The frame has no rows.")
    return frame if frame.columns.inferred_type == "string" else frame.rename(columns=str)
