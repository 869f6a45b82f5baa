"""Cross-validation of fitted models, by rows or by whole groups."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli._core.threads import run_on_workers
from pymc_polyaeppli._fit import method_of, read_arguments
from pymc_polyaeppli._nesting import require_same_data
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.data.formula._columns import complete_column
from pymc_polyaeppli.fitting._estimate import Estimate
from pymc_polyaeppli.fitting._estimation import estimate
from pymc_polyaeppli.fitting._point_fit import to_predict
from pymc_polyaeppli.fitting.likelihood._marginal import likelihood_of
from pymc_polyaeppli.fitting.search._starts import carried_over
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows
from pymc_polyaeppli.report._evaluation import deviances
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._prediction import Prediction

FREQUENCY, WEIGHT = "(frequency)", "(weight)"  # Columns that the folds are given.


@dataclass(frozen=True)
class _Model:
    """A fit's arguments, and its rows as one frame."""

    name: Any
    frame: pd.DataFrame
    call: dict[str, Any]
    columns: list[str]
    """Those that `fit` is given: without a formula, any other would be taken for a margin."""
    whole: Estimate
    """The estimate from all rows, from which each fold climbs."""

    @classmethod
    def of(cls, name: Any, fitted: Fit, rows: Ints, frequencies: Ints) -> "_Model":
        design, whole = fitted._training("cross_validate")
        spec, call = design.spec, fitted._given("cross_validate")
        frame = pd.DataFrame(index=design.index) if design.data is None else design.data
        frame = frame.assign(**dict(zip(spec.margins, with_nan(design.rows.counts).T, strict=True)))
        call |= {"frequencies": FREQUENCY, "progressbar": False}
        call |= {layer.name: layer.option for layer in spec.recordings}  # The data may set them.
        if design.weights is not None:
            frame, call["weights"] = frame.assign(**{WEIGHT: design.weights}), WEIGHT
        frame = frame.iloc[rows].assign(**{FREQUENCY: frequencies})
        needed = {*spec.margins, FREQUENCY, WEIGHT, spec.panel}
        columns = [x for x in frame if spec.has_formula or x in needed]
        return cls(name, frame, call, columns, whole)

    def _fitted(self, train: pd.DataFrame) -> PointFit:
        design, sample = read_arguments(train, self.call)
        objective = likelihood_of(design.spec, sample)
        likelihood, whole = objective.likelihood, self.whole
        start = carried_over(
            whole.likelihood, whole.theta, likelihood, np.zeros(len(likelihood.lower))
        )
        method = method_of(design, self.call)
        found = estimate(objective, method, hints=[start])
        if not found.optimum.converged:
            found = estimate(objective, method)
        return to_predict(found, design.counted_by)

    def held_out(self, number: int, is_test: Any, groups: Ints) -> tuple[Floats, float, bool]:
        """Return the held-out groups' scores, their deviance, and whether the fit converged."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # The whole fit has given its own.
                fitted = self._fitted(self.frame.loc[~is_test, self.columns])
                rows = read_rows_like(fitted.spec, self.frame[is_test], "cross_validate")
        except ValueError as error:
            raise ValueError(
                f"Fold {number} of {self.name!r} failed. {error} If a fold takes all the rows of a "
                "level, merge rare levels, or write that factor as a group term, (1 | g)."
            ) from error
        rows = with_counted_rows(rows, fitted.counted_by)
        means = Prediction(fitted, rows.covariates, len(rows.index)).recorded_moments(False)[0]
        scores = fitted.unseen.log_marginal(
            rows, np.unique(groups[is_test], return_inverse=True)[1]
        )
        return (
            scores,
            float(rows.row_weights @ deviances(rows, means).sum(axis=1)),
            fitted.converged,
        )


def _paired(fits: Any) -> list[Design]:
    if not isinstance(fits, Mapping) or not fits:
        raise ValueError("cross_validate takes fits by name, such as {'one': fit1, 'two': fit2}.")
    require_same_data(dict(fits), compares_likelihoods=False)
    designs = [each._training("cross_validate")[0] for each in fits.values()]
    first, *others = (x.rows.counts[:, np.argsort(x.spec.margins)] for x in designs)
    if not all(np.array_equal(first, other) for other in others):
        raise ValueError("The fits must have their rows in the same order, to share their folds.")
    return designs


def _groups(designs: list[Design], group: Any) -> Ints | None:
    """Return each row's group. By default those are the units of any panel."""
    units = [x.units.codes for x in designs if x.units is not None]
    if group is None and not units:
        return None
    if group is not None and designs[0].data is None:
        raise ValueError("group= names a column, so the fits need a data frame.")
    column = units[0] if group is None else complete_column(designs[0].data, group, "group")
    codes = pd.factorize(column)[0]
    if any(pd.Series(codes).groupby(each).nunique().max() > 1 for each in units):
        raise ValueError(
            "A panel's units stay whole, so group= must hold each in one of its levels. To hold "
            "out later periods, use score(new, history=earlier)."
        )
    return codes


def cross_validate(
    fits: Mapping[Any, Fit],
    folds: int | None = 5,
    group: str | None = None,
    random_seed: Any = None,
    *,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Fit each model again without each fold, and score it on that fold.

    All models get the same folds. Each climbs from its fit to all rows, so it follows that maximum
    if there are several.

    Parameters
    ----------
    fits : mapping
        Results of `fit` or `select` on the same rows, by name.
    folds : int or None
        The number of folds. None leaves out each group, or each row, in turn.
    group : str, optional
        A column whose groups are left out whole. Each is scored jointly, with any effects that its
        rows share integrated out. The default is the units of any panel, or else single rows.
    random_seed : int or Generator, optional
        The seed of the folds.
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
    first = (designs := _paired(fits))[0]
    rows = np.flatnonzero(first.informative)
    frequencies, groups = first.rows.frequencies[rows], _groups(designs, group)
    if groups is None:  # The observations behind one row go to different folds.
        check_grid(
            float(frequencies.sum()) * first.spec.k, "These folds", "Compare by AIC instead."
        )
        rows, frequencies = np.repeat(rows, frequencies), np.ones(frequencies.sum(), dtype=np.int64)
    groups = np.arange(len(rows)) if groups is None else pd.factorize(groups[rows])[0]
    size = int(groups.max()) + 1
    folds = check_count("folds", size if folds is None else folds, 2, max(size, 2))
    fold = np.random.default_rng(random_seed).permutation(size) % folds

    models = [_Model.of(name, each, rows, frequencies) for name, each in fits.items()]
    pairs = [(i, number) for i in range(len(models)) for number in range(folds)]
    tasks = [partial(models[i].held_out, j + 1, fold[groups] == j, groups) for i, j in pairs]
    scores, deviance, failures = np.empty((len(models), size)), *np.zeros((2, len(models)))
    with progress("Folds", len(tasks), progressbar) as advance:
        for (i, j), found in zip(pairs, run_on_workers(tasks, n_jobs), strict=True):
            scores[i, fold == j] = found[0]
            deviance[i], failures[i] = deviance[i] + found[1], failures[i] + (not found[2])
            advance(1)
    for model, count in zip(models, failures, strict=True):
        if count:
            warn(f"{count:.0f} of the {folds} fits of {model.name!r} did not converge.")
    with np.errstate(invalid="ignore"):  # A model may give a held-out row no probability.
        gaps = scores - scores[scores.sum(axis=1).argmax()]
        columns = (
            scores.sum(axis=1),
            gaps.sum(axis=1),
            gaps.std(axis=1, ddof=1) * size**0.5,
            deviance,
        )
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    table = pd.DataFrame(np.transpose(columns), index, ["score", "difference", "dse", "deviance"])
    return table.sort_values("score", ascending=False, kind="stable")
