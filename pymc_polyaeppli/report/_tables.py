"""The lines of a report: groups of rows, and an index that keeps its order."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.model._design import Design


class RowGroups(NamedTuple):
    names: list[str]
    """The columns that make the groups."""
    keys: list[tuple[Any, ...]]
    """Each group's values of those columns."""
    rows: list[Ints]


def as_list(given: Any) -> list[Any]:
    """Return an argument that is None, one name or several as a list."""
    return list(given) if isinstance(given, list | tuple) else [given] * (given is not None)


def row_groups(rows: Design, by: Any) -> RowGroups:
    """Split rows by the columns that a user named. With none, they are one group."""
    if not (names := as_list(by)):
        return RowGroups([], [()], [np.arange(len(rows.index))])
    if rows.data is None:
        raise ValueError("by= names a column, so it needs the rows as a data frame.")
    columns = [complete_column(rows.data, name, "by") for name in names]
    codes, keys = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    parts = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    return RowGroups(names, list(keys), parts)


def index_in_order(keys: Sequence[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Codes in order of appearance keep an index sorted, so that .loc takes part of a key."""
    columns = (pd.Series(column, dtype=object) for column in zip(*keys, strict=True))
    codes, levels = zip(*(column.factorize() for column in columns), strict=True)
    return pd.MultiIndex([level.infer_objects() for level in levels], codes, names=names)
