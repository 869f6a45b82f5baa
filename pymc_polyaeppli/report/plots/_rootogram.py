"""Each margin's observed frequencies against its replicated ones."""

from functools import partial
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    Table,
    add_legend,
    label_classes,
    margins_of,
    panels,
    read_tables,
    say_how_many,
    shown,
)


def _marks(axes: Axes, heights: Floats, misses: np.ndarray, band: str) -> Any:
    """Draw the lower ends, upper ends, expected values and observed values in `heights`."""
    lower, upper, expected, observed = heights
    x = np.arange(len(lower))
    axes.bar(x, upper - lower, 0.8, lower, color="C0", alpha=0.35, lw=0, label=band)
    axes.hlines(expected, x - 0.4, x + 0.4, color="C0", label="expected")
    ink: dict[str, Any] = {"clip_on": False, "in_layout": False, "zorder": 3, "markersize": 5}
    plain = plt.rcParams["text.color"]
    (points,) = axes.plot(x[~misses], observed[~misses], "o", c=plain, label="observed", **ink)
    axes.plot(x[misses], observed[misses], "D", c="C1", label="observed, outside the band", **ink)
    return points


def _draw(axes: Axes, table: Table, probability: float) -> Any:
    lower, upper, misses = table.outside(probability)
    heights = np.array([lower, upper, table.replicated.mean(axis=0), table.observed])
    band, top = f"{100 * probability:g}% band", 1.08 * heights.max()
    points = _marks(axes, heights, misses, band)
    root_scale = (lambda y: np.sign(y) * np.sqrt(np.abs(y)), lambda y: y * np.abs(y))
    axes.set_yscale("function", functions=root_scale)
    roots = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, np.sqrt(top))
    axes.set_yticks(np.square(roots), [f"{y * y:,.0f}" for y in roots], fontsize=9)
    axes.set_ylim(0, top)
    axes.set_ylabel("frequency", fontsize=10)

    place: Any = axes.get_subplotspec()
    above, below = place.subgridspec(2, 1, height_ratios=[2, 1], hspace=0)
    axes.set_subplotspec(above)
    strip = axes.figure.add_subplot(below, sharex=axes)
    _marks(strip, np.sqrt(heights) - np.sqrt(heights[2]), misses, band)
    strip.use_sticky_edges = False
    strip.margins(y=0.12)
    strip.set_ylabel("√obs − √exp", fontsize=10)
    strip.tick_params(labelsize=9)
    label_classes(strip.xaxis, table.names[0], table.classes[0])
    axes.tick_params(labelbottom=False)
    return points


def plot_rootogram(
    tables: xr.DataTree, *, margins: Any = None, ci_prob: float | None = None, **pc_kwargs: Any
) -> Any:
    """Plot each margin's observed frequencies with predictive bands, on a square-root scale.

    A strip below shows the same, less the expected values, so that small misses stand out even
    where one count holds most of the data.

    Parameters
    ----------
    tables : DataTree
        The result of `predictive_frequencies`.
    margins : list of str or int, optional
        The margins to show, or how many of those that fit worst. The default is all, or the worst
        four of more than eight.
    ci_prob : float, optional
        The probability of the bands. The default is ArviZ's ``stats.ci_prob``.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        A panel for each margin. Its ``savefig`` writes a file.
    """
    probability = az.rcParams["stats.ci_prob"] if ci_prob is None else ci_prob
    normal_quantile(probability, "ci_prob")
    each = margins_of(read_tables(tables))
    chosen = {name: each[name] for name in shown(margins, {x: each[x].misfit for x in each})}
    draw = partial(_draw, probability=probability)
    collection = panels(chosen, "margin", (4.2, 4.2), draw, **pc_kwargs)
    collection = add_legend(collection, 2 if len(chosen) == 1 else 4)
    return say_how_many(collection, len(chosen), len(each))
