"""The library's own functions in a formula.

A transform that remembers takes a `Memory` first. It fills the memory's state from the rows of the
fit, with plain numbers and lists, and from then on uses that state alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli.data.formula._columns import plain
from pymc_polyaeppli.data.formula._repeated import mean_and_sd, quantiles


@dataclass(frozen=True)
class Memory:
    state: dict[str, Any]
    frequencies: Ints | None
    """How often each of the fit's rows was seen, with 0 for one that does not count. None for new
    rows."""
    subject: str
    """The transform's first argument, as the formula has it."""
    notes: list[str]
    """Warnings for the user."""

    @property
    def learning(self) -> bool:
        return self.frequencies is not None

    def seen(self, x: Any) -> tuple[Any, Ints]:
        """Return the values of the rows that count, and their frequencies."""
        if self.frequencies is None:
            return x, np.ones(len(x), dtype=np.int64)
        counts = self.frequencies > 0
        return x[counts], self.frequencies[counts]


@dataclass(frozen=True)
class Contrast:
    kind: str = "treatment"
    omitted: Any = None
    """The level with no coefficient. The default is the first, or the last for "sum"."""


@dataclass(frozen=True)
class Categories:
    """Values that are to be coded as a categorical factor."""

    values: Any
    contrast: Contrast = Contrast()
    levels: list[Any] | None = None


def _numbers(x: Any) -> Floats:
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "biuf":
        raise ValueError("its first argument must be a column of numbers")
    return x.astype(float)


def _whole(name: str, value: Any, least: int, most: int) -> int:
    if np.ndim(value) or isinstance(value, str) or not least <= value <= most or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} to {most}; got {value}")
    return int(value)


def center(memory: Memory, x: Any) -> Floats:
    if memory.learning:
        memory.state["mean"] = mean_and_sd(*memory.seen(_numbers(x)))[0]
    return _numbers(x) - memory.state["mean"]


def scale(memory: Memory, x: Any) -> Floats:
    """Centre, and divide by the standard deviation with divisor n."""
    if memory.learning:
        memory.state["sd"] = mean_and_sd(*memory.seen(_numbers(x)))[1]
    return center(memory, x) / memory.state["sd"]


def _recurrence(x: Floats, frequencies: Ints, degree: int) -> dict[str, list[float]]:
    """Return the centres and squared norms of orthogonal polynomials, under formulaic's names.

    They follow p[k + 1] = (x - alpha[k]) p[k] - norms2[k] / norms2[k - 1] p[k - 1].
    """
    alpha, norms2 = [], [float(frequencies.sum())]
    previous, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(degree):
        alpha.append(float(frequencies @ (x * current**2) / norms2[k]))
        step_back = np.divide(norms2[k], norms2[k - 1]) * previous
        previous, current = current, (x - alpha[k]) * current - step_back
        norms2.append(float(frequencies @ current**2))
    return {"alpha": alpha, "norms2": norms2}


def poly(memory: Memory, x: Any, degree: Any = 1, raw: bool = False) -> Floats:
    """Polynomials that are orthonormal over the fit's rows, or else the plain powers."""
    from formulaic.transforms import poly as polynomials

    x, state = _numbers(x), memory.state
    if memory.learning:
        state |= {"degree": _whole("degree", degree, 1, min(len(x), 100)), "raw": bool(raw)}
        if not raw:
            state |= _recurrence(*memory.seen(x), state["degree"])
    return np.asarray(polynomials(x, state["degree"], state["raw"], _state=dict(state)))


def _quantile_knots(x: Floats, frequencies: Ints, count: int, lower: float, upper: float) -> Floats:
    """Return knots at equally spaced quantiles, strictly between the bounds.

    As in R, one that falls on a bound moves an eighth of the way to the next knot.
    """
    shares = np.linspace(0, 1, count + 2)[1:-1]
    knots = quantiles(x, frequencies, shares)
    within = (x >= lower) & (x <= upper)
    if ((knots <= lower) | (knots >= upper)).any() and within.any():
        knots = quantiles(x[within], frequencies[within], shares)
        knots[knots == lower] += (knots[knots > lower].min(initial=upper) - lower) / 8
        knots[knots == upper] -= (upper - knots[knots < upper].max(initial=lower)) / 8
    return knots


def _knots(
    x: Floats, frequencies: Ints, count: int | None, knots: Any, lower: Any, upper: Any
) -> list[float]:
    """Return a spline's bounds, with its inner knots between them."""
    ends = float(x.min() if lower is None else lower), float(x.max() if upper is None else upper)
    if knots is None:
        if count is None:
            raise ValueError("give df= or knots=")
        knots = _quantile_knots(x, frequencies, count, *ends)
    inner = np.sort(np.atleast_1d(np.asarray(knots, dtype=float))).tolist()
    if count is not None and len(inner) != count:
        raise ValueError(f"df= asks for {count} knots, but knots= lists {len(inner)}")
    if not (np.diff([ends[0], *inner, ends[1]]) >= 0).all():
        raise ValueError(f"the knots {inner} must lie between the bounds {ends[0]} and {ends[1]}")
    return [ends[0], *inner, ends[1]]


def bs(
    memory: Memory,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: bool = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> Floats:
    """A B-spline basis. Past its bounds, the outermost polynomial pieces run on."""
    x, state = _numbers(x), memory.state
    seen, frequencies = memory.seen(x)
    if memory.learning:
        state |= {"degree": _whole("degree", degree, 0, 20), "intercept": bool(intercept)}
        least = state["degree"] + int(state["intercept"])
        count = None if df is None else _whole("df", df, least, max(len(x), least)) - least
        state["knots"] = _knots(seen, frequencies, count, knots, lower_bound, upper_bound)
    memory.notes.extend(outside_range(memory.subject, seen, state["knots"]))
    padded = np.pad(state["knots"], state["degree"], mode="edge")
    is_finite = np.isfinite(x)  # Any other row stays NaN, and is then refused by its label.
    finite = np.where(is_finite, x, padded[0])
    basis = BSpline.design_matrix(finite, padded, state["degree"], extrapolate=True).toarray()
    basis[~is_finite] = np.nan
    return basis if state["intercept"] else basis[:, 1:]


def binary(memory: Memory, x: Any, success: Any = None) -> Floats:
    """1 where x is `success`, which by default is its least value, and 0 elsewhere."""
    values = np.asarray(x, dtype=object)
    if memory.learning:
        seen = pd.unique(memory.seen(values)[0]).tolist()
        if np.ndim(success) or (success is not None and success not in seen):
            raise ValueError(f"no row has the value {success!r}")
        memory.state["success"] = plain(min(seen) if success is None else success)
    return (values == memory.state["success"]).astype(float)


def categorical(data: Any, contrast: Any = None, levels: Any = None) -> Categories:
    inner = data if isinstance(data, Categories) else Categories(data)
    if not isinstance(contrast, Contrast | None):
        raise ValueError(f"the contrast must be Treatment or Sum; got {contrast!r}")
    if not isinstance(levels, list | None):
        raise ValueError("levels must be a list")
    return Categories(inner.values, contrast or inner.contrast, levels or inner.levels)


def treatment_contrast(reference: Any = None) -> Contrast:
    return Contrast("treatment", reference)


def sum_contrast(omit: Any = None) -> Contrast:
    return Contrast("sum", omit)


def treatment_coded(data: Any, ref: Any = None, levels: Any = None) -> Categories:
    return categorical(data, treatment_contrast(ref), levels)


def sum_coded(data: Any, omit: Any = None, levels: Any = None) -> Categories:
    return categorical(data, sum_contrast(omit), levels)


def identity(x: Any) -> Any:
    return x


type _Functions = dict[str, Callable[..., Any]]

REMEMBERING: _Functions = {
    "center": center,
    "scale": scale,
    "standardize": scale,
    "poly": poly,
    "bs": bs,
    "binary": binary,
    "B": binary,
}
CODINGS: _Functions = {"C": categorical, "T": treatment_coded, "S": sum_coded}
CONTRASTS: _Functions = {"Treatment": treatment_contrast, "Sum": sum_contrast}


def outside_range(subject: str, x: Any, knots: Any) -> list[str]:
    """Return a warning if a spline is extrapolated in some rows."""
    lower, upper = knots[0], knots[-1]
    if not (outside := int(((x < lower) | (x > upper)).sum())):
        return []
    return [
        f"{subject!r} is outside its spline's range, {lower:g} to {upper:g}, in {outside:,} of "
        f"{len(x):,} rows. The spline is extrapolated there, and may be far off."
    ]
