"""The grouping factor of a term such as ``(1 + x | g)``, and the labels of its levels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.data.formula._suspects import warn_of_lookalikes
from pymc_polyaeppli.data.formula._terms import Terms


def level_labels(frame: pd.DataFrame, factor: Sequence[str]) -> pd.Categorical:
    """Return each row's level as text. 7 and 7.0 are one level, whichever a frame holds."""
    columns = [complete_column(frame, name, "The formula").astype(object) for name in factor]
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


def _unpadded(label: str) -> str:
    """Return a label in lower case, and without spaces, leading zeros or a final .0."""
    parts = (part.strip().casefold() for part in label.split(":"))
    return ":".join(re.sub(r"^\+?0*(\d+?)(\.0*)?$", r"\1", part) for part in parts)


def match_levels(name: str, new: Sequence[str], known: Sequence[str]) -> Ints:
    """Return each new label's position among the known ones, or -1. Warn of a likely mix-up."""
    positions = pd.Index(known).get_indexer(pd.Index(new))
    if (positions < 0).any():
        lookalikes = {_unpadded(label): label for label in known}
        if near := [x for x in pd.Index(new)[positions < 0] if _unpadded(x) in lookalikes]:
            warn(
                f"{len(near):,} of the levels of {name!r} in the new rows are predicted from the "
                f"population, though they would match a known one: {near[0]!r} looks like the "
                f"known {lookalikes[_unpadded(near[0])]!r}. Match their type, case and padding."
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
