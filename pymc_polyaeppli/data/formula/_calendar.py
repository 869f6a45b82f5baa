"""Columns of times as numbered periods: dates, pandas periods, and codes that are neither."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats

_DAYS = "MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"


def _values(column: pd.Series) -> pd.Index:
    """Return the values in the type that they have, whatever type holds them."""
    return pd.Index(column.astype(object).to_numpy()).infer_objects()


def is_dated(column: pd.Series) -> bool:
    """Whether a column holds dates, with or without a time of day, or pandas periods."""
    kind = pd.api.types.infer_dtype(_values(column.drop_duplicates()))
    return kind in ("date", "datetime", "datetime64", "period")


def _frequency_of(dates: pd.DatetimeIndex) -> str:
    """Return the longest period of the calendar such that the dates are whole periods apart."""
    local = dates.tz_localize(None)
    if (local - local.normalize()).nunique() > 1:
        gaps = dates - dates[0]
        return next((x for x in ("h", "min", "s", "ms") if (gaps == gaps.round(x)).all()), "us")
    if local.day.nunique() == 1 or local.is_month_end.all():
        if local.month.nunique() == 1:
            return "Y"
        return "Q" if (local.month % 3).nunique() == 1 else "M"
    if local.day_of_week.nunique() == 1:
        return f"W-{_DAYS[local[0].day_of_week - 1]}"  # Each date is the first day of its week.
    return "D"


@dataclass(frozen=True)
class Calendar:
    """Numbers the periods of one length. A date counts as the period in which it falls."""

    frequency: str
    """As pandas writes it, such as "M"."""
    in_utc: bool = False
    """Whether periods under a day came with a time zone, whose clocks may repeat an hour."""

    @classmethod
    def learn(cls, column: pd.Series) -> Self:
        values = _values(column.drop_duplicates())
        if isinstance(values, pd.PeriodIndex):
            return cls(values.freqstr)
        dates = _as_dates(values, column)
        frequency = _frequency_of(dates)
        is_under_a_day = frequency.islower()
        return cls(frequency, is_under_a_day and dates.tz is not None)

    def numbers(self, column: pd.Series) -> Floats:
        rows, distinct = pd.factorize(column)
        values = _values(pd.Series(distinct))
        if not isinstance(values, pd.PeriodIndex):
            values = self._periods_of(_as_dates(values, column), column)
        elif values.freq != self.period(0).freq:
            raise ValueError(
                f"Column {column.name!r} has periods of {values.freqstr!r}, but the fit's are of "
                f"{self.frequency!r}. Convert them with .dt.asfreq({self.frequency!r})."
            )
        return values.asi8[rows].astype(float)

    def _periods_of(self, dates: pd.DatetimeIndex, column: pd.Series) -> pd.PeriodIndex:
        if self.in_utc and dates.tz is None:
            raise ValueError(
                f"Column {column.name!r} has no time zone, but the fit's had one. Give it one "
                "with .dt.tz_localize()."
            )
        clock = dates.tz_convert(None) if self.in_utc else dates.tz_localize(None)
        return clock.to_period(self.frequency)

    def period(self, number: float) -> pd.Period:
        return pd.Period(ordinal=int(number), freq=self.frequency)


def _as_dates(values: pd.Index, column: pd.Series) -> pd.DatetimeIndex:
    try:
        return pd.DatetimeIndex(values)
    except (TypeError, ValueError):
        raise ValueError(
            f"Column {column.name!r} mixes time zones, or periods of different lengths. Give it "
            "one type, as with pd.to_datetime(column, utc=True)."
        ) from None


class _Code(NamedTuple):
    """A way to write a date as one number, whose differences are no times."""

    name: str
    pattern: str
    in_a_year: tuple[int, ...]
    """How many of each of the pattern's parts a year has at most."""
    remedy: str


_YEAR, _MONTH = r"((?:18|19|20)\d\d)", r"(0[1-9]|1[0-2])"
_CODES = (
    _Code(
        "year-quarter",
        _YEAR + r"[.0]?([1-4])",
        (1, 4),
        "pd.PeriodIndex.from_fields(year=year, quarter=quarter, freq='Q')",
    ),
    _Code("year-month", _YEAR + _MONTH, (1, 12), "pd.to_datetime(t.astype(str), format='%Y%m')"),
    _Code(
        "year-week",
        _YEAR + r"([0-4]\d|5[0-3])",
        (1, 53),
        "pd.to_datetime(t.astype(str) + '1', format='%G%V%u')",
    ),
    _Code(
        "year-month-day",
        _YEAR + _MONTH + r"(0[1-9]|[12]\d|3[01])",
        (1, 12, 12 * 31),
        "pd.to_datetime(t.astype(str), format='%Y%m%d')",
    ),
)
UNEVEN = 1.5  # Well above the 31 / 28 by which true months differ.


def misleading_code(periods: Floats) -> str | None:
    """If some sorted numbers are dates in code, and their gaps are out of proportion to the times
    between those dates, say so with the remedy. The months of one year are in proportion."""
    for code in _CODES if len(periods) > 2 else ():
        if not re.fullmatch(code.pattern, f"{periods[0]:.12g}"):
            continue
        matches = [x for number in periods if (x := re.fullmatch(code.pattern, f"{number:.12g}"))]
        if len(matches) < len(periods):
            continue
        years = (np.array([x.groups() for x in matches], float) / code.in_a_year).sum(axis=1)
        worth = np.diff(years) / np.diff(periods)
        if worth.max() > UNEVEN * worth.min():
            before, after = periods[worth.argmin() :][:2]
            return (
                f"look like {code.name} codes, so {before:.12g} to {after:.12g} would count as "
                f"{after - before:.6g} periods. Make them dates, as with {code.remedy}. If they "
                "do measure time, subtract the first from all."
            )
    return None
