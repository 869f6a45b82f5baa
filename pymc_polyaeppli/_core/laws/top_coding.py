"""Counts that are recorded only up to a limit, which then stands for "that many or more"."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arguments import by_margin, check_count
from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.laws.law import Law, Limits, Recording
from pymc_polyaeppli._core.limits import AT_LEAST, LAST_CODE
from pymc_polyaeppli._core.parameters import Parameters

MAX_UPPER = 10_000  # An open count costs the square of its limit.


def check_upper(name: str, limit: Any) -> int | None:
    if limit is None or (isinstance(limit, float) and limit == np.inf):
        return None
    whole = isinstance(limit, float) and limit.is_integer()
    return check_count(name, int(limit) if whole else limit, 1, MAX_UPPER)


def lower_limits(first: Limits, second: Limits) -> Limits:
    pairs = zip(first, second, strict=True)
    return tuple(min((x for x in pair if x is not None), default=None) for pair in pairs)


def capped(counts: Ints, upper: Limits) -> Ints:
    return np.minimum(counts, [np.iinfo(np.int64).max if x is None else x for x in upper])


def open_at(counts: Ints, upper: Limits) -> Ints:
    """Return counts in which each limit is coded as open, and anything past it as impossible."""
    limits = np.array([2**31 if x is None else x for x in upper])
    past = (counts > limits) | ((counts <= LAST_CODE) & (counts > AT_LEAST + limits))
    return np.where(past, -1, np.where(counts == limits, AT_LEAST + limits, counts))


@dataclass(frozen=True)
class TopCoded(Recording):
    """Capping comes last, so this is always the outermost law.

    Its moments and components are those before capping; `stats` sums the capped ones.
    """

    upper: Limits

    name, label, ties_margins = "top_coded", "top-coded", False

    @classmethod
    def from_option(cls, base: Law, value: Any, margins: tuple[str, ...]) -> Law:
        if isinstance(value, Mapping):
            value = [*map(by_margin(cls.name, value, margins).get, margins)]
        elif np.ndim(value) == 0:
            value = [value] * len(margins)
        if len(value) != len(margins):
            raise ValueError(
                f"top_coded must give limits by margin, such as {{{margins[0]!r}: 8}}."
            )
        upper = tuple(check_upper("A limit in top_coded", limit) for limit in value)
        return cls(base, upper) if any(upper) else base

    @classmethod
    def option_off(cls, k: int) -> Any:
        return [None] * k

    @property
    def option(self) -> Any:
        return list(self.upper)

    def limits(self, k: int) -> Limits:
        return self.upper

    def events(self, counts: Ints) -> tuple[Ints, None]:
        return open_at(counts, self.upper), None

    def mean(self, parameters: Parameters) -> Floats:
        return self.base.mean(parameters)

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        return self.base.cov(parameters, multiplier_cov)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        return capped(self.base.sample(parameters, rng), self.upper)

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        return self.base.components(parameters, sizes)
