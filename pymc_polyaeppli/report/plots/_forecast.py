"""A fan chart: each margin's past counts, and the distribution of its future ones."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._counts import with_nan
from pymc_polyaeppli.data._frames import as_frame
from pymc_polyaeppli.data.formula._calendar import is_dated
from pymc_polyaeppli.data.formula._columns import complete_column, kind_of
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import counts_of
from pymc_polyaeppli.prediction._joint_rows import written_out
from pymc_polyaeppli.report._prediction import is_empty
from pymc_polyaeppli.report._report import Report
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    add_legend,
    panels,
    require_fit,
    say_how_many,
    set_text,
    shown,
)

COUNTS = 20_000_000  # So many are drawn in all, within the two limits below.
LEAST_DRAWS, MOST_DRAWS = 1000, 10_000
PAST_FOR_EACH, LEAST_PAST = 5, 30  # Past periods that are shown: for each future one, and at least.


def _times(frame: pd.DataFrame, time: Any) -> np.ndarray:
    """Return each row's place on the axis: a number or a date."""
    column = complete_column(frame, time, "time")
    if is_dated(column):
        column = column.astype(object).infer_objects()
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.dt.start_time.to_numpy()
        return pd.to_datetime(column).dt.tz_localize(None).to_numpy()
    if kind_of(column) != "number":
        raise ValueError(
            f"time= needs numbers, dates or periods in {time!r}. Convert dates in text with "
            "pd.to_datetime."
        )
    return column.to_numpy(float)


def _by_period(counts: Floats, times: np.ndarray) -> pd.DataFrame:
    """Add up the rows of each period. A total that lacks a count is NaN."""
    return pd.DataFrame(counts).groupby(times).sum(skipna=False)


def _observed(rows: Design, time: Any) -> pd.DataFrame:
    assert rows.data is not None
    if time not in rows.data.columns:
        raise ValueError(f"time= names {time!r}, which the past rows need too, but lack.")
    counts = with_nan(rows.rows.counts)
    if rows.covariates is not None and rows.covariates.at_risk is not None:
        counts = np.where(rows.covariates.at_risk, counts, 0)
    return _by_period(counts * rows.rows.frequencies[:, None], _times(rows.data, time))


def _past(fit: Report, time: Any, history: Any) -> pd.DataFrame:
    if history is not None and not is_empty(history):
        return _observed(fit._rows("history", history), time)
    if fit._design is None or fit._design.data is None:
        return pd.DataFrame(columns=range(fit._fitted.spec.k), dtype=float)
    return _observed(fit._design, time)


def _drawn_totals(fit: Report, frame: pd.DataFrame, times: np.ndarray, history: Any) -> Floats:
    """Return joint draws of each period's totals, by draw, period and margin."""
    order = np.argsort(times, kind="stable")
    starts = np.unique(times[order], return_index=True)[1]
    periods = np.unique(times, return_inverse=True)[1]
    n = int(np.clip(COUNTS // (len(frame) * fit._fitted.spec.k), LEAST_DRAWS, MOST_DRAWS))
    totals = []
    with progress("Forecasts", n) as advance:
        for counts in fit._joint_draws(frame, periods, history, n, np.random.default_rng(0)):
            totals.append(np.add.reduceat(counts[:, order], starts, axis=1))
            advance(len(counts))
    return np.concatenate(totals)


def _fan(axes: Axes, periods: np.ndarray, totals: Floats, levels: list[float]) -> Any:
    """One period has no width, so it gets a bar."""
    for i, level in enumerate(levels):
        ends = np.quantile(
            totals, [(1 - level) / 2, (1 + level) / 2], axis=0, method="inverted_cdf"
        )
        color = 1 - (1 - np.array([0.12, 0.47, 0.71])) * 0.6 * (i + 1) / len(levels)
        style: dict[str, Any] = {"color": tuple(color), "label": f"{100 * level:g}%"}
        if len(periods) > 1:
            axes.fill_between(periods, *ends, lw=0, **style)
        else:
            axes.vlines(periods, *ends, lw=10, **style)
    median = np.quantile(totals, 0.5, axis=0, method="inverted_cdf")
    return axes.plot(
        periods, median, "-" if len(periods) > 1 else "_", color="navy", label="median"
    )[0]


def plot_forecast(
    fit: Any,
    new: Any,
    *,
    time: str,
    history: Any = None,
    levels: Any = (0.5, 0.8, 0.95),
    margins: Any = None,
    **pc_kwargs: Any,
) -> Any:
    """Plot each margin's latest counts, and a fan of predictive intervals for some new rows.

    Rows of one period are added up, and those that share an effect move together. The intervals
    are for the true counts, and come from draws with a fixed seed.

    Parameters
    ----------
    fit : Fit or Posterior
        The fan allows for the errors of the parameters if this is a posterior, or a fit with
        groups or series.
    new : DataFrame
        The rows to forecast. Any counts in them are drawn as dots, and play no part in the fan.
    time : str
        The column of numbers, dates or periods for the horizontal axis.
    history : DataFrame, optional
        As in `Fit.predict`. It is also shown as the past, in place of the training rows. Give
        it to show the past of a loaded fit, or of a posterior with no model.
    levels : float or list of float
        The share of the distribution in each band.
    margins : list of str or int, optional
        The margins to show, or how many of the largest. The default is all, or four of more than
        eight.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        A panel for each margin. Its ``savefig`` writes a file.
    """
    require_fit(fit)._require_formula("plot_forecast")
    levels = np.ravel(levels).tolist()
    for level in levels:
        normal_quantile(level, "levels")
    names = fit._fitted.spec.margins
    frame = written_out(as_frame(new, "plot_forecast"), fit._fitted.counted_by)
    times = _times(frame, time)
    periods = np.unique(times)
    takes_history = fit._fitted.spec.panel or fit._fitted.spec.unit_terms
    totals = _drawn_totals(fit, frame, times, history if takes_history else None)
    lacking = {name: np.nan for name in names if name not in frame.columns}
    seen = _by_period(with_nan(counts_of(frame.assign(**lacking), names, "new").counts), times)
    past = _past(fit, time, history)
    past = (
        past[past.index < periods[0]].tail(max(PAST_FOR_EACH * len(periods), LEAST_PAST))
        if len(past)
        else past
    )

    def draw(axes: Axes, i: int) -> Any:
        if len(past):
            axes.plot(past.index, past[i], ".-", color="0.3", lw=0.9, ms=3, label="past")
        line = _fan(axes, periods, totals[..., i], sorted(levels, reverse=True))
        if seen[i].notna().any():
            axes.plot(seen.index, seen[i], "o", color="C1", ms=3.5, label="observed")
        if periods.dtype.kind == "M":
            axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        elif (periods % 1 == 0).all():
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        set_text(axes, names[i], time, "count")
        return line

    sizes = dict(zip(names, totals.mean(axis=(0, 1)), strict=True))
    places = {name: names.index(name) for name in shown(margins, sizes)}
    collection = panels(places, "margin", (4.4, 3.1), draw, "forecast", **pc_kwargs)
    return say_how_many(add_legend(collection, 6), len(places), len(names))
