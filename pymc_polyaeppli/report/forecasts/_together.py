"""A fit's new rows together, for totals and for fan charts.

With groups or a series, these allow for the errors of the estimates. Those rest on the levels, of
which there may be few however many rows there are.

- The variances of the effects are drawn, and new levels from those.
- All other errors act through the expected totals, by the delta method. Drawing each coefficient
  would not do: a vague one raises its rows' mean, and many sparse levels would raise the total.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli.prediction._joint_rows import RowsTogether
from pymc_polyaeppli.prediction._with_effects import WithEffects
from pymc_polyaeppli.report._drawn_estimates import can_be_drawn, drawn_estimates
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._prediction import Prediction

# What an error may add to the variance of a log rate. Unbounded, the variance of a few levels is so
# vague that the total of a new one has no finite moments.
MOST_ADDED = 1.0


@dataclass(frozen=True, kw_only=True)
class _WithErrors(RowsTogether):
    fit: PointFit
    totals: Ints
    """The number of the total that each row is added to."""

    @cached_property
    def _log_jacobian(self) -> Floats:
        """The derivatives of the expected totals' logs, by total, rate and working value.

        A shared rate takes those of the sum over all margins.
        """
        fit, x = self.fit, self.x
        assert x is not None
        # The variances are drawn, so their own effect on a new level's mean is left out here.
        is_kept = np.ones(len(fit.working))
        for term in fit.spec.levelled_terms:
            is_kept[fit.layout.positions_of_term(term)] = 0.0
        fit = replace(fit, working_cov=fit.working_cov * np.outer(is_kept, is_kept))

        summing = summing_matrix(self.totals, int(self.totals.max()) + 1, np.ones(len(x))).tocsc()
        means = np.zeros((summing.shape[0], fit.spec.k + 1))
        jacobian = np.zeros((*means.shape, len(fit.working)))
        for rows in fit.chunks(len(x), with_errors=True):
            for i, each in enumerate(fit.each_mean(x.take(rows))):
                means[:, [i, -1]] += (summing[:, rows] @ each.value)[:, None]
                jacobian[:, [i, -1]] += (summing[:, rows] @ each.jacobian)[:, None]
        return jacobian / np.where(means > 0, means, 1)[..., None]

    def forecasts(self, n: int, rng: np.random.Generator) -> Iterator[Ints]:
        assert isinstance(self.conditional, WithEffects)
        assert self.x is not None
        variances = ((self._log_jacobian @ self.fit.working_root) ** 2).sum(axis=-1)
        shrinkage = MOST_ADDED / np.maximum(variances, MOST_ADDED)
        jacobian = self._log_jacobian * np.sqrt(shrinkage)[..., None]
        keeping_means = -variances * shrinkage / 2

        layout = self.fit.layout
        others = {name for name, variable in layout.variables.items() if not variable.of_effects}
        for size in self._chunk_sizes(n):
            errors, _, drawn = drawn_estimates(self.fit, size, rng, MOST_ADDED)
            shifts = np.tensordot(errors, jacobian, (1, 2)) + keeping_means
            of_effects = {name: x for name, x in drawn.items() if name not in others}
            by_row = shifts if len(jacobian) == 1 else shifts[:, self.totals]
            yield self.conditional.varied_counts(self.x, of_effects, by_row, rng)


def rows_together(
    prediction: Prediction, frame: pd.DataFrame, totals: Ints | None = None
) -> RowsTogether:
    """`totals` numbers the sets of rows that will be added up. The default is one set of all."""
    fit = prediction.fitted
    assert isinstance(fit, PointFit)
    rows = RowsTogether.of(fit.conditional, prediction.x, frame)
    if not (fit.spec.levelled_terms and can_be_drawn(fit)):
        return rows
    totals = np.zeros(len(frame), dtype=np.int64) if totals is None else totals
    return _WithErrors(rows.conditional, rows.x, rows.units, fit=fit, totals=totals)
