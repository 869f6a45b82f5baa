"""A fit's distributions for rows: for the population, or given each unit's history."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.history import UNIT, AfterHistory, History
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.laws.mixture import Mixture, Units
from pymc_polyaeppli._core.laws.top_coded import open_at
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.data.formula._grouping import match_levels
from pymc_polyaeppli.frequentist._means import Means, relative
from pymc_polyaeppli.frequentist._results import Results
from pymc_polyaeppli.specification._covariates import Covariates, has_risk_flags
from pymc_polyaeppli.specification._design import Design
from pymc_polyaeppli.specification._reading import read_rows_like, read_units
from pymc_polyaeppli.stats._view import View

STEP = 1e-4  # Of differences in a prediction from history, in standard errors.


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


def _includes(history: Any, frame: pd.DataFrame) -> bool:
    """Whether a history has all of a frame's rows, with the same index and values."""
    if not history.index.is_unique or not frame.index.isin(history.index).all():
        return False
    columns = frame.columns.intersection(history.columns)
    return history.loc[frame.index, columns].equals(frame[columns])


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

    @classmethod
    def of_scored(cls, results: Results, rows: Design, history: Any) -> "Prediction":
        """Return the prediction of rows that come with their counts."""
        frame = pd.DataFrame(index=rows.index) if rows.frame is None else rows.frame
        prediction = cls.read(results, frame, rows.covariates, history)
        if prediction.past is not None and _includes(prediction.past.frame, frame):
            warn(
                "history= includes the very rows that are scored, so each is predicted from its "
                "own counts, and the result is too good. Give only the earlier rows."
            )
        return prediction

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

    def log_errors(self) -> Floats:
        """Return the standard errors of the means' logs; NaN where a coefficient runs away."""
        population = None if self.x is None else Means(self.results, self.x).log_errors()
        if population is not None and self.past is None:
            return population
        errors = relative(self._differenced_errors(), self.mean())
        return errors if population is None else np.where(np.isnan(population), np.nan, errors)

    def _differenced_errors(self) -> Floats:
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
    # Only a panel treats GammaMPA as a mixture. Other data are a panel with a row for each unit.
    law = replace(spec, panel=spec.panel or "row").mixing_law()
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
