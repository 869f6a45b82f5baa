"""A fit's distributions for rows: for the population, or given each unit's history."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.history import UNIT, AfterHistory, History
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.laws.mixture import Mixture, Units
from pymc_polyaeppli._core.laws.top_coded import open_at
from pymc_polyaeppli._core.limits import AT_LEAST, MISSING, check_grid
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.data.formula._grouping import match_levels
from pymc_polyaeppli.frequentist._results import Results
from pymc_polyaeppli.specification._covariates import Covariates, as_frame
from pymc_polyaeppli.specification._design import Design, read_rows_like, read_units
from pymc_polyaeppli.stats._view import View

STEP = 1e-4  # Of differences in a prediction from history, in standard errors.


def has_risk_flags(x: Covariates | None) -> bool:
    return x is not None and x.at_risk is not None


def _history(
    results: Results,
    law: Mixture,
    rows: Design,
    unit: Ints,
    n_units: int,
    working: Floats | None = None,
) -> History:
    """Sort rows by their unit's number, leaving out those whose number is negative."""
    order = np.flatnonzero(unit >= 0)[np.argsort(unit[unit >= 0], kind="stable")]
    parameters = results.parameters(rows.covariates, working)
    inputs = take_rows(parameters.inputs(unit.shape), order)
    inputs[AT_RISK.name] = np.ones((1, results.spec.k))  # The counts are MISSING where not at risk.
    counts = open_at(rows.rows.counts[order], results.spec.top_coded)
    return History(law, counts, inputs, Units.of_sorted(unit[order], n_units))


@dataclass(frozen=True)
class Prediction:
    """New rows and, for a panel, each one's unit and the earlier rows of those units."""

    results: Results
    x: Covariates | None
    n_rows: int
    past: Design | None = None
    unit: Any = None
    past_unit: Any = None

    @classmethod
    def read(
        cls, results: Results, frame: pd.DataFrame, x: Covariates | None, history: Any
    ) -> "Prediction":
        spec = results.spec
        if history is None:
            return cls(results, x, len(frame))
        if spec.panel is None:
            raise ValueError(
                "history= needs a fit with panel=, in which a unit's rows share something."
            )
        units = read_units(frame, spec.panel)
        if isinstance(history, pd.DataFrame) and history.empty:
            return cls(results, x, len(frame))
        earlier = as_frame(history, "history=")
        known = read_units(earlier, spec.panel)
        found = match_levels(spec.panel, units.categories, known.categories)
        numbers = np.full(len(known.categories), -1)
        numbers[found[found >= 0]] = np.flatnonzero(found >= 0)
        past = read_rows_like(spec, earlier, "history")
        return cls(results, x, len(frame), past, units.codes.astype(np.int64), numbers[known.codes])

    def law(self, working: Floats | None = None) -> tuple[Law, Parameters]:
        """Return the law of the true counts, and its parameters for each row."""
        spec, at_risk = self.results.spec, has_risk_flags(self.x)
        parameters = self.results.parameters(self.x, working).broadcast_to((self.n_rows,))
        mixing = spec.mixing_law(at_risk)
        if self.past is None or mixing is None:
            return spec.population_law(at_risk), parameters
        history = _history(
            self.results, mixing, self.past, self.past_unit, self.unit.max() + 1, working
        )
        if spec.classes:
            return mixing, parameters.replace(weights=history.posterior[0][self.unit])
        by_unit = parameters.only(mixing.base.parameters).extend({UNIT: 1.0 * self.unit})
        return AfterHistory(mixing.base, history), by_unit

    def view(self, recorded: bool = False) -> View:
        law, parameters = self.law()
        return View.whole(self.results.spec.as_recorded(law) if recorded else law, parameters)

    def mean(self, working: Floats | None = None) -> Floats:
        law, parameters = self.law(working)
        return law.mean(parameters)

    def std_errors_of_mean(self) -> Floats:
        """Difference the means along each principal axis of the estimates' covariance."""
        results, mean = self.results, self.mean()
        if np.isnan(results.working_cov).any():
            return np.full(mean.shape, np.nan)
        sd = np.sqrt(np.abs(results.working_cov.diagonal()))
        unit = np.where(sd > 0, sd, 1)
        variances, axes = np.linalg.eigh(results.working_cov / unit / unit[:, None])
        total, layout = np.zeros(mean.shape), results.layout
        for step in STEP * (axes * np.sqrt(np.abs(variances)) * sd[:, None]).T[variances > 1e-12]:
            moved = np.clip(results.working + step, layout.lower, layout.upper)
            total += ((self.mean(moved) - mean) / STEP) ** 2
        return np.sqrt(total)


def latent_table(results: Results, rows: Design) -> pd.DataFrame:
    """Return each row's or unit's posterior mean of its latent state and of its multipliers."""
    spec = results.spec
    law = replace(spec, panel=spec.panel or "").mixing_law()
    if law is None:
        raise ValueError("latent needs a fit with classes=, factors= or family='gamma_mpa'.")
    unit, index = np.arange(len(rows.index)), rows.labels
    if rows.units is not None:
        unit, index = rows.units.codes.astype(np.int64), rows.unit_ids
    state, multipliers, _ = _history(results, law, rows, unit, len(index)).posterior
    columns = [f"class[{i + 1}]" for i in range(spec.classes)]
    columns += [f"factor[{i + 1}]" for i in range(spec.factors)]
    values = np.hstack(
        [state[:, : len(columns)], multipliers if spec.shared else multipliers[:, :-1]]
    )
    columns += [f"multiplier[{name}]" for name in spec.margins]
    return pd.DataFrame(values, index, columns + (["multiplier_shared"] if spec.shared else []))


def quantile_residuals(results: Results, rows: Design, rng: np.random.Generator) -> pd.DataFrame:
    """Return the randomised quantile residuals of Dunn and Smyth (1996), for each observation."""
    spec, counts = results.spec, rows.rows.counts
    check_grid(
        float(rows.rows.frequencies.sum()) * spec.k, "These residuals", "Use a sample of the rows."
    )
    each = np.repeat(np.arange(len(counts)), rows.rows.frequencies)
    view = Prediction(results, rows.covariates, len(counts)).view(recorded=True)
    residuals = np.empty((len(each), spec.k))
    for i, column in enumerate(counts.T):
        margin, count = view.select([i]), column[:, None]
        chance = np.exp(margin.logpmf(count))[each]
        log_reached = margin.logpmf(np.where(count > 0, AT_LEAST + np.maximum(count, 0), MISSING))[
            each
        ]
        share = rng.random(len(each))
        below = np.maximum(-np.expm1(log_reached), 0) + share * chance
        above = np.maximum(np.exp(log_reached) - chance, 0) + (1 - share) * chance
        found = np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
        residuals[:, i] = np.where(column[each] == MISSING, np.nan, found)
    return pd.DataFrame(residuals, rows.labels[each], list(spec.margins))
