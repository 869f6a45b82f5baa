"""Randomised quantile residuals, against normal quantiles and against the fitted mean."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from scipy.special import betaincinv, ndtri

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.report._prediction import Prediction
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    add_legend,
    panels,
    require_fit,
    say_how_many,
    set_text,
    shown,
)

MOST_POINTS = 2000  # Of a panel. More would hide each other, and swell the file.


def _misfit(residuals: Floats) -> float:
    """Return the squared distance of the sorted residuals from the normal quantiles."""
    normal = ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    return float(((np.sort(residuals) - normal) ** 2).sum())


def _quantiles(axes: Axes, name: str, residuals: Floats, ci_prob: float) -> Any:
    n = len(residuals)
    ranks = np.arange(1, n + 1)
    if n > MOST_POINTS:  # Keep every point of the tails, and thin the middle.
        outer = np.geomspace(1, n / 2, MOST_POINTS // 4).astype(int)
        ranks = np.unique([*outer, *(n + 1 - outer)])
    normal = ndtri((ranks - 0.5) / n)
    band = (ndtri(betaincinv(ranks, n + 1 - ranks, (1 + side * ci_prob) / 2)) for side in (-1, 1))
    axes.fill_between(normal, *band, color="C0", alpha=0.25, lw=0, label=f"{100 * ci_prob:g}% band")
    axes.plot(normal, normal, color="C0", lw=1, label="expected")
    set_text(axes, name, "normal quantile", "residual")
    return axes.plot(normal, np.sort(residuals)[ranks - 1], ".", color="0.15", ms=3)[0]


def _against_mean(axes: Axes, name: str, residuals: Floats, means: Floats) -> Any:
    order = np.argsort(means, kind="stable")
    some = order[:: len(order) // MOST_POINTS + 1]
    (points,) = axes.plot(means[some], residuals[some], ".", color="0.45", ms=2.5, alpha=0.5)
    groups = np.array_split(order, int(np.clip(len(order) // 100, 1, 12)) if np.ptp(means) else 1)
    centres = [np.median(means[rows]) for rows in groups]
    for q in (0.25, 0.5, 0.75):
        axes.axhline(ndtri(q), color="C0", lw=1)
        found = [np.quantile(residuals[rows], q) for rows in groups]
        axes.plot(
            centres, found, "o-", color="C1", ms=3.5, lw=1.5, label="quartiles of the residuals"
        )
    if means.min() > 0 and means.max() > 20 * means.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(
            LogLocator(subs=(1, 3) if means.max() < 1e3 * means.min() else (1,))
        )
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.xaxis.set_minor_formatter(NullFormatter())
    set_text(axes, "", f"fitted mean of {name}", "residual")
    return points


def plot_residuals(
    fit: Any,
    new: Any = None,
    *,
    margins: Any = None,
    ci_prob: float = 0.99,
    random_seed: Any = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot each margin's quantile residuals, against normal quantiles and against the fitted mean.

    If the model is right, the upper points keep to the band and the lower quartiles to their lines.
    A panel shows at most 2,000 points. The upper one keeps the tails, and the quartiles use all.

    Parameters
    ----------
    fit : Fit or Posterior
        The result of `fit`, or a posterior.
    new : DataFrame, optional
        Rows with counts, covariates and exposure. The default is the training rows.
    margins : list of str or int, optional
        The margins to show, or how many of those whose residuals are least normal. The default is
        all, or the worst four of more than eight.
    ci_prob : float
        The probability of the band, at each point by itself.
    random_seed : int or Generator, optional
        The seed of `Fit.residuals`.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        Two panels for each margin. Its ``savefig`` writes a file.
    """
    normal_quantile(ci_prob, "ci_prob")
    residuals = require_fit(fit).residuals(new, random_seed=random_seed)
    rows = fit._rows("plot_residuals", new)
    points = Prediction(fit._fitted, rows.covariates, len(rows.index)).at_points()
    means = np.mean([point.mean() for point in points], axis=0)
    means = np.repeat(means, rows.rows.frequencies, axis=0)
    above: dict[str, Callable[[Axes], Any]] = {}
    below: dict[str, Callable[[Axes], Any]] = {}
    recorded = {str(name): x.dropna().to_numpy() for name, x in residuals.items() if x.count()}
    for name in shown(margins, {name: _misfit(x) for name, x in recorded.items()}):
        mean = means[residuals[name].notna(), rows.spec.margins.index(name)]
        common = {"name": name, "residuals": recorded[name]}
        above[f"{name}, quantiles"] = partial(_quantiles, **common, ci_prob=ci_prob)
        below[f"{name}, mean"] = partial(_against_mean, **common, means=mean)
    pc_kwargs.setdefault("col_wrap", len(above))
    collection = panels(
        above | below, "panel", (3.4, 2.9), lambda axes, draw: draw(axes), "residuals", **pc_kwargs
    )
    collection = add_legend(collection, 3 if len(above) > 1 else 2)
    return say_how_many(collection, len(above), len(recorded))
