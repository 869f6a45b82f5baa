"""Cross-validation of fitted models, by rows or by whole groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import batched
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.messages import silenced, warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._core.threads import run_on_workers
from pymc_polyaeppli._fit import method_of, read_arguments
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.estimation._point_fit import to_predict
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._rank import aliases
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.report._prediction import Prediction
from pymc_polyaeppli.report.forecasts._evaluation import evaluation_table
from pymc_polyaeppli.report.forecasts._scores import ForecastScores, forecast_scores
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.validation import _folds
from pymc_polyaeppli.validation._folds import Fold
from pymc_polyaeppli.validation._nesting import require_fits

FREQUENCY, WEIGHT, COMMON_WEIGHT = "(frequency)", "(weight)", "(common weight)"
"""Columns that the folds are given."""

HORIZON = "horizon"
LEVEL_OF_FORECASTS = 0.9


class _HeldOut(NamedTuple):
    """One model's results on one fold. The arrays are by held-out row."""

    scores: Floats
    """A group's joint score stands in its first row."""
    means: Floats
    of_forecasts: Floats
    """The `ForecastScores`, on a second axis. It is empty if no level was asked for."""
    is_predictable: Flags
    """False where a row needs a coefficient that the fold's training rows do not identify."""
    converged: bool


@dataclass(frozen=True)
class _Model:
    """A fit's arguments, and its rows as one frame."""

    name: Any
    frame: pd.DataFrame
    call: dict[str, Any]
    columns: list[str]
    """Those that `fit` is given: without a formula, any other would be taken for a margin."""
    spec: Specification
    """That of the fit to all rows."""

    @classmethod
    def of(cls, name: Any, fitted: Fit, rows: Ints, counting: dict[str, Any]) -> "_Model":
        design = fitted._training("cross_validate")[0]
        spec, call = design.spec, fitted._given("cross_validate")
        frame = pd.DataFrame(index=design.index) if design.data is None else design.data
        frame = frame.assign(**dict(zip(spec.margins, with_nan(design.rows.counts).T, strict=True)))
        call |= {"frequencies": FREQUENCY, "progressbar": False, "is_fold": True}
        call |= {layer.name: layer.option for layer in spec.recordings}  # The data may set them.
        if design.weights is not None:
            frame, call["weights"] = frame.assign(**{WEIGHT: design.weights}), WEIGHT
        frame = frame.iloc[rows].assign(**counting)
        needed = {*spec.margins, FREQUENCY, WEIGHT, spec.panel}
        columns = [x for x in frame if spec.has_formula or x in needed]
        return cls(name, frame, call, columns, spec)

    def rows(self, spec: Specification, chosen: Flags | Ints) -> Design:
        """Return some rows to score, with the weights that all models have in common."""
        rows = read_rows_like(spec, self.frame.iloc[chosen], "cross_validate")
        return with_counted_rows(rows, {"frequencies": FREQUENCY, "weights": COMMON_WEIGHT})

    def held_out(self, fold: Fold, groups: Ints, level: float | None) -> _HeldOut | str:
        """Fit the model to a fold and score the rest, or say why those rows do not allow that."""
        is_forecast = fold.horizons is not None
        train = self.frame.loc[fold.is_train, self.columns]
        with silenced():  # The whole fit has given its own warnings.
            try:
                design, sample = read_arguments(train, self.call)
                rows = self.rows(design.spec, fold.is_test)
            except ValueError as error:
                return f"For {self.name!r}: {error}"
            found = estimate(likelihood_of(design.spec, sample), method_of(design, self.call))
            if found.point.value == -np.inf:
                return f"For {self.name!r}, a fold's rows have probability zero."
            fitted = to_predict(found, design.counted_by)
            history = train if is_forecast and fitted.spec.panel else None
            prediction = Prediction.of_scored(fitted, rows, history)

        if is_forecast:
            scores = np.where(rows.row_weights > 0, prediction.score(rows.rows.counts), 0.0)
            scores *= rows.row_weights
        else:
            _, first, numbers = np.unique(groups[fold.is_test], True, True)
            scores = np.zeros(len(numbers))
            scores[first] = fitted.conditional.log_marginal(rows, numbers)
        is_predictable = np.ones(len(scores), dtype=bool)
        for alias in aliases(design):
            assert rows.covariates is not None
            is_predictable &= ~alias.affects(rows.covariates)
        means = prediction.recorded_moments(False)[0]
        of_forecasts = np.empty((len(means), 0, self.spec.k))
        if level is not None:
            of_forecasts = np.stack(forecast_scores(prediction, rows.rows.counts, level), axis=1)
        return _HeldOut(scores, means, of_forecasts, is_predictable, fitted.converged)


def _scored_by_all(
    plan: list[Fold], results: list[tuple[_HeldOut | str, ...]], groups: Ints
) -> list[Flags]:
    """Return, for each fold's held-out rows, whether every model could predict their whole group.

    Any others get a warning. The results are by model and fold.
    """
    by_fold, reasons = [], []
    for fold, of_models in zip(plan, zip(*results, strict=True), strict=True):
        reasons += [x for x in of_models if isinstance(x, str)]
        held_out = groups[fold.is_test]
        is_predictable = np.zeros(len(held_out), dtype=bool)
        if all(isinstance(x, _HeldOut) for x in of_models):
            is_predictable = np.all([x.is_predictable for x in of_models], axis=0)
        by_fold.append(~np.isin(held_out, held_out[~is_predictable]))

    is_scored = np.concatenate(by_fold)
    reason = reasons[0] if reasons else "They need a coefficient that the other rows leave open."
    if not is_scored.any():
        raise ValueError(f"No row can be predicted from the rest of its fold. {reason}")
    if n_rows := np.count_nonzero(~is_scored):
        warn(
            f"{n_rows:,} rows cannot be predicted from the rest of their fold, so they are left "
            f"out for every model. {reason}"
        )
    return by_fold


def _joined(name: Any, results: Sequence[Any], is_scored: list[Flags]) -> list[Floats]:
    """Return a model's `scores`, `means` and `of_forecasts`, for the scored rows, by fold."""
    if n_failed := sum(isinstance(x, _HeldOut) and not x.converged for x in results):
        warn(f"{n_failed} of the {len(results)} fits of {name!r} did not converge.")
    used = [(x, kept) for x, kept in zip(results, is_scored, strict=True) if kept.any()]
    fields = "scores", "means", "of_forecasts"
    return [np.concatenate([getattr(x, field)[kept] for x, kept in used]) for field in fields]


def _paired(fits: Any) -> list[Design]:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("cross_validate takes fits by name, such as {'one': fit1, 'two': fit2}.")
    require_fits(dict(fits))
    designs = [each._training("cross_validate")[0] for each in fits.values()]
    first, *others = (
        np.column_stack([x.rows.counts[:, np.argsort(x.spec.margins)], x.rows.frequencies])
        for x in designs
    )
    limits = {frozenset(zip(x.spec.margins, x.spec.upper, strict=True)) for x in designs}
    if len(limits) > 1 or not all(np.array_equal(first, other) for other in others):
        raise ValueError(
            "These are fits of different data. To share their folds, they must have the same "
            "counts and top-coding, with their rows in the same order."
        )
    return designs


def _common_weights(designs: list[Design]) -> Floats:
    """Return the fits' weights if they all have the same, and else weights of 1."""
    ones = np.ones(len(designs[0].index))
    first, *others = (ones if x.weights is None else x.weights for x in designs)
    return first if all(np.allclose(first, x, rtol=1e-6, atol=0) for x in others) else ones


def _allowance_for_overlap(origins: Ints, horizon: int) -> float:
    """Return what multiplies the usual variance of a sum over origins, if their forecasts overlap.

    Two origins' totals are taken to be correlated by the share of periods that they have in common.
    That makes the sum vary more, and the totals differ less among themselves.
    """
    n = len(origins)
    total = np.maximum(1 - np.abs(origins - origins[:, None]) / horizon, 0).sum()
    return float(total * (n - 1) / (n**2 - total)) if n > 1 else np.nan


def _ranking(
    scores: Floats, deviance: list[float], index: pd.Index, allowance: float
) -> pd.DataFrame:
    """`scores` is by model and group. The `allowance` is 1 for independent groups."""
    totals = scores.sum(axis=1)
    with np.errstate(invalid="ignore"):  # A model may give a held-out row no probability.
        gaps = pd.DataFrame(scores - scores[totals.argmax()], index)
    ranking = pd.DataFrame({"score": totals, "difference": gaps.sum(axis=1, skipna=False)}, index)
    ranking["dse"] = gaps.std(axis=1, skipna=False) * (allowance * scores.shape[1]) ** 0.5
    return ranking.assign(deviance=deviance).sort_values("score", ascending=False, kind="stable")


def cross_validate(
    fits: Mapping[Any, Fit],
    folds: int | str | None = 5,
    group: str | None = None,
    random_seed: Any = None,
    *,
    time: str | None = None,
    horizon: int | None = None,
    level: float | None = None,
    by: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Fit each model again without each fold, and score it on that fold.

    All models get the same folds. Each fold is fitted afresh, so nothing that is held out reaches
    it. Rows are scored with the fits' weights, or all alike if those differ between the fits. Rows
    that some model cannot predict from their fold are left out for all, with a warning.

    Parameters
    ----------
    fits : mapping
        Results of `fit` or `select` on the same rows, by name.
    folds : int, str or None
        The number of random folds, or a column that names each row's fold. None leaves out each
        group, or each row, in turn.
    group : str, optional
        A column whose groups are left out whole. Each is scored jointly, with any effects that its
        rows share integrated out. The default is the units of any panel, or else single rows.
    random_seed : int or Generator, optional
        The seed of the folds.
    time : str, optional
        A column of periods. Each of the last `folds` periods is then forecast from all before it,
        and its rows are scored one by one.
    horizon : int, optional
        With `time`: how many periods each fold forecasts. Its origin lies one period after that of
        the fold before it, and the last fold ends with the data. A period with no rows counts too.
    level : float, optional
        The level of predictive intervals. It adds ``coverage`` and ``rps``, as in `Fit.evaluate`.
        With a `horizon` the default is 0.9.
    by : str or list of str, optional
        ``"margin"`` gives the table of `Fit.evaluate` for the held-out means, by model and margin.
        Columns of the data split it further, and with `time` so does ``"horizon"``.
    n_jobs : int, optional
        The number of joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    DataFrame
        By model, best first: the held-out log ``score``, its ``difference`` from the best, that
        difference's standard error ``dse``, and the Poisson ``deviance`` of the held-out means.
        Any ``coverage`` and ``rps`` are averages over the margins.

    Examples
    --------
    >>> fit = pa.fit(pa.datasets.australian_health())
    >>> fits = {"one rho": fit, "two": fit.refit(rho_margins=True)}
    >>> pa.cross_validate(fits, random_seed=1).index.tolist()
    ['two', 'one rho']
    """
    first, is_forecast = (designs := _paired(fits))[0], time is not None
    if is_forecast and group is not None:
        table.require_compatible({}, table.FOLDS_IN_TIME, table.FOLDS_OF_GROUPS)
    if horizon is not None and not is_forecast:
        raise ValueError("horizon= counts periods, so it needs their column, as in time='week'.")
    if level is None and horizon is not None:
        level = LEVEL_OF_FORECASTS
    if level is not None:
        normal_quantile(level)
    weights = _common_weights(designs)
    rows = np.flatnonzero(first.rows.informative & (weights > 0))
    frequencies = first.rows.frequencies[rows]
    groups = None if is_forecast else _folds.groups_of(designs, group)
    if groups is None:  # The observations behind one row are scored apart.
        check_grid(
            float(frequencies.sum()) * first.spec.k, "These folds", "Compare by AIC instead."
        )
        rows, frequencies = np.repeat(rows, frequencies), np.ones(frequencies.sum(), dtype=np.int64)
    groups = np.arange(len(rows)) if groups is None else pd.factorize(groups[rows])[0]
    if is_forecast:
        times = _folds.column_of(first, time, "time").iloc[rows]
        plan = _folds.forward_folds(times, folds, horizon)
    elif isinstance(folds, str):
        plan = _folds.given_folds(_folds.column_of(first, folds, "folds").iloc[rows], groups)
    else:
        plan = _folds.random_folds(groups, folds, random_seed)
        _folds.warn_of_interpolation(designs if group is None else [])
    plan = _folds.without_rare_levels(plan, designs, rows)
    further = [x for x in np.atleast_1d([] if by is None else by).tolist() if x != "margin"]
    has_own_horizon = first.data is not None and HORIZON in first.data and horizon is None
    if HORIZON in further and not (is_forecast or has_own_horizon):
        raise ValueError("by='horizon' is for forecasts, so it needs time=, as in time='week'.")
    by_horizon = is_forecast and HORIZON in further and not has_own_horizon
    for name in (x for x in further if not (by_horizon and x == HORIZON)):
        _folds.column_of(first, name, "by")

    counting = {FREQUENCY: frequencies, COMMON_WEIGHT: weights[rows]}
    models = [_Model.of(name, each, rows, counting) for name, each in fits.items()]
    tasks = [partial(model.held_out, fold, groups, level) for model in models for fold in plan]
    found = []
    with progress("Folds", len(tasks), progressbar) as advance:
        for result in run_on_workers(tasks, n_jobs):
            found.append(result)
            advance(1)
    by_model = list(batched(found, len(plan)))
    is_scored = _scored_by_all(plan, by_model, groups)
    at = np.concatenate(
        [np.flatnonzero(x.is_test)[y] for x, y in zip(plan, is_scored, strict=True)]
    )
    fold_of = np.repeat(np.arange(len(plan)), [x.sum() for x in is_scored])

    scores, tables = [], []
    for model, results in zip(models, by_model, strict=True):
        by_row, means, of_forecasts = _joined(model.name, results, is_scored)
        scores.append(by_row)
        scored = model.rows(model.spec, at)
        if by_horizon:
            horizons = np.array([fold.horizons for fold in plan])[fold_of, at]
            scored = replace(scored, source=scored.source.assign(**{HORIZON: horizons}))
        judged = None if level is None else ForecastScores(*of_forecasts.swapaxes(0, 1))
        tables.append(evaluation_table(scored, means, further, judged))
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    if by is not None:
        return pd.concat(tables, keys=index)

    numbers, distinct = pd.factorize(groups[at] if horizon in (None, 1) else fold_of)
    allowance = 1.0 if horizon in (None, 1) else _allowance_for_overlap(distinct, horizon)
    by_group = np.array([np.bincount(numbers, x) for x in scores])
    ranking = _ranking(by_group, [x["deviance"].sum() for x in tables], index, allowance)
    if level is None:
        return ranking
    averages = [x[list(ForecastScores._fields)].mean() for x in tables]
    return ranking.join(pd.DataFrame(averages, index))
