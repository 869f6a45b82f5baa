"""Levels with no events: a rate of zero, and how large the data allow that rate to be.

Such a level's coefficient is infinite, and has no standard error. It is moved back, with the other
estimates held, until seeing no event is as unlikely as the interval's tail. For Poisson counts that
is Garwood's exact limit: 3.69 expected events, at the level 0.95.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.report._delta import Linearised
from pymc_polyaeppli.report._fitted import Fitted, Quantity, Summary
from pymc_polyaeppli.report._point import SAVED_LEVEL, PointFit
from pymc_polyaeppli.report.contrasts._ratios import why_not_multiplicative

FAR = 10.0  # A fit leaves an infinite log at 20 or more, and a ratio of two such near 0.
LARGEST_MEAN = 1e4  # If zeros are still likely at this mean, they are extra zeros, with no limit.
UNMOVED = 1e-6  # A smaller slope along a direction is rounding error.


def directions(fit: PointFit) -> Floats:
    """Return a column for each infinite coefficient of the margins' rates: the way back that
    leaves all rows with events as they are."""
    if "beta" not in fit.layout.variables:
        return fit.separation[:, :0]
    plain = fit.spec.predictors["lam"].plain_terms
    at = np.concatenate([fit.layout.positions_of_term(term) for term in plain])
    at = at[np.isinf(fit.values[at])]
    basis = np.linalg.qr(fit.separation).Q
    return basis @ basis[at].T * -np.sign(fit.values[at])


def _distance(fit: PointFit, training: Design, direction: Floats, log_tail: float) -> float:
    """Return how far along a direction the log-likelihood has changed by `log_tail`."""
    assert training.covariates is not None
    coefficients = fit.layout.unpack(direction)
    plain = fit.spec.predictors["lam"].plain_terms
    slopes = np.sum([x.contribution(coefficients, training.covariates) for x in plain], axis=0)
    rises = (slopes > UNMOVED) & (training.row_weights > 0)[:, None]
    if not len(at := np.flatnonzero(rises.any(axis=1))):
        return np.nan
    rows = training.take(at)
    if training.units is not None and rows.frame is not None:
        units = {str(fit.spec.panel): training.units.codes[at]}
        rows = replace(rows, frame=rows.frame.assign(**units))

    def loglik(distance: float) -> float:
        moved = fit.at(fit.working + distance * direction)
        return moved.conditional.log_marginal(rows, np.arange(len(at))).sum()

    room = np.log(LARGEST_MEAN) - LOG.apply(fit.means(rows.covariates))
    furthest = (room[rises[at]] / slopes[at][rises[at]]).min()
    if not np.isfinite(furthest):  # None of these rows is at risk.
        return np.inf
    target = loglik(0.0) + log_tail
    if loglik(furthest) > target:
        return np.inf
    return brentq(lambda distance: loglik(distance) - target, 0.0, furthest)


def limit_distances(fit: PointFit, training: Design, level: float) -> list[float]:
    """Return how far the limit lies along each of the `directions`."""
    log_tail = np.log((1 - level) / 2)
    return [_distance(fit, training, direction, log_tail) for direction in directions(fit).T]


def _with_limits(found: Summary, log: Linearised, slopes: Floats, distances: Floats) -> Summary:
    """Make the logs that are under separation infinite or NaN. `slopes` are along `directions`."""
    sign = np.where(np.abs(found.value) > FAR, np.sign(found.value), np.nan)
    back = -sign[:, None] * slopes
    moves = np.where(back > UNMOVED, back, np.nan) * distances
    limit = found.value - sign * np.fmax.reduce(moves, axis=1, initial=np.nan)
    value = sign * np.inf
    return found._replace(
        value=np.where(log.is_infinite, value, found.value),
        lower=np.where(log.is_infinite, np.where(sign > 0, limit, value), found.lower),
        upper=np.where(log.is_infinite, np.where(sign < 0, limit, value), found.upper),
    )


@dataclass(frozen=True)
class Summariser:
    """Sums quantities up. The log of a ratio with a level that has no events is infinite."""

    fitted: Fitted
    training: Design | None
    level: float

    @cached_property
    def _distances(self) -> Floats:
        """The `limit_distances`. Without the training rows, they are those saved, or NaN."""
        fit = self.fitted
        assert isinstance(fit, PointFit)
        if self.training is not None and not why_not_multiplicative(fit):
            return np.array(limit_distances(fit, self.training, self.level))
        if fit.saved_limits is not None and self.level == SAVED_LEVEL:
            return np.array(fit.saved_limits, dtype=float)
        return np.full(directions(fit).shape[1], np.nan)

    def _finished(self, quantity: Quantity, found: Summary, has_limits: bool) -> Summary:
        if not (
            isinstance(quantity, Linearised) and quantity.is_log and quantity.is_infinite.any()
        ):
            return found
        assert isinstance(self.fitted, PointFit)
        slopes = quantity.jacobian @ directions(self.fitted)[quantity.at]
        distances = self._distances if has_limits else np.full(slopes.shape[1], np.nan)
        return _with_limits(found, quantity, slopes, distances)

    def each(self, quantity: Quantity) -> Summary:
        return self._finished(quantity, quantity.summary(self.level), True)

    def jointly(self, quantity: Quantity) -> Summary:
        """The limit of a level with no events holds only by itself, so it is NaN here."""
        return self._finished(quantity, quantity.joint_summary(self.level), False)
