"""A class, factors or a gamma frailty that is drawn once for all rows of a unit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.optimize.elementwise import find_root
from scipy.special import ndtr

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.mixing.classes import Classes
from pymc_polyaeppli._core.mixing.history import UNIT, AfterHistory, History
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.mixing.mixture import Mixture, Units
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.data.formula._grouping import match_levels
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like, read_units, with_units
from pymc_polyaeppli.prediction._conditional import Conditional

BLUR = 0.2  # The share of a variance that is spread out, to fill the gaps in a lattice's nodes.


def history_of(
    law: Mixture, parameters: Parameters, rows: Design, unit: Ints, n_units: int
) -> History:
    """Sort rows by their unit's number, leaving out those whose number is negative."""
    order = np.flatnonzero(unit >= 0)[np.argsort(unit[unit >= 0], kind="stable")]
    inputs = take_rows(parameters.inputs(unit.shape), order)
    inputs[AT_RISK.name] = np.ones((1, rows.spec.k))  # The counts are MISSING where not at risk.
    counts = rows.spec.coded(rows.rows.counts[order])
    return History(law, counts, inputs, Units.of_sorted(unit[order], n_units))


def _quantiles(
    weights: Floats, logs: Floats, errors: Floats, blur: float, quantile: float
) -> Floats:
    """Return both tails' quantiles of a value at a random node plus a normal error.

    `logs` is by row, node and margin. The share `blur` of its variance is spread out as normal.
    """
    weights = weights[..., None]
    mean = (weights * logs).sum(axis=1, keepdims=True)
    variance = (weights * (logs - mean) ** 2).sum(axis=1, keepdims=True)
    centres = mean + np.sqrt(1 - blur) * (logs - mean)
    widths = np.sqrt(blur * variance[:, 0] + errors**2 + 1e-20)

    def excess(x: Floats, chance: Floats, row: Ints, margin: Ints) -> Floats:
        """Return the distribution function at x, less a chance."""
        deviates = (x[..., None] - centres[row, :, margin]) / widths[row, margin, None]
        return (weights[row, :, 0] * ndtr(deviates)).sum(axis=-1) - chance

    reach = (quantile + 1) * widths
    bracket = centres.min(axis=1) - reach, centres.max(axis=1) + reach
    chances = ndtr([-quantile, quantile])[:, None, None]
    arguments = chances, *np.indices(widths.shape)
    return find_root(excess, bracket, args=arguments, tolerances={"xatol": 1e-12}).x


@dataclass(frozen=True)
class Panel(Conditional):
    """The fit keeps no units. With a history, this is for the new rows that it was given."""

    past: Design | None = None
    past_unit: Any = None
    unit: Any = None
    """Each new row's unit, by the numbers that `past_unit` gives the earlier rows."""

    @property
    def population(self) -> Self:
        return self if self.past is None else replace(self, past=None)

    def _mixture(self, x: Covariates | None) -> Mixture:
        mixture = self.spec.mixture(x)
        assert mixture is not None
        return mixture

    def _history(self, mixture: Mixture) -> History:
        assert self.past is not None
        parameters = self.parameters(self.past.covariates)
        return history_of(mixture, parameters, self.past, self.past_unit, self.unit.max() + 1)

    def given(self, history: pd.DataFrame, new: pd.DataFrame, counted_by: dict[str, str]) -> Self:
        assert self.spec.panel is not None
        units = read_units(new, self.spec.panel)
        known = read_units(history, self.spec.panel)
        found = match_levels(self.spec.panel, units.categories, known.categories)
        numbers = np.full(len(known.categories), -1)
        numbers[found[found >= 0]] = np.flatnonzero(found >= 0)
        past = read_rows_like(self.spec, history, "history")
        unit = units.codes.astype(np.int64)
        return replace(self, past=past, past_unit=numbers[known.codes], unit=unit)

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        if self.past is None:
            return super().law(x)
        mixture = self._mixture(x)
        history = self._history(mixture)
        parameters = self.parameters(x).broadcast_to(self.unit.shape)
        if isinstance(mixture, Classes):  # A history only changes their weights.
            return mixture, parameters.replace(weights=history.posterior[0][self.unit])
        by_unit = parameters.only(mixture.base.parameters).extend({UNIT: 1.0 * self.unit})
        return AfterHistory(mixture.base, history), by_unit

    @property
    def is_costly(self) -> bool:
        return self.past is not None and not isinstance(self._mixture(None), Classes)

    def joint_counts(
        self, x: Covariates | None, units: Ints, n: int, rng: np.random.Generator
    ) -> Ints:
        law, parameters = self.law(x)
        mixture = self._mixture(x)
        parameters = parameters.broadcast_to(units.shape)
        first = np.unique(units, return_index=True)[1]
        of_units = law if isinstance(law, AfterHistory) else mixture
        multipliers = of_units.draw_multipliers(parameters.take(np.tile(first, n)), rng)
        by_row = multipliers.reshape(n, len(first), -1)[:, units].reshape(n * len(units), -1)
        rows = parameters.take(np.tile(np.arange(len(units)), n))
        return mixture.sample_given(rows, by_row, rng).reshape(n, len(units), -1)

    def multipliers_at(self, shares: Floats) -> Floats:
        """Return each new unit's multipliers at a quantile among its nodes."""
        history = self._history(self._mixture(None))
        found = []
        for units in history.batches(np.arange(len(shares))):
            weights, multipliers = history.nodes(units).padded()
            steps = weights.cumsum(axis=1)
            picked = (steps < shares[units, None] * steps[:, -1:]).sum(axis=1)
            found.append(multipliers[np.arange(len(units)), picked])
        return np.vstack(found)

    def log_marginal(self, rows: Design, groups: Ints) -> Floats:
        units = with_units(rows, rows.frame).units
        assert units is not None
        first = np.unique(units.codes, return_index=True)[1]
        parameters = self.parameters(rows.covariates)
        codes = units.codes.astype(np.int64)
        logp = history_of(self._mixture(None), parameters, rows, codes, len(first)).logp
        weights = rows.rows.frequencies * (1 if rows.weights is None else rows.weights)
        return np.bincount(groups[first], weights[first] * logp)

    def mean_interval(self, x: Covariates | None, errors: Floats, quantiles: Floats) -> Floats:
        """With a history, they are for the unit's own mean."""
        if self.past is None:
            return super().mean_interval(x, errors, quantiles)
        quantile = float(quantiles.max(initial=0))  # A panel has no few levels, so all are equal.
        mixture = self._mixture(x)
        history = self._history(mixture)
        blur = BLUR if isinstance(mixture, LatticeMixture) else 0.0
        parameters = self.parameters(x).broadcast_to(self.unit.shape).only(mixture.base.parameters)
        ends = np.empty((2, *errors.shape))
        for rows in history.batches(self.unit, 1):
            weights, multipliers = history.nodes(self.unit[rows]).padded()
            each = parameters.take(rows).with_new_axis()
            by_node = mixture.base.mean(each.replace(**scale_rates(each.arrays, multipliers)))
            logs = np.log(np.maximum(by_node, 1e-300))
            is_positive = by_node.any(axis=1)
            ends[:, rows] = is_positive * np.exp(
                _quantiles(weights, logs, errors[rows], blur, quantile)
            )
        return ends
