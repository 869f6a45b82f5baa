"""Cross-validation of fitted models, by rows or by whole groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli import _folds
from pymc_polyaeppli._core.arrays import Flags, Floats, Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.messages import silenced, warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._core.threads import run_on_workers
from pymc_polyaeppli._fit import method_of, read_arguments
from pymc_polyaeppli._folds import Fold
from pymc_polyaeppli._nesting import require_fits
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting._estimation import estimate
from pymc_polyaeppli.fitting._point_fit import to_predict
from pymc_polyaeppli.fitting.likelihood._marginal import likelihood_of
from pymc_polyaeppli.fitting.search._starts import carried_over
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._evaluation import evaluation_table
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._prediction import Prediction

FREQUENCY, WEIGHT, COMMON_WEIGHT = "(frequency)", "(weight)", "(common weight)"
"""Columns that the folds are given."""


@dataclass(frozen=True)
class _Model:
    """A fit's arguments, and its rows as one frame."""

    name: Any
    frame: pd.DataFrame
    call: dict[str, Any]
    columns: list[str]
    """Those that `fit` is given: without a formula, any other would be taken for a margin."""
    whole: Estimate
    """The estimate from all rows, from which a fold climbs."""

    @classmethod
    def of(cls, name: Any, fitted: Fit, rows: Ints, counting: dict[str, Any]) -> "_Model":
        design, whole = fitted._training("cross_validate")
        spec, call = design.spec, fitted._given("cross_validate")
        frame = pd.DataFrame(index=design.index) if design.data is None else design.data
        frame = frame.assign(**dict(zip(spec.margins, with_nan(design.rows.counts).T, strict=True)))
        call |= {"frequencies": FREQUENCY, "progressbar": False}
        call |= {layer.name: layer.option for layer in spec.recordings}  # The data may set them.
        if design.weights is not None:
            frame, call["weights"] = frame.assign(**{WEIGHT: design.weights}), WEIGHT
        frame = frame.iloc[rows].assign(**counting)
        needed = {*spec.margins, FREQUENCY, WEIGHT, spec.panel}
        columns = [x for x in frame if spec.has_formula or x in needed]
        return cls(name, frame, call, columns, whole)

    def _fitted(self, train: pd.DataFrame, is_forecast: bool) -> PointFit:
        """A forecast starts afresh, so that nothing of a later period can reach it."""
        design, sample = read_arguments(train, self.call)
        objective = likelihood_of(design.spec, sample)
        likelihood, whole = objective.likelihood, self.whole
        start = carried_over(
            whole.likelihood, whole.theta, likelihood, np.zeros(len(likelihood.lower))
        )
        method = method_of(design, self.call)
        found = estimate(objective, method, hints=[] if is_forecast else [start])
        if not (found.optimum.converged or is_forecast):
            found = estimate(objective, method)
        return to_predict(found, design.counted_by)

    def rows(self, spec: Specification, chosen: Flags) -> Design:
        """Return some rows to score, with the weights that all models have in common."""
        rows = read_rows_like(spec, self.frame[chosen], "cross_validate")
        return with_counted_rows(rows, {"frequencies": FREQUENCY, "weights": COMMON_WEIGHT})

    def held_out(
        self, number: int, fold: Fold, groups: Ints, is_forecast: bool
    ) -> tuple[Floats, Floats, list[bool]]:
        """Return the held-out groups' scores, the rows' means, and whether the fit converged."""
        train = self.frame.loc[fold.is_train, self.columns]
        try:
            with silenced():  # The whole fit has given its own warnings.
                fitted = self._fitted(train, is_forecast)
                rows = self.rows(fitted.spec, fold.is_test)
                history = train if is_forecast and fitted.spec.panel else None
                prediction = Prediction.of_scored(fitted, rows, history)
        except ValueError as error:
            raise ValueError(f"Fold {number} of {self.name!r} failed. {error}") from error
        if is_forecast:
            scores = np.where(rows.row_weights > 0, prediction.score(rows.rows.counts), 0.0)
            scores *= rows.row_weights
        else:
            numbers = np.unique(groups[fold.is_test], return_inverse=True)[1]
            scores = fitted.unseen.log_marginal(rows, numbers)
        return scores, prediction.recorded_moments(False)[0], [fitted.converged]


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


def _ranking(scores: Floats, deviance: list[float], index: pd.Index) -> pd.DataFrame:
    """`scores` is by model and independent group."""
    totals = scores.sum(axis=1)
    with np.errstate(invalid="ignore"):  # A model may give a held-out row no probability.
        gaps = pd.DataFrame(scores - scores[totals.argmax()], index)
    table = pd.DataFrame({"score": totals, "difference": gaps.sum(axis=1, skipna=False)}, index)
    table["dse"] = gaps.std(axis=1, skipna=False) * scores.shape[1] ** 0.5
    return table.assign(deviance=deviance).sort_values("score", ascending=False, kind="stable")


def cross_validate(
    fits: Mapping[Any, Fit],
    folds: int | str | None = 5,
    group: str | None = None,
    random_seed: Any = None,
    *,
    time: str | None = None,
    by: str | Sequence[str] | None = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Fit each model again without each fold, and score it on that fold.

    All models get the same folds. Except in forecasts, each climbs from its fit to all rows, so it
    follows that maximum if there are several. Rows are scored with the fits' weights, or all alike
    if those differ between the fits.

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
    by : str or list of str, optional
        ``"margin"`` gives the table of `Fit.evaluate` for the held-out means, by model and margin.
        Columns of the data split it further.
    n_jobs : int, optional
        The number of joblib workers, -1 for all cores. The result does not depend on it.
    progressbar : bool
        Whether long work shows its progress.

    Returns
    -------
    DataFrame
        By model, best first: the held-out log ``score``, its ``difference`` from the best, that
        difference's standard error ``dse``, and the Poisson ``deviance`` of the held-out means.

    Examples
    --------
    >>> fit = pa.fit(pa.datasets.australian_health())
    >>> fits = {"one rho": fit, "two": fit.refit(rho_margins=True)}
    >>> pa.cross_validate(fits, random_seed=1).index.tolist()
    ['two', 'one rho']
    """
    first, is_forecast = (designs := _paired(fits))[0], time is not None
    if is_forecast and group is not None:
        raise ValueError("time= forecasts every group, so leave group= out.")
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
        plan = _folds.forward_folds(_folds.column_of(first, time, "time").iloc[rows], folds)
    elif isinstance(folds, str):
        plan = _folds.given_folds(_folds.column_of(first, folds, "folds").iloc[rows], groups)
    else:
        plan = _folds.random_folds(groups, folds, random_seed)
        _folds.warn_of_interpolation(designs if group is None else [])
    plan = _folds.without_rare_levels(plan, designs, rows)
    further = [x for x in np.atleast_1d([] if by is None else by).tolist() if x != "margin"]
    for name in further:
        _folds.column_of(first, name, "by")

    counting = {FREQUENCY: frequencies, COMMON_WEIGHT: weights[rows]}
    models = [_Model.of(name, each, rows, counting) for name, each in fits.items()]
    is_scored = np.any([fold.is_test for fold in plan], axis=0)
    order = np.argsort(np.concatenate([np.flatnonzero(fold.is_test) for fold in plan]))
    tasks = [
        partial(model.held_out, number, fold, groups, is_forecast)
        for model in models
        for number, fold in enumerate(plan, 1)
    ]
    found = []
    with progress("Folds", len(tasks), progressbar) as advance:
        for result in run_on_workers(tasks, n_jobs):
            found.append(result)
            advance(1)
    scores, tables = [], []
    for model, results in zip(models, batched(found, len(plan)), strict=True):
        by_group, means, converged = map(np.concatenate, zip(*results, strict=True))
        if count := np.count_nonzero(~converged):
            warn(f"{count} of the {len(plan)} fits of {model.name!r} did not converge.")
        scored = model.rows(model.whole.likelihood.spec, is_scored)
        tables.append(evaluation_table(scored, means[order], further))
        scores.append(by_group)
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    if by is not None:
        return pd.concat(tables, keys=index)
    return _ranking(np.array(scores), [x["deviance"].sum() for x in tables], index)
