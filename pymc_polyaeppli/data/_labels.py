"""Counts written as text, of which the last may be an open class such as "8+"."""

import re
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.laws.top_coding import check_upper

_WHOLE = r"([0-9]+)(?:\.0*)?"
_OPEN_FORMS = (
    (rf"{_WHOLE}\s*(?:\+|plus|(?:or|and|&)\s*(?:more|over|above|up|greater|higher))", 0),
    (rf"(?:>=|≥|at least)\s*{_WHOLE}", 0),
    (rf"(?:>|over|more than)\s*{_WHOLE}", 1),
)
_BAND = re.compile(r"[0-9]+\s*(?:-|–|—|to)\s*[0-9]+|[<≤].*|.*\b(?:or|and) (?:less|fewer|under)")


def exact_count(label: Any) -> int | None:
    match = re.fullmatch(_WHOLE, str(label).strip())
    return None if match is None else int(match[1])


def open_count(label: Any) -> int | None:
    """Return the least count of an open class, or None if the label is not one."""
    for pattern, shift in _OPEN_FORMS:
        if isinstance(label, str) and (match := re.fullmatch(pattern, label.strip().lower())):
            return int(match[1]) + shift
    return None


def refuse_band(label: Any, where: str) -> None:
    if isinstance(label, str) and _BAND.fullmatch(label.strip().lower()):
        raise ValueError(
            f"{where} {label!r} is a band of counts. Only the last class may hold several counts, "
            "as '8+' does. Merge this class with all above it."
        )


def upper_limit(counts: Ints, is_open: np.ndarray, where: str) -> int | None:
    """Return the limit of a margin's open class, which must be the only one and the last."""
    if not is_open.any():
        return None
    limit = int(counts[is_open].min())
    if (clash := np.where(is_open, counts > limit, counts >= limit)).any():
        raise ValueError(
            f"{where} have the open class {limit}+, which overlaps the class of "
            f"{counts[clash][0]}. Only the last class may be open."
        )
    return check_upper(f"The least count of an open class in {where[0].lower()}{where[1:]}", limit)


def class_labels(counts: Any, limit: int | None) -> list[Any]:
    """Return counts as labels, in which the limit reads as an open class."""
    return [f"{limit}+" if count == limit else count for count in counts]
