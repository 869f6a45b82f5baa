"""Each margin's mean against one or two covariates, and the effects of a term's levels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from pymc_polyaeppli._core.arguments import check_flag
from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.links import LARGEST_LOG, LOG
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.data._counts import to_numbers
from pymc_polyaeppli.data.formula._terms import INTERCEPT
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._series import Series
from pymc_polyaeppli.report._fitted import Fitted, Summary
from pymc_polyaeppli.report._report import Report
from pymc_polyaeppli.report.contrasts._averages import Averages
from pymc_polyaeppli.report.contrasts._curves import log_curves
from pymc_polyaeppli.report.contrasts._marginal_effects import column_levels
from pymc_polyaeppli.report.intervals._largest_t import require_few_enough
from pymc_polyaeppli.report.intervals._wald import normal_quantile
from pymc_polyaeppli.report.plots._panels import (
    add_legend,
    panels,
    require_fit,
    say_how_many,
    set_text,
    shown,
)

POINTS = 40  # Along a numeric covariate.
SURFACE_POINTS, SURFACE_ROWS = 25, 200
MOST_LINES, MOST_LABELS = 8, 30
MOST_ROWS = 10_000  # The means are averaged over a fixed sample of so many rows at most.


class _Band(NamedTuple):
    level: float
    joint: bool
    label: str


class _Picture(NamedTuple):
    draw: Callable[[Axes, int], Any]
    """Fills the panel of the margin with some number."""
    logs: Floats
    """What is drawn, by point and margin."""
    margins: Sequence[str]


def _values(rows: Design, name: str, levels: list[Any] | None, n: int) -> tuple[list[Any], bool]:
    """Return the values to give a covariate, and whether they are categories."""
    if levels is not None:
        return levels, True
    assert rows.frame is not None
    seen = np.unique(to_numbers(rows.frame[name], "Covariates", name))
    values = seen if len(seen) <= n else np.linspace(seen[0], seen[-1], n)
    return values.tolist(), set(seen) == {0, 1}


def _fewer(averages: Averages, most: int) -> Averages:
    """Return those over a fixed sample of the rows."""
    if len(averages.weights) <= most:
        return averages
    chosen = np.random.default_rng(0).choice(len(averages.weights), most, p=averages.weights)
    return Averages(averages.fitted, averages.rows.take(chosen), np.full(most, 1 / most))


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _band(
    axes: Axes, x: Any, ends: Floats, is_categorical: bool, band: str, line: str, color: str
) -> Any:
    """Draw estimates inside their intervals. `ends` has the estimates, and then both ends."""
    style: dict[str, Any] = {"color": color, "alpha": 0.3, "lw": 0, "label": band}
    if not is_categorical:
        axes.fill_between(x, ends[1], ends[2], **style)
        return axes.plot(x, ends[0], color=color, label=line)[0]
    at, labels = np.arange(len(x)), list(map(_label, x))
    axes.bar(at, ends[2] - ends[1], 0.5 if len(x) <= MOST_LABELS else 1, ends[1], **style)
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("".join(labels)) > 30 else {}
    shown = slice(None if len(x) <= MOST_LABELS else 0)
    axes.set_xticks(at[shown], labels[shown], parse_math=False, **slant)
    return axes.plot(at, ends[0], "o" if len(x) <= MOST_LABELS else ".", color=color, label=line)[0]


def _of_levels(fitted: Fitted, term: Levelled, band: _Band) -> _Picture:
    """A group's levels are in order of their effects. Of many series, some are evenly chosen."""
    if band.joint:
        require_few_enough(term.n_levels)
    by_margin = fitted.first_effects(term, band.level, band.joint)
    logs = np.stack([[x.value, x.lower, x.upper] for x in by_margin], axis=-1)
    estimate, ends = logs[0], np.exp(logs)

    def draw(axes: Axes, i: int) -> Any:
        x_label = (
            term.time if isinstance(term, Series) else f"{term.n_levels:,} levels of {term.key}"
        )
        column = term.column_labels[0]
        set_text(
            axes,
            term.rate_labels[i],
            x_label,
            "factor" if column == INTERCEPT else f"factor for a unit of {column}",
        )
        axes.axhline(1, color="0.6", lw=0.8)
        if not isinstance(term, Series):
            order = np.argsort(estimate[:, i])
            return _band(
                axes,
                np.take(term.level_labels, order),
                ends[:, order, i],
                True,
                band.label,
                "estimate",
                "C0",
            )
        for j, unit in enumerate(np.unique(np.linspace(0, term.level_units[-1], 4).astype(int))):
            at = np.equal(term.level_units, unit)
            name = f"{term.by} {term.units[unit]}" if term.by else "estimate"
            line = _band(
                axes,
                term.times[at],
                ends[:, at, i],
                False,
                band.label * (j == 0),
                name,
                f"C{j}",
            )
        return line

    return _Picture(draw, estimate, term.rate_labels)


def _curves(
    averages: Averages, held: dict[str, Any], name: str, values: list[Any], band: _Band
) -> list[Summary]:
    """Return, by margin, the log of the average mean at each value of a covariate."""
    if band.joint:
        require_few_enough(len(values))
    curves = log_curves(averages, held, name, values)
    return [x.joint_summary(band.level) if band.joint else x.summary(band.level) for x in curves]


def _of_curves(averages: Averages, names: list[str], band: _Band) -> _Picture:
    """Any second covariate is a factor, with a curve for each of its levels."""
    fitted, rows = averages.fitted, averages.rows
    known = column_levels(fitted, rows)
    values, is_categorical = _values(rows, names[0], known[names[0]], POINTS)
    settings = [
        {name: x} for name in names[1:] for x in _values(rows, name, known[name], POINTS)[0]
    ] or [{}]
    if len(settings) > MOST_LINES:
        raise ValueError(
            f"{names[1]!r} has {len(settings)} levels; the limit for a plot is {MOST_LINES}."
        )
    some = _fewer(averages, MOST_ROWS)
    curves = [_curves(some, each, names[0], values, band) for each in settings]
    if any(x.is_median.any() for by_margin in curves for x in by_margin):
        # A curve of both kinds would have jumps.
        return _of_curves(replace(averages, fitted=fitted.by_medians()), names, band)
    logs = np.array([[[x.value, x.lower, x.upper] for x in by_margin] for by_margin in curves])
    logs = logs.transpose(0, 3, 2, 1)  # By curve, value, end and margin.
    ends = LOG.invert(logs)

    def draw(axes: Axes, i: int) -> Any:
        for j, each in enumerate(settings):
            name = f"{names[1]} {_label(each[names[1]])}" if each else "fitted mean"
            line = _band(
                axes,
                values,
                ends[j, ..., i].T,
                is_categorical,
                band.label * (j == 0),
                name,
                f"C{j}",
            )
        axes.set_ylim(0, 1.05 * min(np.nanmax(ends[..., i]), 4 * ends[..., 0, i].max()) or 1)
        set_text(axes, fitted.spec.margins[i], names[0], "mean count")
        return line

    return _Picture(draw, np.maximum(np.concatenate(logs)[:, 0], -LARGEST_LOG), fitted.spec.margins)


def _of_surface(every: Averages, names: list[str]) -> _Picture:
    fitted = every.fitted
    x, z = (_values(every.rows, name, None, SURFACE_POINTS)[0] for name in names)
    some, thinned = _fewer(every, SURFACE_ROWS), fitted.thinned(SURFACE_ROWS)
    shares = some.weights
    means = np.empty((len(z), len(x), fitted.spec.k))
    for j, value in enumerate(z):  # A line of the grid goes through the model at one time.
        line = some.within(np.tile(np.arange(len(shares)), len(x)))
        at = line.covariates({names[0]: np.repeat(x, len(shares)), names[1]: value})
        found = thinned.for_new_rows(at, np.random.default_rng(0)).means(at)
        means[j] = shares @ found.reshape(-1, len(x), len(shares), fitted.spec.k).mean(axis=0)
    seen = _fewer(every, 5 * SURFACE_ROWS).frame({})

    def draw(axes: Axes, i: int) -> Any:
        filled = axes.contourf(x, z, means[..., i], 12, cmap="viridis")
        axes.plot(*seen[names].to_numpy(float).T, ".", color="0.75", ms=2, label="rows of the data")
        axes.figure.colorbar(filled, ax=axes, label="mean count")
        set_text(axes, fitted.spec.margins[i], *names)
        return filled

    logs = np.log(np.maximum(means, 1e-300)).reshape(-1, fitted.spec.k)
    return _Picture(draw, logs, fitted.spec.margins)


def _picture(fit: Report, covariate: Any, new: Any, level: float, joint: bool) -> _Picture:
    fitted = fit._fitted
    kind = "joint " * joint + ("credible" if fitted.samples else "confidence")
    band = _Band(level, joint, f"{100 * level:g}% {kind} band")
    names = list(covariate) if isinstance(covariate, list | tuple) else [covariate]
    terms = {x.name.removeprefix("effect_"): x for x in fitted.spec.levelled_terms}
    known = {name for term in fitted.spec.covariate_terms for name in term.columns}
    if isinstance(covariate, str) and covariate in terms.keys() - known:
        return _of_levels(fitted, terms[covariate], band)
    if not (0 < len(names) == len(set(map(str, names)) & known) <= 2):
        raise ValueError(
            f"covariate must be one of {[*sorted(known), *terms]}, or a pair; got {covariate!r}."
        )
    averages = fit._averages("plot_effects", new)
    rows = averages.rows
    levels = column_levels(fitted, rows)
    is_factor = {name: _values(rows, name, levels[name], POINTS)[1] for name in names}
    if names[1:] and not any(is_factor.values()):
        if joint:
            raise ValueError("Two numbers give a surface, which has no band. Leave joint= out.")
        return _of_surface(averages, names)
    return _of_curves(averages, sorted(names, key=is_factor.__getitem__), band)


def plot_effects(
    fit: Any,
    covariate: str | Sequence[str],
    new: Any = None,
    *,
    margins: Any = None,
    level: float = 0.95,
    joint: bool = False,
    **pc_kwargs: Any,
) -> Any:
    """Plot each margin's mean against a covariate, with a confidence band.

    Every row is given each value of the covariate in turn, and keeps its other covariates and its
    exposure. The plot shows the average of the rows' true means.

    Parameters
    ----------
    fit : Fit or Posterior
        A fit or a posterior with a formula.
    covariate : str, or two of them
        The name of a column that the formula uses. Two numbers give a surface, and a number and a
        factor a curve for each level. A name that `Fit.effects` takes, such as ``"g"`` or
        ``"ar1_t"``, gives the factor by which each level or period multiplies the rate.
    new : DataFrame, optional
        The rows to average over. The default is the training rows.
    margins : list of str or int, optional
        The margins to show, or how many of those whose means change most. The default is all, or
        four of more than eight.
    level : float
        The confidence level.
    joint : bool
        If True, each band holds its whole curve with that confidence, and not one value at a time.
    **pc_kwargs
        For `arviz.PlotCollection.wrap`, such as ``col_wrap`` and ``figure_kwargs``.

    Returns
    -------
    PlotCollection
        A panel for each margin. Its ``savefig`` writes a file.
    """
    normal_quantile(level)
    require_fit(fit)._require_formula("plot_effects")
    with progress("Effects"):
        draw, logs, names = _picture(fit, covariate, new, level, check_flag("joint", joint))
    changes = dict(zip(names, np.ptp(logs, axis=0), strict=True))
    places = {name: names.index(name) for name in shown(margins, changes)}
    collection = add_legend(panels(places, "margin", (3.9, 3.3), draw, "effect", **pc_kwargs), 3)
    return say_how_many(collection, len(places), len(names))
