"""Cubic splines whose coefficients, taken as independent and normal, penalise their roughness."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.interpolate import CubicSpline

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli.data.formula._repeated import mean_and_sd
from pymc_polyaeppli.data.formula._rounding import merged, rounding_error
from pymc_polyaeppli.data.formula._transforms import outside_range

LEAST_VALUES = 4
KNOTS_PER_DF = 4
CLOSEST_KNOTS = 1e-5  # Of the central values' range. Closer ones are 32-bit rounding errors.
FAR = 100.0  # A value so many times that range from the median is an outlier.
SAME = 1e-6  # Splines that differ by a smaller share of their size differ by rounding.
WIDE_GAP = 1 / 5  # Of a period. A curve bridges one missing month well, but not two.
UNUSUAL_GAP = 2.0  # Times the median gap. Four quarters leave nothing unseen, though far apart.


def _central_range(distinct: Floats) -> float:
    return float(np.ptp(np.quantile(distinct, [0.1, 0.9], method="nearest")))


def outliers(x: Floats) -> Flags:
    distinct = np.unique(x)
    return np.abs(x - np.median(distinct)) > FAR * _central_range(distinct)


def _knots(x: Floats, df: int) -> Floats:
    """Return knots at quantiles of the distinct values.

    A curve could bend without limit on the way to an outlier. That knot is therefore drawn in, and
    the curve goes on from it as a line.
    """
    usual = x[~outliers(x)]
    x = np.clip(x, usual.min() - np.ptp(usual), usual.max() + np.ptp(usual))
    closest = CLOSEST_KNOTS * _central_range(np.unique(x))
    for tolerance in (rounding_error(x), closest):
        distinct = np.unique(merged(x, tolerance))
        knots = np.quantile(distinct, np.linspace(0, 1, min(KNOTS_PER_DF * df, len(distinct))))
        if np.diff(knots).min(initial=np.inf) > closest:
            break
    return knots


def _gaps(distinct: Floats, period: float) -> list[list[float]]:
    """Return the start and the end of each long stretch of a cycle that has no value."""
    ends = np.append(distinct[1:], distinct[0] + period)
    widths = ends - distinct
    is_gap = widths > max(WIDE_GAP * period, UNUSUAL_GAP * np.median(widths))
    return np.column_stack([distinct, ends])[is_gap].tolist()


class Spline(NamedTuple):
    """Some curves, by their values at the knots. If cyclic, the last knot repeats the first."""

    knots: Any
    curves: Any
    is_cyclic: bool = False
    gaps: Sequence[Sequence[float]] = ()
    """The stretches of a cycle that the fit did not see."""

    def _interpolant(self) -> CubicSpline:
        ends = "periodic" if self.is_cyclic else "natural"
        return CubicSpline(self.knots, self.curves, bc_type=ends)

    def __call__(self, x: Floats) -> Floats:
        """Beyond the knots, the curves wrap round or go on as lines."""
        spline = self._interpolant()
        inside = x if self.is_cyclic else np.clip(x, self.knots[0], self.knots[-1])
        return spline(inside) + (x - inside)[:, None] * spline(inside, 1)

    def extrapolations(self, subject: str, x: Floats) -> list[str]:
        """Return a warning for any values that lie where the fit saw none."""
        if not self.is_cyclic:
            return outside_range(subject, x, self.knots)
        period = self.knots[-1] - self.knots[0]
        rounding = CLOSEST_KNOTS * period
        notes = []
        for start, end in self.gaps:
            past = (x - start) % period
            if outside := int(((past > rounding) & (past < end - start - rounding)).sum()):
                notes.append(
                    f"{subject!r} is outside its spline's range in {outside:,} of {len(x):,} rows: "
                    f"the fit saw nothing of the cycle after {start:g} and before "
                    f"{end % period:g}. The spline is extrapolated there, and may be far off."
                )
        return notes

    def is_same(self, other: Self) -> bool:
        """Whether normal coefficients give both the same random curve, whatever their signs."""
        if self.is_cyclic != other.is_cyclic or np.shape(self.curves) != np.shape(other.curves):
            return False
        shifts = np.abs(np.subtract(self.knots, other.knots))
        ours, theirs = (np.inner(x.curves, x.curves) for x in (self, other))
        return bool(
            shifts.max() <= SAME * np.ptp(self.knots)
            and np.abs(ours - theirs).max() <= SAME * ours.max()
        )

    def _of_equal_roughness(self) -> Floats:
        """Return combinations whose integrated squared second derivatives are 1, and add up."""
        after = np.diff(self.knots)
        # The second derivative is linear between knots, and zero at the ends unless they meet.
        beside = np.roll(np.diag(after), 1, axis=0) / 6
        products = np.diag(np.roll(after, 1) + after) / 3 + beside + beside.T
        bent = slice(0 if self.is_cyclic else 1, len(after))
        second = self._interpolant()(self.knots[bent], 2)
        return self.curves @ np.linalg.pinv(np.linalg.cholesky(products[bent, bent]).T @ second)

    @classmethod
    def of_line(cls, x: Floats, frequencies: Ints, power: int) -> Self:
        """Return the constant 1, or for a `power` of 1 the standardised covariate."""
        ends = np.array([x.min(), x.max()])
        mean, sd = mean_and_sd(x, frequencies)
        return cls(ends.tolist(), (((ends - mean) / sd)[:, None] ** power).tolist())

    @classmethod
    def learn(
        cls, x: Floats, frequencies: Ints, df: int, period: float | None = None
    ) -> Self | None:
        """Return the `df` largest curves, less a constant and any line; None if x has few values.

        In the rows `x` they have no mean, no slope unless cyclic, and together a mean square of 1.
        """
        if period:  # Rounding must not set a value at the end of the cycle apart from its start.
            x = np.where((x := x % period) > period * (1 - CLOSEST_KNOTS), 0.0, x)
        # Curves of equal size, as a cycle's sine and cosine are, are told apart by rounding alone.
        # On the distinct values, that rounding is the same however the rows are arranged.
        x, which = np.unique(x, return_inverse=True)
        frequencies = np.bincount(which, frequencies).astype(np.int64)
        if len(x) < LEAST_VALUES or len(knots := _knots(x, df)) < LEAST_VALUES:
            return None
        values, n_plain = np.eye(len(knots)), 1 if period else 2
        if period:
            knots = np.append(knots, knots[0] + period)
            values = np.vstack([values, values[0]])[:, 1:]
        curves = cls(knots, values, bool(period))._of_equal_roughness()
        mean, sd = mean_and_sd(x, frequencies)
        plain, at_knots = (np.vander((at - mean) / sd, n_plain) for at in (x, knots))
        root_shares = np.sqrt(frequencies / frequencies.sum())[:, None]

        def in_rows(curves: Floats) -> Floats:
            return root_shares * cls(knots, curves, bool(period))(x)

        curves -= at_knots @ np.linalg.lstsq(root_shares * plain, in_rows(curves))[0]
        _, sizes, rotation = np.linalg.svd(in_rows(curves), full_matrices=False)
        kept = slice(df - n_plain)
        curves = curves @ rotation[kept].T / np.linalg.norm(sizes[kept])
        curves *= np.where(curves[0] < 0, -1, 1)
        return cls(
            knots.tolist(), curves.tolist(), bool(period), _gaps(x, period) if period else ()
        )
