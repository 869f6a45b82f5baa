"""Plots of observed against replicated frequencies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator

from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.checks._classes import NOT_RECORDED
from pymc_polyaeppli.frequentist._intervals import normal_quantile

COLOURS = "RdBu_r"
STRONGEST = 4.0  # The residual at which the colours end.


@dataclass(frozen=True)
class _Table:
    """A table of one or two margins. `replicated` has the draws on an extra first axis."""

    names: list[str]
    classes: list[list[str]]
    observed: Floats
    replicated: Floats

    def margin(self, i: int) -> "_Table":
        """Sum over the other margin, and leave out the rows that did not record this one."""
        other = tuple(j - len(self.names) for j in range(len(self.names)) if j != i)
        n = len([label for label in self.classes[i] if label != NOT_RECORDED])
        sums = (x.sum(axis=other)[..., :n] for x in (self.observed, self.replicated))
        return _Table([self.names[i]], [self.classes[i][:n]], *sums)

    def outside(self, ci_prob: float) -> tuple[Floats, Floats, np.ndarray]:
        """Return the ends of each cell's predictive interval, and where the data fall outside."""
        lower = np.quantile(self.replicated, (1 - ci_prob) / 2, axis=0, method="lower")
        upper = np.quantile(self.replicated, (1 + ci_prob) / 2, axis=0, method="higher")
        return lower, upper, (self.observed < lower) | (self.observed > upper)


def _read_tables(tables: Any) -> list[_Table]:
    try:
        observed = tables["observed_data"]["frequency"]
        replicated = tables["posterior_predictive"]["frequency"].transpose(..., "cell").to_numpy()
        cells = pd.DataFrame(
            {x: observed[x] for x in ("margin_a", "margin_b", "class_a", "class_b")}
        )
    except (KeyError, TypeError, IndexError):
        raise ValueError(
            f"Expected the result of pa.predictive_frequencies; got {type(tables).__name__}."
        ) from None
    found = []
    for (a, b), part in cells.groupby(["margin_a", "margin_b"], sort=False):
        names = [str(a), str(b)][: 1 + bool(b)]
        classes = [part[x].unique().tolist() for x in ("class_a", "class_b")[: len(names)]]
        shape, at = [len(labels) for labels in classes], part.index.to_numpy()
        found.append(
            _Table(
                names,
                classes,
                observed.to_numpy()[at].reshape(shape),
                replicated[..., at].reshape(-1, *shape),
            )
        )
    return found


def _panels(
    tables: list[_Table],
    dim: str,
    size: tuple[float, float],
    draw: Callable[[Axes, _Table], Any],
    **kwargs: Any,
) -> Any:
    """Return a PlotCollection with one panel for each table."""
    labels = [", ".join(table.names) for table in tables]
    data = xr.Dataset({"frequency": (dim, np.arange(len(tables)))}, {dim: labels})
    wrap = kwargs.setdefault("col_wrap", 2 if len(tables) == 4 else min(len(tables), 3))
    inches = (size[0] * min(wrap, len(tables)) + 1, size[1] * -(-len(tables) // wrap) + 0.5)
    options = {"figsize": inches, "layout": "constrained"} | kwargs.pop("figure_kwargs", {})
    collection = az.PlotCollection.wrap(
        data, cols=[dim], backend="matplotlib", figure_kwargs=options, **kwargs
    )
    collection.map(lambda index, target, **_: draw(target, tables[int(index)]), "frequencies")
    return collection


def _label(axis: Any, name: str, classes: list[str]) -> None:
    ranges = any("-" in label for label in classes)
    slant = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        if axis.axis_name == "x" and (ranges or NOT_RECORDED in classes)
        else {}
    )
    axis.set_ticks(range(len(classes)), classes, fontsize=9, **slant)
    axis.set_label_text(name, parse_math=False, usetex=False)


def _short(frequency: float) -> str:
    for size, unit in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if frequency >= 10 * size:
            return f"{frequency / size:.0f}{unit}"
    return f"{frequency:.1f}" if frequency < 9.95 and frequency % 1 else f"{frequency:.0f}"


def _residuals(table: _Table) -> Floats:
    """Return residuals in standard deviations, on the square-root scale that suits small cells."""
    observed, replicated = (np.sqrt(x) + np.sqrt(x + 1) for x in (table.observed, table.replicated))
    return (observed - replicated.mean(axis=0)) / np.maximum(replicated.std(axis=0), 0.7)


def plot_frequencies(tables: xr.DataTree, *, ci_prob: float = 0.99, **pc_kwargs: Any) -> Any:
    """Plot each pair of margins as a table of observed and expected frequencies.

    Red cells were seen more often than the model expects, and blue ones less often. A cell
    outside its predictive interval has a frame.

    Parameters
    ----------
    tables : DataTree
        The result of `predictive_frequencies`.
    ci_prob : float
        The probability of each cell's interval. It is high because there are many cells.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
    """
    normal_quantile(ci_prob, "ci_prob")
    pairs = _read_tables(tables)
    if len(pairs[0].names) < 2:
        raise ValueError("plot_frequencies needs two or more margins. Use plot_rootogram for one.")
    colours = ScalarMappable(Normalize(-STRONGEST, STRONGEST), COLOURS)

    def draw(axes: Axes, table: _Table) -> Any:
        expected, residuals, misses = (
            table.replicated.mean(axis=0),
            _residuals(table),
            table.outside(ci_prob)[2],
        )
        image = axes.imshow(
            residuals, COLOURS, vmin=-STRONGEST, vmax=STRONGEST, aspect="auto", origin="lower"
        )
        for i, j in np.argwhere((table.observed > 0) | (expected >= 0.5)):
            ink: dict[str, Any] = {
                "color": "white" if abs(residuals[i, j]) > 0.6 * STRONGEST else "0.1",
                "ha": "center",
                "va": "center",
            }
            axes.text(j, i + 0.17, _short(table.observed[i, j]), fontsize=8, weight="bold", **ink)
            axes.text(j, i - 0.22, _short(expected[i, j]), fontsize=7, **ink)
            if misses[i, j]:
                axes.add_patch(
                    Rectangle((j - 0.47, i - 0.47), 0.94, 0.94, fill=False, lw=1.5, ec="black")
                )
        _label(axes.yaxis, table.names[0], table.classes[0])
        _label(axes.xaxis, table.names[1], table.classes[1])
        axes.grid(False)
        return image

    rows, columns = np.max([table.observed.shape for table in pairs], axis=0)
    size = (max(0.4 * columns + 1.2, 4.5), max(0.34 * rows + 1, 3))
    collection = _panels(pairs, "pair", size, draw, **pc_kwargs)
    figure = collection.viz["figure"].item()
    bar = figure.colorbar(
        colours,
        ax=figure.axes,
        extend="both",
        aspect=30,
        pad=0.02,
        shrink=min(1, 5 / figure.get_figheight()),
    )
    bar.set_label("observed − expected, in standard deviations", fontsize=9)
    bar.ax.tick_params(labelsize=9)
    frames = f"Framed: outside the {100 * ci_prob:g}% interval"
    figure.suptitle(f"Observed (bold) and expected frequencies\n{frames}", fontsize=11)
    return collection


def plot_rootogram(tables: xr.DataTree, *, ci_prob: float | None = None, **pc_kwargs: Any) -> Any:
    """Plot each margin's observed frequencies with predictive bands, on a square-root scale.

    Parameters
    ----------
    tables : DataTree
        The result of `predictive_frequencies`.
    ci_prob : float, optional
        The probability of the bands. The default is ArviZ's ``stats.ci_prob``.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
    """
    probability = az.rcParams["stats.ci_prob"] if ci_prob is None else ci_prob
    normal_quantile(probability, "ci_prob")
    margins = {
        name: table.margin(i)
        for table in _read_tables(tables)
        for i, name in enumerate(table.names)
    }

    def draw(axes: Axes, table: _Table) -> Any:
        lower, upper, misses = table.outside(probability)
        x, expected = np.arange(len(lower)), table.replicated.mean(axis=0)
        axes.bar(
            x,
            upper - lower,
            0.8,
            lower,
            color="C0",
            alpha=0.35,
            lw=0,
            label=f"{100 * probability:g}% band",
        )
        axes.hlines(expected, x - 0.4, x + 0.4, color="C0", label="expected")
        ink: dict[str, Any] = {
            "clip_on": False,
            "in_layout": False,
            "zorder": 3,
            "linestyle": "none",
            "markersize": 5,
        }
        (points,) = axes.plot(
            x[~misses],
            table.observed[~misses],
            "o",
            color=plt.rcParams["text.color"],
            label="observed",
            **ink,
        )
        axes.plot(
            x[misses],
            table.observed[misses],
            "D",
            color="C1",
            label="observed, outside the band",
            **ink,
        )
        axes.set_yscale(
            "function",
            functions=(lambda y: np.sign(y) * np.sqrt(np.abs(y)), lambda y: y * np.abs(y)),
        )
        top = 1.08 * max(upper.max(), table.observed.max())
        roots = MaxNLocator(6, steps=[1, 2, 5, 10], integer=True).tick_values(0, np.sqrt(top))
        axes.set_yticks(np.square(roots), [f"{y * y:,.0f}" for y in roots], fontsize=9)
        axes.set(ylim=(0, top), ylabel="frequency")
        _label(axes.xaxis, table.names[0], table.classes[0])
        return points

    collection = _panels(list(margins.values()), "margin", (4.2, 3.2), draw, **pc_kwargs)
    figure = collection.viz["figure"].item()
    columns = 2 if len(margins) == 1 else 4
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
    return collection
