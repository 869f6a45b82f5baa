"""A fit's distributions for rows: for the population, or given each unit's history."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK
from pymc_polyaeppli._core.laws.law import Law, take_rows
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.mixing.classes import Classes
from pymc_polyaeppli._core.mixing.history import UNIT, AfterHistory, History
from pymc_polyaeppli._core.mixing.lattice import LatticeMixture
from pymc_polyaeppli._core.mixing.mixture import Mixture, Units
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli.data._frames import as_frame, to_pandas
from pymc_polyaeppli.data.formula._grouping import match_levels
from pymc_polyaeppli.fitting._intervals import wald_quantile
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like, read_units
from pymc_polyaeppli.model.mixing._gamma import SharedGamma
from pymc_polyaeppli.report._delta import linearise, log_mean_errors
from pymc_polyaeppli.report._draws import Sampled, warn_if_few_carry
from pymc_polyaeppli.report._fitted import Fitted
from pymc_polyaeppli.report._history import given_history, unit_term
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.stats._view import View

BLUR = 0.2  # Enough to fill the gaps between the nodes of a lattice.


def history_of(fitted: Fitted, law: Mixture, rows: Design, unit: Ints, n_units: int) -> History:
    """Sort rows by their unit's number, leaving out those whose number is negative."""
    order = np.flatnonzero(unit >= 0)[np.argsort(unit[unit >= 0], kind="stable")]
    parameters = fitted.parameters(rows.covariates)
    inputs = take_rows(parameters.inputs(unit.shape), order)
    inputs[AT_RISK.name] = np.ones((1, fitted.spec.k))  # The counts are MISSING where not at risk.
    counts = fitted.spec.coded(rows.rows.counts[order])
    return History(law, counts, inputs, Units.of_sorted(unit[order], n_units))


def _quantiles(
    weights: Floats, logs: Floats, errors: Floats, blur: float, quantile: float
) -> Floats:
    """Return both tails' quantiles of a value at a random node plus a normal error.

    `logs` is by row, node and margin. The share `blur` of its variance is spread out as normal.
    """
    weights, errors = weights[..., None], errors[:, None]
    mean = (weights * logs).sum(axis=1, keepdims=True)
    variance = (weights * (logs - mean) ** 2).sum(axis=1, keepdims=True)
    centres = mean + np.sqrt(1 - blur) * (logs - mean)
    width = np.sqrt(blur * variance + errors**2 + 1e-20)
    targets = ndtr([-quantile, quantile]).reshape(2, 1, 1, 1)
    below = centres.min(axis=1, keepdims=True) - quantile * width
    above = centres.max(axis=1, keepdims=True) + quantile * width
    for _ in range(40):
        middle = (below + above) / 2
        is_low = (weights * ndtr((middle - centres) / width)).sum(axis=-2, keepdims=True) < targets
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    return above[:, :, 0]


def _includes(history: Any, frame: pd.DataFrame) -> bool:
    """Whether a history has all of a frame's rows, with the same index and values."""
    if not history.index.is_unique or not frame.index.isin(history.index).all():
        return False
    columns = frame.columns.intersection(history.columns)
    return history.loc[frame.index, columns].equals(frame[columns])


@dataclass(frozen=True)
class Prediction:
    """New rows and, for a panel, each one's unit and the earlier rows of those units."""

    fitted: Fitted
    x: Covariates | None
    n_rows: int
    past: Design | None = None
    unit: Any = None
    past_unit: Any = None
    earlier: pd.DataFrame | None = None
    """The history as it was given."""

    @classmethod
    def read(
        cls, fitted: Fitted, frame: pd.DataFrame, x: Covariates | None, history: Any
    ) -> "Prediction":
        spec = fitted.spec
        if history is None:
            return cls(fitted, x, len(frame))
        earlier, term = None if history is False else to_pandas(history), unit_term(spec)
        if earlier is not None and spec.panel is None and term is None:
            raise ValueError(
                "history= needs a fit with panel=, ar1(t | id) or (1 | id), in which a unit's rows "
                "share something."
            )
        if earlier is None or (isinstance(earlier, pd.DataFrame) and earlier.empty):
            return cls(fitted, term.as_unseen(x) if term and x else x, len(frame))
        if fitted.samples:
            raise ValueError(
                "A posterior takes no history=. Sample the model on those rows too, or use pa.fit."
            )
        earlier = as_frame(earlier, "history=")
        if term is not None and isinstance(fitted, PointFit):
            fitted = given_history(fitted, term, earlier)
            return cls(
                fitted, fitted.spec.covariates(frame, quiet=True), len(frame), earlier=earlier
            )
        assert spec.panel is not None
        units, known = read_units(frame, spec.panel), read_units(earlier, spec.panel)
        found = match_levels(spec.panel, units.categories, known.categories)
        numbers = np.full(len(known.categories), -1)
        numbers[found[found >= 0]] = np.flatnonzero(found >= 0)
        past = read_rows_like(spec, earlier, "history")
        unit = units.codes.astype(np.int64)
        return cls(fitted, x, len(frame), past, unit, numbers[known.codes], earlier)

    @classmethod
    def of_scored(cls, fitted: Fitted, rows: Design, history: Any) -> "Prediction":
        """Return the prediction of rows that come with their counts."""
        frame = pd.DataFrame(index=rows.index) if rows.frame is None else rows.frame
        prediction = cls.read(fitted, frame, rows.covariates, history)
        if prediction.earlier is not None and _includes(prediction.earlier, frame):
            warn(
                "history= includes the very rows that are scored, so each is predicted from its "
                "own counts, and the result is too good. Give only the earlier rows."
            )
        return prediction

    def _unit_histories(self, mixing: Mixture) -> History:
        assert self.past is not None
        n_units = self.unit.max() + 1
        return history_of(self.fitted, mixing, self.past, self.past_unit, n_units)

    def law(self) -> tuple[Law, Parameters]:
        """Return the law of the true counts, and its parameters for each row."""
        spec, (law, parameters) = self.fitted.spec, self.fitted.law(self.x)
        parameters = parameters.with_new_axis() if self.x is None else parameters
        parameters = parameters.broadcast_to((*self.fitted.samples, self.n_rows))
        mixing = spec.mixture(self.x)
        if self.past is None or mixing is None:
            return law, parameters
        history = self._unit_histories(mixing)
        if isinstance(mixing, Classes):  # A history only changes their weights.
            return mixing, parameters.replace(weights=history.posterior[0][self.unit])
        by_unit = parameters.only(mixing.base.parameters).extend({UNIT: 1.0 * self.unit})
        return AfterHistory(mixing.base, history), by_unit

    def view(self, recorded: bool = False) -> View:
        law, parameters = self.law()
        return View.whole(self.fitted.spec.as_recorded(law) if recorded else law, parameters)

    def parts(self, random_seed: Any = 0) -> Iterator[tuple[slice, "Prediction"]]:
        """Yield some rows at a time, with their prediction. The seed is for unseen levels."""
        fitted = self.fitted.for_new_rows(self.x, np.random.default_rng(random_seed))
        for rows in fitted.chunks(self.n_rows):
            x = self.x if self.x is None or not fitted.samples else self.x.take(rows)
            yield rows, replace(self, fitted=fitted, x=x, n_rows=rows.stop - rows.start)

    def at_points(self) -> Iterator["Prediction"]:
        """Yield the prediction at the estimate, or at each of some draws."""
        fitted = self.fitted.for_new_rows(self.x, np.random.default_rng(0))
        return (replace(self, fitted=point) for point in fitted.points())

    def score(self, counts: Ints, random_seed: Any = 0) -> Floats:
        """Return each row's log-probability as it is recorded, averaged over any draws."""
        scores = np.empty(self.n_rows)
        for rows, part in self.parts(random_seed):
            logp = part.view(recorded=True).logpmf(counts[rows]).reshape(-1, part.n_rows)
            scores[rows] = logp[0] if len(logp) == 1 else logsumexp(logp, axis=0, b=1 / len(logp))
        return scores

    def recorded_moments(self, with_variances: bool = True) -> tuple[Floats, Floats]:
        """Return the recorded counts' means and variances, by row and margin."""
        spec = self.fitted.spec
        means, variances = np.zeros((2, self.n_rows, spec.k))
        totals: Any = 0.0
        for rows, part in self.parts():
            view = part.view(recorded=True)
            margins = [view.select([i]) for i in range(spec.k)]
            drawn = view.mean().reshape(-1, part.n_rows, spec.k)
            averaged = drawn if spec.recordings else part.mean().reshape(drawn.shape)
            means[rows] = averaged.mean(axis=0)
            totals += averaged.sum(axis=1)
            for i, margin in enumerate(margins if with_variances else ()):
                within = margin.cov().reshape(-1, part.n_rows).mean(axis=0)
                variances[rows, i] = within + drawn[..., i].var(axis=0)
        warn_if_few_carry(totals)
        return means, variances

    def mean(self) -> Floats:
        """Return the true counts' means, with any axes of samples first."""
        if self.fitted.samples and self.x is not None:
            return self.fitted.means(self.x)
        law, parameters = self.law()
        return law.mean(parameters)

    def mean_with_interval(self, level: float) -> tuple[Floats, ...]:
        """For a level that is not known, the interval is for that level's own mean."""
        if isinstance(self.fitted, PointFit):
            return self.mean(), *self._interval(self.fitted, wald_quantile(level, self.fitted.df))
        found = []
        for _, part in self.parts():
            means = Sampled(part.mean()).summary(level).value
            found.append((means, *Sampled(part.view().mean()).ends(level)))
        return tuple(np.concatenate(found, axis=1))

    def _interval(self, fit: PointFit, quantile: float) -> tuple[Floats, Floats]:
        """Return an interval for each mean. With a history, that is the mean of the unit itself."""
        means, errors = self.mean(), self._log_errors(fit)
        mixing = self.fitted.spec.mixture(self.x)
        if self.past is None or mixing is None:
            factor = LOG.invert(quantile * errors)
            if fit.pooled is not None and self.x is not None:  # It lies round the effects' median.
                means = fit.spec.population_law(self.x).mean(fit.parameters(self.x))
            return means / factor, means * factor
        history, ends = self._unit_histories(mixing), np.empty((2, *means.shape))
        parameters = self.fitted.parameters(self.x).broadcast_to((self.n_rows,))
        for rows in history.batches(self.unit, 1):
            weights, multipliers = history.nodes(self.unit[rows]).padded()
            each = parameters.only(mixing.base.parameters).take(rows).with_new_axis()
            by_node = mixing.base.mean(each.replace(**scale_rates(each.arrays, multipliers)))
            logs, blur = (
                np.log(np.maximum(by_node, 1e-300)),
                BLUR * isinstance(mixing, LatticeMixture),
            )
            ends[:, rows] = _quantiles(weights, logs, errors[rows], blur, quantile)
        lower, upper = np.exp(ends) * (means > 0)
        return lower, upper

    def _log_errors(self, fit: PointFit) -> Floats:
        """Return the standard errors of the means' logs; NaN where a coefficient runs away."""
        population = None if self.x is None else log_mean_errors(fit, self.x)
        if population is not None and self.past is None:
            return population
        errors = linearise(fit, lambda moved: replace(self, fitted=moved).mean()).log().error
        return errors if population is None else np.where(np.isnan(population), np.nan, errors)


def latent_table(fitted: Fitted, rows: Design) -> pd.DataFrame:
    """Return each row's or unit's posterior mean of its latent state and of its multipliers."""
    spec = fitted.spec
    # Only a panel treats GammaMPA as a mixture. Other data are a panel with a row for each unit.
    is_gamma = spec.family.ties_margins and not spec.mixing.adds
    law = (SharedGamma() if is_gamma else spec.mixing).mixture(spec.row_law())
    if law is None:
        raise ValueError("latent needs a fit with classes=, factors= or family='gamma_mpa'.")
    unit, index = np.arange(len(rows.index)), rows.labels
    if rows.units is not None:
        unit, index = rows.units.codes.astype(np.int64), rows.unit_ids
    points = fitted.for_new_rows(rows.covariates, np.random.default_rng(0)).points()
    found = [history_of(point, law, rows, unit, len(index)).posterior[:2] for point in points]
    state, multipliers = (np.mean(each, axis=0) for each in zip(*found, strict=True))
    columns = [f"{dim}[{i}]" for dim, labels in spec.mixing.coords.items() for i in labels]
    values = np.hstack(
        [state[:, : len(columns)], multipliers if spec.shared else multipliers[:, :-1]]
    )
    columns += [f"multiplier[{name}]" for name in spec.margins]
    return pd.DataFrame(values, index, columns + (["multiplier_shared"] if spec.shared else []))
