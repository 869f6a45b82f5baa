"""How the margins go together once the covariates are allowed for."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.cluster.hierarchy import leaves_list, linkage

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.report.plots._panels import panels, require_fit, set_text

MOST_LABELS = 50  # On an axis.
LABEL_SIZE = 8  # In points.
LINE = 1.25 * LABEL_SIZE / 72  # The inches that a label needs across its text,
LETTER = 0.6 * LABEL_SIZE / 72  # and along it for each letter.
LEAST_SIDE = 3.8  # Of a panel's square, in inches.
NAMED_ARROWS = 12  # The longest loadings get their margin's name.
MOST_POINTS = 2000
DRAWS = 25  # Of a posterior. More would not show in the picture.


def _correlations(axes: Axes, residuals: pd.DataFrame) -> Any:
    table = residuals.corr().fillna(0.0)
    distances = 1 - table.to_numpy()[np.triu_indices(len(table), 1)]
    order = leaves_list(linkage(np.maximum(distances, 0), "average", optimal_ordering=True))
    values = np.where(np.eye(len(order)), np.nan, table.to_numpy()[np.ix_(order, order)])
    image = axes.imshow(values, "RdBu_r", vmin=-1, vmax=1)
    set_text(axes, "Correlation of the residuals", "", "")
    at = range(0, len(order), -(-len(order) // MOST_LABELS))
    text: dict[str, Any] = {"parse_math": False, "fontsize": LABEL_SIZE}
    axes.set_xticks(at, table.index[order[at]], rotation=90, **text)
    axes.set_yticks(at, table.index[order[at]], **text)
    axes.grid(False)
    axes.figure.colorbar(image, ax=axes, shrink=0.7).ax.tick_params(labelsize=9)
    return image


def _name_arrows(axes: Axes, ends: Floats, names: list[str]) -> None:
    """Arrows may end close together, so their names stand evenly spaced beside the panel."""
    heights = np.linspace(0, 1, len(names) + 2)[1:-1]
    leader = {"arrowstyle": "-", "color": "0.6", "lw": 0.6, "ls": ":", "relpos": (0, 0.5)}
    for height, i in zip(heights, np.argsort(ends[:, 1]), strict=True):
        axes.annotate(
            names[i],
            ends[i],
            (1.03, height),
            textcoords="axes fraction",
            arrowprops=leader,
            va="center",
            color="C0",
            fontsize=LABEL_SIZE,
            parse_math=False,
        )


def _biplot(axes: Axes, scores: Floats, loadings: Floats, names: tuple[str, ...]) -> Any:
    some = scores[:: len(scores) // MOST_POINTS + 1]
    (points,) = axes.plot(some[:, 0], some[:, 1], ".", color="0.6", ms=5)
    lengths = np.linalg.norm(loadings, axis=0)
    ends = loadings.T * np.abs(some).max() / max(lengths.max(), 1e-12)
    for end in ends:
        axes.plot(*np.transpose([(0, 0), end]), color="C0", lw=1, alpha=0.6)
    named = np.argsort(-lengths)[:NAMED_ARROWS]
    axes.plot(*ends[named].T, "o", color="C0", ms=3)
    _name_arrows(axes, ends[named], [names[i] for i in named])
    axes.set_aspect("equal", "datalim")
    axes.margins(0.05)
    set_text(axes, "Factor scores, and the loadings' directions", "factor 1", "factor 2")
    return points


def _one_factor(axes: Axes, loadings: Floats, names: tuple[str, ...]) -> Any:
    order = np.argsort(loadings)
    set_text(axes, "Loadings on the factor", "loading", "")
    at = range(0, len(order), -(-len(order) // MOST_LABELS))
    axes.set_yticks(at, np.array(names)[order[at]], fontsize=LABEL_SIZE, parse_math=False)
    axes.axvline(0, color="0.6", lw=1)
    return axes.plot(loadings[order], range(len(order)), "o", color="C0", ms=4)[0]


def plot_dependence(fit: Any, new: Any = None, *, random_seed: Any = None, **pc_kwargs: Any) -> Any:
    """Plot the margins' residual correlations and, for a model with factors, what those mean.

    The first panel is ``residuals().corr()``, with like margins side by side. It shows the
    dependence that the covariates leave, which is what the factors describe. The second has the
    loadings of one factor, or the scores of `Fit.latent` with the loadings of the first two.

    Parameters
    ----------
    fit : Fit or Posterior
        A fit or a posterior with two or more margins.
    new : DataFrame, optional
        Rows with counts, covariates and exposure. The default is the training rows.
    random_seed : int or Generator, optional
        The seed of `Fit.residuals`.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        One or two panels. Its ``savefig`` writes a file.
    """
    fitted = require_fit(fit)._fitted
    if len(names := fitted.spec.margins) < 2:
        raise ValueError("plot_dependence needs two or more margins.")
    fit = fit._thinned(DRAWS)
    residuals = fit.residuals(new, random_seed=random_seed)
    draws: dict[str, Callable[[Axes], Any]] = {
        "residuals": partial(_correlations, residuals=residuals)
    }
    if (loadings := fitted.variables.get("loading")) is not None:
        loadings = loadings.reshape(-1, *loadings.shape[-2:]).mean(axis=0)
        draws["factors"] = partial(_one_factor, loadings=loadings[0], names=names)
        if len(loadings) > 1:
            scores = fit.latent(new).to_numpy()[:, :2]
            draws["factors"] = partial(_biplot, scores=scores, loadings=loadings[:2], names=names)
    side = max(LEAST_SIDE, LINE * min(len(names), MOST_LABELS))
    text = LETTER * max(map(len, names))
    size = side + text + 1, side + text  # The further inch is for the colour bar.
    return panels(draws, "panel", size, lambda axes, draw: draw(axes), "dependence", **pc_kwargs)
