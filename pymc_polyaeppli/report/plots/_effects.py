"""Each margin's mean against one covariate."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.report._marginal_effects import column_levels, mean_with
from pymc_polyaeppli.report._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    add_legend,
    panels,
    require_fit,
    say_how_many,
    set_text,
    shown,
)

POINTS = 40  # Along a numeric covariate.
MOST_ROWS = 10_000  # The means are averaged over a fixed sample of so many rows at most.


def plot_effects(
    fit: Any,
    covariate: str,
    new: Any = None,
    *,
    margins: Any = None,
    level: float = 0.95,
    **pc_kwargs: Any,
) -> Any:
    """Plot each margin's mean against a covariate, with a confidence band.

    Every row is given each value of the covariate in turn, and keeps its other covariates and its
    exposure. The plot shows the average of the rows' true means.

    Parameters
    ----------
    fit : Fit or Posterior
        A fit or a posterior with a formula.
    covariate : str
        The name of a column that the formula uses.
    new : DataFrame, optional
        The rows to average over. The default is the training rows.
    margins : list of str or int, optional
        The margins to show, or how many of those whose means change most. The default is all, or
        four of more than eight.
    level : float
        The confidence level, at each value by itself.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        A panel for each margin. Its ``savefig`` writes a file.
    """
    fitted = require_fit(fit)._fitted
    normal_quantile(level)
    fit._require_formula("plot_effects")
    rows = fit._rows_to_average("plot_effects", new)
    known = column_levels(fitted, rows)
    if not isinstance(covariate, str) or covariate not in known:
        raise ValueError(f"covariate must be one of {list(known)}; got {covariate!r}.")
    values, is_categorical = known[covariate], True
    if values is None:
        seen = np.unique(to_numbers(rows.frame[covariate], "Covariates", covariate))
        is_categorical = set(seen) == {0, 1}
        values = (seen if len(seen) <= POINTS else np.linspace(seen[0], seen[-1], POINTS)).tolist()
    shares = rows.shares
    if len(shares) > MOST_ROWS:
        chosen = np.random.default_rng(0).choice(len(shares), MOST_ROWS, p=shares)
        rows = rows.take(chosen)
        shares = np.full(MOST_ROWS, 1 / MOST_ROWS)
    logs = [mean_with(fitted, rows, covariate, x, shares).log().summary(level) for x in values]
    means, _, lowers, uppers = LOG.invert(np.stack(logs, axis=1))

    def draw(axes: Axes, i: int) -> Any:
        mean, lower, upper = means[:, i], lowers[:, i], uppers[:, i]
        x = np.arange(len(values)) if is_categorical else np.array(values)
        band: dict[str, Any] = {
            "color": "C0",
            "alpha": 0.3,
            "lw": 0,
            "label": f"{100 * level:g}% {'credible' if fitted.samples else 'confidence'} band",
        }
        if is_categorical:
            axes.bar(x, upper - lower, 0.5, lower, **band)
            labels = [f"{v:g}" if isinstance(v, float) else str(v) for v in values]
            slant: dict[str, Any] = (
                {"rotation": 45, "ha": "right"} if len("".join(labels)) > 30 else {}
            )
            axes.set_xticks(x, labels, parse_math=False, **slant)
        else:
            axes.fill_between(x, lower, upper, **band)
        axes.set_ylim(0, 1.05 * min(np.nanmax([*upper, *mean]), 4 * mean.max()) or 1)
        set_text(axes, fitted.spec.margins[i], covariate, "mean count")
        return axes.plot(x, mean, "o" if is_categorical else "-", color="C0", label="fitted mean")[
            0
        ]

    names, changes = fitted.spec.margins, np.ptp(np.log(np.maximum(means, 1e-300)), axis=0)
    places = {x: names.index(x) for x in shown(margins, dict(zip(names, changes, strict=True)))}
    collection = add_legend(panels(places, "margin", (3.9, 3.3), draw, "effect", **pc_kwargs), 2)
    return say_how_many(collection, len(places), len(names))
