"""Actual against expected counts, in groups of rows with like predictions."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_polyaeppli._core.arguments import check_count
from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    add_legend,
    panels,
    require_fit,
    say_how_many,
    set_text,
    shown,
)


@dataclass(frozen=True)
class _Groups:
    name: str
    actual: Floats
    expected: Floats
    error: Floats
    """The standard deviation of the actual mean, under the model."""
    ratio: float

    @property
    def misfit(self) -> float:
        return float((((self.actual - self.expected) / np.maximum(self.error, 1e-12)) ** 2).mean())


def _group(
    name: str,
    bins: int,
    counts: Floats,
    mean: Floats,
    variance: Floats,
    times: Floats,
    weights: Floats,
) -> _Groups:
    """Cut at quantiles of the prediction. Equal predictions stay together."""
    mass = times * weights
    _, which = np.unique(mean, return_inverse=True)
    shares = np.bincount(which, mass) / mass.sum()
    group = np.unique(((shares.cumsum() - shares / 2) * bins).astype(int), return_inverse=True)[1][
        which
    ]
    total, actual, expected, spread = (
        np.bincount(group, mass * x) for x in (1, counts, mean, weights * variance)
    )
    return _Groups(
        name,
        actual / total,
        expected / total,
        np.sqrt(spread) / total,
        actual.sum() / expected.sum(),
    )


def _draw(axes: Axes, groups: _Groups, ci_prob: float) -> Any:
    x = np.arange(1, len(groups.actual) + 1)
    half = normal_quantile(ci_prob, "ci_prob") * groups.error
    lower = np.maximum(groups.expected - half, 0)
    label = f"{100 * ci_prob:g}% band"
    axes.bar(
        x, groups.expected + half - lower, 0.8, lower, color="C0", alpha=0.35, lw=0, label=label
    )
    axes.hlines(groups.expected, x - 0.4, x + 0.4, color="C0", label="expected")
    axes.set_xticks(x)
    axes.set_ylim(0, 1.05 * max((groups.expected + half).max(), groups.actual.max(), 1e-12))
    title = f"{groups.name}: actual / expected = {groups.ratio:.2f}"
    set_text(axes, title, "group, by rising prediction", "mean count")
    return axes.plot(x, groups.actual, "o", color="0.15", ms=5, label="actual")[0]


def plot_calibration(
    fit: Any,
    new: Any = None,
    *,
    history: Any = None,
    margins: Any = None,
    bins: int = 10,
    ci_prob: float = 0.95,
    **pc_kwargs: Any,
) -> Any:
    """Plot each margin's actual and expected mean count, by quantile of the prediction.

    A steep rise means that the model tells rows apart, and points within the band that it is
    calibrated. The band is for chance in the counts of independent rows, at the estimates.

    Parameters
    ----------
    fit : Fit or Posterior
        The result of `fit`, or a posterior.
    new : DataFrame, optional
        Held-out rows with counts, covariates and exposure. The default is the training rows.
        If it has the fit's column of frequencies or of weights, that counts here too.
    history : DataFrame, optional
        For a panel: the rows before `new`, as in `Fit.predict`.
    margins : list of str or int, optional
        The margins to show, or how many of those that stray farthest from their bands. The default
        is all, or the worst four of more than eight.
    bins : int
        The number of groups, of about equal size. Equal predictions are never split.
    ci_prob : float
        The probability of the band.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        A panel for each margin. Its ``savefig`` writes a file.
    """
    check_count("bins", bins, 1, 100)
    normal_quantile(ci_prob, "ci_prob")
    rows, prediction = require_fit(fit)._scored("plot_calibration", new, history)
    means, variances, _ = prediction.recorded_moments()
    weights, groups = np.ones(len(rows.index)) if rows.weights is None else rows.weights, {}
    for i, name in enumerate(rows.spec.margins):
        counts = rows.rows.counts[:, i]
        if (kept := (counts != MISSING) & rows.informative).any():
            columns = counts, means[:, i], variances[:, i], rows.rows.frequencies, weights
            groups[name] = _group(name, bins, *(x[kept].astype(float) for x in columns))
    draw = partial(_draw, ci_prob=ci_prob)
    chosen = {name: groups[name] for name in shown(margins, {x: groups[x].misfit for x in groups})}
    collection = add_legend(
        panels(chosen, "margin", (3.9, 3.3), draw, "calibration", **pc_kwargs), 3
    )
    return say_how_many(collection, len(chosen), len(groups))
