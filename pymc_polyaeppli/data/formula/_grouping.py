"""The grouping factor of a term such as ``(1 + x | g)``, and the labels of its levels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.data.formula._matching import lookalikes, positions_among
from pymc_polyaeppli.data.formula._suspects import warn_of_lookalikes
from pymc_polyaeppli.data.formula._terms import Terms


def _warn_of_rounded_ids(column: pd.Series) -> None:
    if str(column.dtype).lower() == "float32" and column.abs().max() > 2**24:
        warn(
            f"{column.name!r} holds 32-bit floats, which round ids past {2**24:,}, so some units "
            "may be merged or mistaken for others. Read that column as integers or as text."
        )


def level_labels(frame: pd.DataFrame, factor: Sequence[str]) -> pd.Categorical:
    """Return each row's level as text. 7 and 7.0 are one level, whichever a frame holds."""
    columns = [complete_column(frame, name, "The formula") for name in factor]
    for column in columns:
        _warn_of_rounded_ids(column)
    columns = [column.astype(object) for column in columns]
    codes, combinations = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    labels = [
        ":".join(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in combination)
        for combination in combinations
    ]
    if (repeated := pd.Index(labels).duplicated(keep=False)).any():
        first, second = (x if len(x) > 1 else x[0] for x in combinations[repeated][:2])
        raise ValueError(
            f"{':'.join(factor)!r} has the levels {first!r} and {second!r}, which read the same. "
            "If they are one level, give the column one type; if not, rename one."
        )
    warn_of_lookalikes(":".join(factor), labels)
    return pd.Categorical.from_codes(codes, labels)


def match_levels(name: str, new: Sequence[str], known: Sequence[str]) -> Ints:
    """Return each new label's position among the known ones, or -1. Warn of a likely mix-up."""
    positions = positions_among(new, known)
    unmatched = [label for label, at in zip(new, positions, strict=True) if at < 0]
    if unmatched and (near := lookalikes(unmatched, known)):
        label, meant = next(iter(near.items()))
        warn(
            f"{len(near):,} of the levels of {name!r} in the new rows are predicted from the "
            f"population, though they would match a known one: {label!r} looks like the "
            f"known {meant!r}. Match their type, case and padding."
        )
    return positions


def codes_among(frame: pd.DataFrame, factor: Sequence[str], known: Sequence[str]) -> Ints:
    """Return each row's level. Unseen ones are numbered after the known."""
    labels = level_labels(frame, factor)
    codes = match_levels(":".join(factor), labels.categories, known)
    unseen = codes < 0
    codes[unseen] = len(known) + np.arange(unseen.sum())
    return codes[labels.codes]


@dataclass(frozen=True)
class Grouping:
    """The terms whose coefficients vary between the levels of a factor."""

    factor: tuple[str, ...]
    terms: Terms
    levels: tuple[str, ...]

    @property
    def name(self) -> str:
        return ":".join(self.factor)

    def level_codes(self, frame: pd.DataFrame) -> Ints:
        return codes_among(frame, self.factor, self.levels)
