"""A fit's distributions for rows: for the population, or given each unit's history."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.data._frames import as_frame, to_pandas
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.mixing._gamma import SharedGamma
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.prediction._given_history import given_history
from pymc_polyaeppli.prediction._panel import history_of
from pymc_polyaeppli.report._fitted import Fitted
from pymc_polyaeppli.stats._view import View


def is_empty(history: Any) -> bool:
    """Whether a history says that every unit is new."""
    history = to_pandas(history)
    return history is False or (isinstance(history, pd.DataFrame) and history.empty)


def unseen_terms(fitted: Fitted, history: Any) -> list[Levelled]:
    """Return the terms whose fitted levels a history sets aside."""
    spec = fitted.spec
    if history is not None and history is not False and not (spec.panel or spec.unit_terms):
        raise ValueError(
            "history= needs a fit with panel=, ar1(t | id) or (1 | id), in which a unit's rows "
            "share something."
        )
    return spec.unit_terms if is_empty(history) else []


def _warn_of_other_levels(spec: Specification, history: pd.DataFrame, new: pd.DataFrame) -> None:
    """A history has no say on other terms than its units', though it may look as if it had."""
    for term in spec.levelled_terms:
        columns = list(term.unit)
        if not columns or term.unit == spec.unit_terms[0].unit:
            continue
        if {*columns} <= {*history.columns} & {*new.columns}:
            both = history[history[columns].isin(new[columns].to_dict("list")).all(axis=1)]
            if len(both) and np.asarray(term.level_codes(both)).max() >= term.n_levels:
                warn(
                    f"history= acts on {spec.unit_terms[0].label}, the term with the most levels. "
                    f"The new levels of {term.label} are predicted as if they had no history. To "
                    "use theirs, refit with those rows."
                )


def conditioned_on_history(
    fitted: Any, frame: Any, history: Any, rng: np.random.Generator | None = None
) -> Any:
    """Return the model for a frame's rows, given any history."""
    if history is None or is_empty(history):
        return fitted
    history = as_frame(history, "history=")
    _warn_of_other_levels(fitted.spec, history, frame)
    conditional = given_history(fitted.conditional, history, frame, fitted.counted_by, rng)
    return fitted.with_conditional(conditional)


def _includes(history: Any, frame: pd.DataFrame) -> bool:
    """Whether a history has all of a frame's rows, with the same index and values."""
    if not history.index.is_unique or not frame.index.isin(history.index).all():
        return False
    columns = frame.columns.intersection(history.columns)
    return history.loc[frame.index, columns].equals(frame[columns])


@dataclass(frozen=True)
class Prediction:
    fitted: Fitted
    x: Covariates | None
    n_rows: int

    @classmethod
    def read(cls, fitted: Fitted, frame: pd.DataFrame, history: Any) -> "Prediction":
        unseen = unseen_terms(fitted, history)
        fitted = conditioned_on_history(fitted, frame, history)
        return cls(fitted, fitted.spec.covariates(frame, unseen=unseen), len(frame))

    @classmethod
    def of_scored(cls, fitted: Fitted, rows: Design, history: Any) -> "Prediction":
        """Return the prediction of rows that come with their counts."""
        x = rows.covariates
        for term in unseen_terms(fitted, history):
            assert x is not None
            x = term.as_unseen(x)
        if history is None or is_empty(history):
            return cls(fitted, x, len(rows.index))
        assert rows.frame is not None
        fitted = conditioned_on_history(fitted, rows.frame, history)
        if _includes(as_frame(history), rows.frame):
            warn(
                "history= includes the very rows that are scored, so each is predicted from its "
                "own counts, and the result is too good. Give only the earlier rows."
            )
        return cls(fitted, fitted.spec.covariates(rows.frame, quiet=True), len(rows.index))

    def law(self) -> tuple[Law, Parameters]:
        """Return the law of the true counts, and its parameters for each row."""
        law, parameters = self.fitted.law(self.x)
        if len(parameters.batch_shape) == len(self.fitted.samples):  # It is one for all rows.
            parameters = parameters.with_new_axis()
        return law, parameters.broadcast_to((*self.fitted.samples, self.n_rows))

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

    def recorded_moments(self, with_variances: bool = True) -> tuple[Floats, Floats, Flags]:
        """Return the recorded counts' means, variances and `is_median`, by row and margin."""
        spec = self.fitted.spec
        means, variances = np.zeros((2, self.n_rows, spec.k))
        is_median = np.zeros(means.shape, dtype=bool)
        for rows, part in self.parts():
            view = part.view(recorded=True)
            margins = [view.select([i]) for i in range(spec.k)]
            drawn = view.mean().reshape(-1, part.n_rows, spec.k)
            averaged = drawn if spec.recordings else part.mean().reshape(drawn.shape)
            means[rows], is_median[rows] = self.fitted.summed_up(averaged)
            for i, margin in enumerate(margins if with_variances else ()):
                within = margin.cov().reshape(-1, part.n_rows).mean(axis=0)
                variances[rows, i] = within + drawn[..., i].var(axis=0)
        return means, variances, is_median

    def mean(self) -> Floats:
        """Return the true counts' means, with any axes of samples first."""
        if self.x is not None:
            return self.fitted.means(self.x)
        law, parameters = self.law()
        return law.mean(parameters)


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
    each_point = (point.parameters(rows.covariates) for point in points)
    found = [history_of(law, x, rows, unit, len(index)).posterior[:2] for x in each_point]
    state, multipliers = (np.mean(each, axis=0) for each in zip(*found, strict=True))
    columns = [f"{dim}[{i}]" for dim, labels in spec.mixing.coords.items() for i in labels]
    values = np.hstack(
        [state[:, : len(columns)], multipliers if spec.shared else multipliers[:, :-1]]
    )
    columns += [f"multiplier[{name}]" for name in spec.margins]
    return pd.DataFrame(values, index, columns + (["multiplier_shared"] if spec.shared else []))
