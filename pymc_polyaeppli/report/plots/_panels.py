"""What the plots share: predictive tables as arrays, and a panel for each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from pymc_polyaeppli._core.arguments import check_count, margin_positions
from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.report._report import Report
from pymc_polyaeppli.report.checks._classes import NOT_RECORDED

MOST_MARGINS, WORST = 8, 4  # Of more margins than the first, a plot shows the worst few by default.


@dataclass(frozen=True)
class Table:
    """A table of one or two margins. `replicated` has the draws on an extra first axis."""

    names: list[str]
    classes: list[list[str]]
    observed: Floats
    replicated: Floats

    def margin(self, i: int) -> "Table":
        """Sum over the other margin, and leave out the rows that did not record this one."""
        other = tuple(j - len(self.names) for j in range(len(self.names)) if j != i)
        n = len([label for label in self.classes[i] if label != NOT_RECORDED])
        sums = (x.sum(axis=other)[..., :n] for x in (self.observed, self.replicated))
        return Table([self.names[i]], [self.classes[i][:n]], *sums)

    @property
    def misfit(self) -> float:
        """The Freeman-Tukey discrepancy, in standard deviations above that of the replicates."""
        expected, axes = np.sqrt(self.replicated.mean(axis=0)), tuple(range(-len(self.names), 0))
        observed, replicated = (
            ((np.sqrt(x) - expected) ** 2).sum(axis=axes) for x in (self.observed, self.replicated)
        )
        return float((observed - replicated.mean()) / max(replicated.std(), 1e-9))

    def outside(self, ci_prob: float) -> tuple[Floats, Floats, np.ndarray]:
        """Return the ends of each cell's predictive interval, and where the data fall outside."""
        lower = np.quantile(self.replicated, (1 - ci_prob) / 2, axis=0, method="lower")
        upper = np.quantile(self.replicated, (1 + ci_prob) / 2, axis=0, method="higher")
        return lower, upper, (self.observed < lower) | (self.observed > upper)


def read_tables(tables: Any) -> list[Table]:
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
            Table(
                names,
                classes,
                observed.to_numpy()[at].reshape(shape),
                replicated[..., at].reshape(-1, *shape),
            )
        )
    return found


def shown(margins: Any, misfits: Mapping[str, float]) -> list[str]:
    """Return the margins that a plot shows: those named, or so many of those that fit worst."""
    names = list(misfits)
    if margins is None and len(names) <= MOST_MARGINS:
        return names
    if margins is None or isinstance(margins, int | np.integer):
        number = check_count("margins", WORST if margins is None else margins)
        return sorted(names, key=lambda name: -misfits[name])[:number]
    return [names[i] for i in margin_positions(margins, names)]


def margins_of(pairs: list[Table]) -> dict[str, Table]:
    first = {name: (pair, i) for pair in pairs[::-1] for i, name in enumerate(pair.names)}
    names = dict.fromkeys(name for pair in pairs for name in pair.names)
    return {name: first[name][0].margin(first[name][1]) for name in names}


def panels[T](
    items: dict[str, T],
    dim: str,
    size: tuple[float, float],
    draw: Callable[[Axes, T], Any],
    /,
    variable: str = "frequency",
    **kwargs: Any,
) -> Any:
    """Return a PlotCollection with one panel for each item, labelled by its key."""
    tables = list(items.values())
    data = xr.Dataset({variable: (dim, np.arange(len(tables)))}, {dim: list(items)})
    wrap = kwargs.setdefault("col_wrap", 2 if len(tables) == 4 else min(len(tables), 3))
    inches = (size[0] * min(wrap, len(tables)) + 1, size[1] * -(-len(tables) // wrap) + 0.5)
    options = {"figsize": inches, "layout": "constrained"} | kwargs.pop("figure_kwargs", {})
    collection = az.PlotCollection.wrap(
        data, cols=[dim], backend="matplotlib", figure_kwargs=options, **kwargs
    )
    artist = "frequencies" if variable == "frequency" else variable
    collection.map(lambda index, target, **_: draw(target, tables[int(index)]), artist)
    return collection


def add_legend(collection: Any, columns: int) -> Any:
    """Put the first panels' legend above all of them, and return the collection."""
    figure = collection.viz["figure"].item()
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for each in pairs for handle, label in each}
    options = {"loc": "outside upper center", "ncols": columns, "frameon": False, "fontsize": 9}
    figure.legend(handles.values(), handles.keys(), **options)
    return collection


def say_how_many(collection: Any, n_shown: int, n_margins: int) -> Any:
    """Note under the panels that they leave margins out, if so, and return the collection."""
    if n_shown < n_margins:
        text = f"{n_shown} of {n_margins} margins; margins= chooses them"
        collection.viz["figure"].item().supxlabel(text, fontsize=9, color="0.4")
    return collection


def set_text(axes: Axes, title: str, x: str, y: str) -> None:
    """Label a panel with text that may hold a user's names, in which $ is no formula."""
    plain: dict[str, Any] = {"parse_math": False, "usetex": False}
    axes.set_title(title, fontsize=11, **plain)
    axes.set_xlabel(x, fontsize=10, **plain)
    axes.set_ylabel(y, fontsize=10, **plain)
    axes.tick_params(labelsize=9)


def require_fit(fit: Any) -> Report:
    if not isinstance(fit, Report):
        advice = " Wrap a posterior in pa.Posterior." if isinstance(fit, xr.DataTree) else ""
        raise ValueError(f"Expected the result of pa.fit; got {type(fit).__name__}.{advice}")
    return fit


def label_classes(axis: Any, name: str, classes: list[str]) -> None:
    ranges = any("-" in label for label in classes)
    slant = (
        {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        if axis.axis_name == "x" and (ranges or NOT_RECORDED in classes)
        else {}
    )
    axis.set_ticks(range(len(classes)), classes, fontsize=9, **slant)
    axis.set_label_text(name, parse_math=False, usetex=False)
