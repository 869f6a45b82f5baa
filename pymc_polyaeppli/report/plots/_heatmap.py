"""Each pair of margins as a coloured table of observed and expected frequencies."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle
from scipy.special import ndtri

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    Table,
    label_classes,
    margins_of,
    panels,
    read_tables,
    say_how_many,
    shown,
)

COLOURS = "RdBu_r"
STRONGEST = 4.0  # The residual at which the colours end.


def _short(frequency: float, digits: int = 0) -> str:
    for size, unit in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if frequency >= 10 * size and size > 10**digits:
            return f"{frequency / size:.{digits}f}{unit}"
    return f"{frequency:.1f}" if frequency < 9.95 and frequency % 1 else f"{frequency:.0f}"


def _cell_texts(observed: float, expected: float, is_miss: bool) -> tuple[str, str]:
    """Return both frequencies in few characters, but for a miss with digits that show the gap."""
    digits = 0
    while is_miss and digits < 9 and 3 * _resolution(observed, digits) > abs(observed - expected):
        digits += 1
    return _short(observed, digits), "<0.1" if expected < 0.05 else _short(expected, digits)


def _resolution(frequency: float, digits: int) -> float:
    sizes = [x for x in (1e9, 1e6, 1e3) if frequency >= 10 * x and x > 10**digits]
    return sizes[0] / 10**digits if sizes else 0.0


def _residuals(table: Table) -> Floats:
    """Return residuals in standard deviations, on the square-root scale that suits small cells.

    That scale understates a count in a cell that expects almost none. The normal score of the
    count's rank among the replicates is used where it is larger.
    """
    observed, replicated = (np.sqrt(x) + np.sqrt(x + 1) for x in (table.observed, table.replicated))
    plain = (observed - replicated.mean(axis=0)) / np.maximum(replicated.std(axis=0), 0.7)
    ranked = ndtri(0.5 + np.sign(observed - replicated).sum(axis=0) / (2 * len(replicated) + 2))
    return np.where(np.abs(ranked) > np.abs(plain), ranked, plain)


def plot_frequencies(
    tables: xr.DataTree, *, margins: Any = None, ci_prob: float = 0.99, **pc_kwargs: Any
) -> Any:
    """Plot each pair of margins as a table of observed and expected frequencies.

    Red cells were seen more often than the model expects, and blue ones less often. A cell
    outside its predictive interval has a frame.

    Parameters
    ----------
    tables : DataTree
        The result of `predictive_frequencies`.
    margins : list of str or int, optional
        The margins whose pairs are shown, or how many of those that fit worst. The default is all,
        or the worst four of more than eight.
    ci_prob : float
        The probability of each cell's interval. It is high because there are many cells.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        A panel for each pair. Its ``savefig`` writes a file.
    """
    normal_quantile(ci_prob, "ci_prob")
    pairs = read_tables(tables)
    misfits = {name: table.misfit for name, table in margins_of(pairs).items()}
    chosen = shown(margins, misfits)
    pairs = [pair for pair in pairs if set(pair.names) <= set(chosen)]
    if len(chosen) < 2:
        raise ValueError("plot_frequencies needs two or more margins. Use plot_rootogram for one.")
    colours = ScalarMappable(Normalize(-STRONGEST, STRONGEST), COLOURS)

    def draw(axes: Axes, table: Table) -> Any:
        expected, residuals = table.replicated.mean(axis=0), _residuals(table)
        misses = table.outside(ci_prob)[2]
        image = axes.imshow(
            residuals, COLOURS, vmin=-STRONGEST, vmax=STRONGEST, aspect="auto", origin="lower"
        )
        for i, j in np.argwhere((table.observed > 0) | (expected >= 0.5)):
            ink: dict[str, Any] = {
                "color": "white" if abs(residuals[i, j]) > 0.6 * STRONGEST else "0.1",
                "ha": "center",
                "va": "center",
            }
            seen, due = _cell_texts(table.observed[i, j], expected[i, j], misses[i, j])
            shrink = min(1.0, 4.5 / len(seen))
            axes.text(j, i + 0.17, seen, fontsize=8 * shrink, weight="bold", **ink)
            axes.text(j, i - 0.22, due, fontsize=7 * shrink, **ink)
            if misses[i, j]:
                axes.add_patch(
                    Rectangle((j - 0.47, i - 0.47), 0.94, 0.94, fill=False, lw=1.5, ec="black")
                )
        label_classes(axes.yaxis, table.names[0], table.classes[0])
        label_classes(axes.xaxis, table.names[1], table.classes[1])
        axes.grid(False)
        return image

    rows, columns = np.max([table.observed.shape for table in pairs], axis=0)
    size = (max(0.4 * columns + 1.2, 4.5), max(0.34 * rows + 1, 3))
    collection = panels({", ".join(x.names): x for x in pairs}, "pair", size, draw, **pc_kwargs)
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
    return say_how_many(collection, len(chosen), len(misfits))
