"""Which known level a new label is, whatever the type in which an id or a date arrived."""

import datetime
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Ints

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T].*)?")
_DECIMAL = re.compile(r"-?\d+\.\d+(e-\d+)?")


def _as_time(label: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.fromisoformat(label) if _ISO_DATE.fullmatch(label) else None
    except ValueError:
        return None


def _by_value(label: str) -> Hashable:
    """Return a time as its instant, and a fraction as the nearest 32-bit float."""
    if _DECIMAL.fullmatch(label):
        number = float(label)
        # Text such as "1.10" is a code, which no float would print as.
        return np.float32(number) if str(number) == label else None
    return _as_time(label)


def _by_wall_clock(label: str, zoned: bool) -> Hashable:
    """Return a time without its zone, if it has one or lacks one as `zoned` says."""
    time = _as_time(label)
    if time is None or (time.tzinfo is not None) != zoned:
        return None
    return time.replace(tzinfo=None)


def _is_narrowed(first: str, second: str) -> bool:
    """Whether two labels with one key are one value. Of two fractions, one must be a float32."""
    numbers = [float(x) for x in (first, second) if _DECIMAL.fullmatch(x)]
    return not numbers or any(float(np.float32(x)) == x for x in numbers) or first == second


_KEYS: list[tuple[Callable[[str], Hashable], Callable[[str], Hashable]]] = [
    (_by_value, _by_value),
    (lambda x: _by_wall_clock(x, True), lambda x: _by_wall_clock(x, False)),
    (lambda x: _by_wall_clock(x, False), lambda x: _by_wall_clock(x, True)),
]
"""Pairs of keys, for a new label and for a known one, in the order in which they are tried."""

_PARTS = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::[\d.]+)?(?:[-+]\d\d:\d\d|Z)?|[^:]+")
"""The label of a level of g:h joins its parts with colons, which a time has too."""


def _key_of(label: Any, key: Callable[[str], Hashable]) -> Hashable:
    parts = _PARTS.findall(str(label))
    keys = [key(part) for part in parts]
    if all(x is None for x in keys):
        return None
    return tuple(part if x is None else x for part, x in zip(parts, keys, strict=True))


def positions_among(new: Iterable[Any], known: Sequence[Any]) -> Ints:
    """Return each new label's position among the known ones, or -1."""
    labels = list(new)
    exact = {label: i for i, label in enumerate(known)}
    positions = np.array([exact.get(label, -1) for label in labels], dtype=np.int64)
    for new_key, known_key in _KEYS:
        wanted = {i: _key_of(labels[i], new_key) for i in np.flatnonzero(positions < 0)}
        if not any(wanted.values()):
            continue
        keys = [_key_of(label, known_key) for label in known]
        times = Counter(keys)
        places = {key: i for i, key in enumerate(keys) if key is not None and times[key] == 1}
        for i, key in wanted.items():
            if key in places and _is_narrowed(str(labels[i]), str(known[places[key]])):
                positions[i] = places[key]
    return positions


def _unpadded(label: str) -> str:
    """Return a label in lower case, and without spaces, leading zeros or a final .0."""
    parts = (part.strip().casefold() for part in label.split(":"))
    return ":".join(re.sub(r"^\+?0*(\d+?)(\.0*)?$", r"\1", part) for part in parts)


def lookalikes(unmatched: Sequence[str], known: Sequence[str]) -> dict[str, str]:
    """Return the unmatched labels that were probably meant as known ones, each with that one."""
    by_spelling = {_unpadded(label): label for label in known}
    found = {x: by_spelling[_unpadded(x)] for x in unmatched if _unpadded(x) in by_spelling}
    times = {label: _as_time(label) for label in known}
    by_day = {time.date(): label for label, time in times.items() if time is not None}
    if len(by_day) == len(known):  # Each level is a day, so another hour or spelling is a slip.
        days = pd.to_datetime(list(unmatched), errors="coerce", format="mixed", utc=True).date
        found |= {x: by_day[day] for x, day in zip(unmatched, days, strict=True) if day in by_day}
    return found
