"""Scales on which parameters are easier to work with than on their own."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit, logit, xlogy

LARGEST_LOG = 700.0  # The exponential of more would overflow.


@dataclass(frozen=True)
class Link:
    """`apply` leads to the working scale and `invert` back. `slope` is the derivative of `invert`,
    as a function of its result."""

    name: str
    apply: Callable[[Any], Any] = field(compare=False)
    invert: Callable[[Any], Any] = field(compare=False)
    slope: Callable[[Any], Any] = field(compare=False)

    def __reduce__(self) -> str:
        return self.name  # Pickled as a reference to the constant below.


def _power(exponent: float) -> Callable[[Any], Any]:
    def power(x: Any) -> Any:
        with np.errstate(divide="ignore", over="ignore"):
            return np.asarray(x, dtype=float) ** exponent

    return power


def _log(x: Any) -> Any:
    with np.errstate(divide="ignore"):
        return np.log(x)


IDENTITY = Link("IDENTITY", lambda x: x, lambda x: x, np.ones_like)
LOG = Link("LOG", _log, lambda x: np.exp(np.minimum(x, LARGEST_LOG)), lambda x: x)
LOGIT = Link("LOGIT", logit, expit, lambda x: x * (1 - x))
RECIPROCAL = Link("RECIPROCAL", _power(-1), _power(-1), lambda x: -(x**2))
RECIPROCAL_ROOT = Link("RECIPROCAL_ROOT", _power(-0.5), _power(-2), lambda x: -2 * x**1.5)


class _LogLog(Link):
    def __reduce__(self) -> Any:
        return log_log, (float(self.name),)


def log_log(gap: float) -> Link:
    """Return the link from a series' correlation over some gap to the log of its time scale."""
    return _LogLog(
        str(gap),
        lambda x: np.log(gap) - _log(-_log(x)),
        lambda x: np.exp(-gap * LOG.invert(-x)),
        lambda x: -xlogy(x, x),
    )
