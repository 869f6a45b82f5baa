"""Latent classes whose weights are a multinomial logit of some terms, against class 1.

`weight` is then each class's average share of the fitted rows. It follows from the coefficients,
and the multipliers have mean 1 under it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.matrices import cross, row_products
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.mixing._classes import LatentClasses
from pymc_polyaeppli.model.mixing._mixing import Attempt, Masks, Mixing, Start

ODDS = Parameter("odds", ("class",), stem="weight")
"""Each class's weight over that of class 1. Its working values are the coefficients of its log."""

NEAR = 1e-3  # Within this distance, the average shares are taken as quadratic in the coefficients.


def row_weights(terms: Floats, coefficients: Floats) -> Floats:
    return softmax(terms @ coefficients.T, axis=1)


def logit_information(terms: Floats, weights: Floats, by_row: Floats) -> Floats:
    """Return minus the Hessian of any class's log weight, in a weighted sum over the rows."""
    each, scaled = row_products(np.ones(weights.shape), terms), row_products(weights, terms)
    is_own = np.kron(np.eye(weights.shape[1]), np.ones((terms.shape[1],) * 2))
    return is_own * cross(each, by_row, scaled) - cross(scaled, by_row, scaled)


@dataclass(frozen=True)
class RegressedClasses(LatentClasses):
    labels: tuple[str, ...] = ()
    """Those of the terms, of which the intercept is the first."""
    rows: Any = field(default=None, compare=False)
    """In a fit: the rows' whitened terms, and their shares."""

    adds = (*LatentClasses.adds, ODDS)

    def variables(self, shared: bool) -> Iterator[Variable]:
        yield from super().variables(shared)
        cells = [(number, x) for number in range(2, self.size + 1) for x in self.labels]
        yield Variable("beta_weight", ODDS, ("class", "term_weight"), cells=cells)

    def check_fixed(self, fixed: Arrays) -> None:
        if not (np.isnan(fixed["weights"]).all() and np.isnan(fixed["multipliers"]).all()):
            raise ValueError("With terms on the weights, fix beta_weight and no multiplier.")

    def _log_shares(self, batch: Any) -> Any:
        """Return the average weights' logs. A batch of near points costs one point's work."""
        (terms, shares), centre = self.rows, batch[0].real
        steps = (batch - centre).reshape(len(batch), -1)
        if np.abs(steps).max() > NEAR:
            return np.vstack([self._log_shares(point[None]) for point in batch])
        weights = row_weights(terms, centre)
        found = np.tile(shares @ weights, (len(batch), 1)).astype(batch.dtype)
        for i, own in enumerate(np.eye(self.size) if steps.any() else ()):
            by_row, scores = shares * weights[:, i], row_products(own - weights, terms)
            hessian = cross(scores, by_row, scores) - logit_information(terms, weights, by_row)
            found[:, i] += steps @ (by_row @ scores) + ((steps @ hessian) * steps).sum(axis=1) / 2
        return np.log(found + 1e-300)

    def standard_form(self, working: Arrays, held: Masks) -> Arrays:
        if self.rows is None:  # Draws about an estimate meet the constraints nearly enough.
            return working
        coefficients = working[ODDS.name]
        logs = self._log_shares(coefficients.reshape(-1, *coefficients.shape[-2:]))
        averaged = working | {"weights": logs.reshape(working["weights"].shape)}
        multipliers = LatentClasses.natural(self, averaged, held)[0]
        return averaged | {"multipliers": multipliers}

    def natural(self, working: Arrays, held: Masks) -> tuple[Any, Any, Any]:
        """The weighting is the coefficients, class by class."""
        logs = self._log_shares(coefficients := working[ODDS.name])
        multipliers, _, gaps = super().natural(working | {"weights": logs}, held)
        gaps = np.hstack([working["weights"] - logs, gaps[:, 1:]])
        return multipliers, coefficients.reshape(len(logs), -1), gaps

    def smaller(self) -> Mixing:
        return replace(self, size=self.size - 1) if self.size > 2 else super().smaller()

    def _with_odds(self, working: Arrays, previous: Arrays) -> Arrays:
        """Give each class the slopes of the earlier one that is most like it."""
        odds = np.zeros((self.size, len(self.labels)))
        if ODDS.name in previous:
            gaps = working["multipliers"][:, None] - np.maximum(previous["multipliers"], -3)
            odds = previous[ODDS.name][(gaps**2).sum(axis=-1).argmin(axis=1)]
        odds[:, 0] = np.maximum(working["weights"], -30)
        return working | {ODDS.name: odds - odds[0]}

    def nested(self, previous: Arrays, k: int) -> Arrays:
        working = self._with_odds(super().nested(previous, k), {})
        working[ODDS.name][:-1] = previous.get(ODDS.name, 0.0)
        return working | {"weights": np.maximum(working["weights"], -30)}

    def starts(self, previous: Arrays, cov: Floats) -> Iterator[Start]:
        for start in super().starts(previous, cov):
            yield start._replace(working=self._with_odds(start.working, previous))

    def to_boundary(self, working: Arrays, live: Flags, attempt: Attempt) -> None:
        """A weight is never set by itself, so only multipliers are tried."""
        self._fade(working, ["multipliers"], attempt)

    def _in_order(self, working: Arrays, order: Ints) -> Arrays:
        moved = super()._in_order(working, order)
        return moved | {ODDS.name: moved[ODDS.name] - moved[ODDS.name][0]}
