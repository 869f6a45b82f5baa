"""Warnings about text columns that were probably meant otherwise. C() takes a column as it is."""

import re
import unicodedata
from collections.abc import Iterable

import pandas as pd

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data._counts import show

_PLAIN_NUMBER = r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*"
_WRITTEN_NUMBER = r"['\s]*[-+−(]?[$€£¥]?\s*[-−]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?\s*[%€£$]?[-)]?\s*"
"""A number as people and spreadsheets write it, such as $1,200, 3,5 or 12%."""

MOST_CODES = 20  # A text column with more whole numbers than this is more likely an amount.


def warn_of_numbers_as_text(column: pd.Series) -> None:
    """One stray cell makes pandas read a whole column as text, with a level for each value."""
    values = pd.Series(column.unique()).astype(str)
    is_number = values.str.fullmatch(_WRITTEN_NUMBER)
    are_codes = values.str.fullmatch(r"\d+").all() and len(values) <= MOST_CODES
    if are_codes or is_number.mean() < 0.5:
        return
    strays = values[~is_number] if not is_number.all() else values
    stray = next((x for x in strays if not re.fullmatch(_PLAIN_NUMBER, x)), strays.iloc[0])
    row = column.index[(column.astype(str) == stray).argmax()]
    warn(
        f"Column {column.name!r} looks numeric, but has the text {stray!r} in row {show(row)}, so "
        f"it is fitted as a factor with {len(values):,} levels. Convert it to numbers; or, if a "
        f"factor is meant, write C({column.name})."
    )


def _as_read(level: str) -> str:
    """Return a level without what a reader overlooks: case, spacing, encoding and a full stop."""
    text = unicodedata.normalize("NFKC", level).casefold()
    return "".join(x for x in text if x.isprintable() and x != " ").removesuffix(".")


def warn_of_lookalikes(name: str, levels: Iterable[object]) -> None:
    """Name the levels that read the same."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            spellings.setdefault(_as_read(level), []).append(level)
    if alike := [found for found in spellings.values() if len(found) > 1]:
        more = f", and {len(alike) - 1:,} more such sets" if len(alike) > 1 else ""
        warn(
            f"{name!r} has the levels {alike[0]}{more}. They differ only in case or spacing, or "
            "in a mark that is easy to miss, and are kept apart. If they are one level, tidy the "
            "column, as with .str.strip()."
        )
