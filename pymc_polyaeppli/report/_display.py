"""A fit in words, for a terminal and for a notebook."""

import html

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.correlations import ANGLES
from pymc_polyaeppli._core.laws.zeros import ZeroTruncated
from pymc_polyaeppli._core.messages import listed
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._point import BALANCED, CALIBRATED, METHODS, PointFit
from pymc_polyaeppli.report.contrasts._anova import positions_by_term, straight_parts
from pymc_polyaeppli.report.intervals._wald import two_sided

FEW_MARGINS, MOST_LINES = 8, 40  # With more of both, a printed fit gives ranges over the margins.
MOST_DF = 100  # More degrees of freedom are not shown.
UNSEEN_ZEROS = (
    "The number of unseen zeros, and so each population mean, rests on the family alone. The data "
    "cannot check it, and no interval allows for that."
)


def model_name(spec: Specification) -> str:
    parts = [spec.mixing.label, "" if spec.shared else "no shared clusters"]
    parts.append("pooled margins" if spec.pool else "")
    extras = ", ".join(filter(None, [*parts, *(layer.label for layer in spec.wrappers)]))
    return spec.family.label + (f" ({extras})" if extras else "")


def _heading(fitted: PointFit) -> list[str]:
    size, (aic, bic) = f"n = {fitted.n:,}", fitted.criteria
    if fitted.spec.panel is not None:
        size += f" in {fitted.n_units:,} units of {fitted.spec.panel}"
    described = (x.size_in_words for x in fitted.spec.random_terms if x.margins)
    size = ", ".join([size, *filter(None, described)])
    quality = f"log-likelihood {fitted.loglik:.2f}, AIC {aic:.2f}, BIC {bic:.2f}"
    method = "empirical Bayes" if fitted.spec.pool else METHODS.get(fitted.method, "balance")
    if fitted.method == BALANCED:
        quality = f"log-likelihood {fitted.loglik:.2f}; the means are a Poisson regression's"
    return [
        f"{model_name(fitted.spec)} fit by {method}, {size}",
        f"weighted log-likelihood {fitted.loglik:.2f}" if fitted.weighted else quality,
    ]


def _is_wide(fitted: PointFit) -> bool:
    return fitted.spec.k > FEW_MARGINS and len(fitted.values) > MOST_LINES


def _across_margins(fitted: PointFit) -> pd.DataFrame:
    """Return a line for each term or parameter, with its range over the margins."""
    lines: dict[str, list[float]] = {}
    for x in fitted.layout.variables.values():
        if x.link is ANGLES:  # There is a correlation for each pair.
            lines[x.stem] = fitted.values[x.present].tolist()
            continue
        for index in (index for index in np.ndindex(x.positions.shape) if x.positions[index] >= 0):
            cells = zip(x.dims, index, strict=True)
            others = [str(fitted.layout.coords[dim][i]) for dim, i in cells if "margin" not in dim]
            label = x.stem + (f"[{', '.join(others)}]" if others else "")
            lines.setdefault(label, []).append(float(fitted.values[x.positions[index]]))
    ends = {"least": 0.0, "median": 0.5, "greatest": 1.0}
    table = pd.DataFrame(
        [pd.Series(x).quantile(list(ends.values()), "nearest").to_numpy() for x in lines.values()],
        list(lines),
        list(ends),
    )
    table.loc[[len(x) == 1 for x in lines.values()], ["least", "greatest"]] = np.nan
    if fitted.sds_across_margins:
        table["pooled_sd"] = pd.Series(fitted.sds_across_margins)
    return table.map("{:#.4g}".format).replace("nan", "")


def _table(fitted: PointFit) -> pd.DataFrame:
    if _is_wide(fitted):
        return _across_margins(fitted)
    layout, errors = fitted.layout, np.sqrt(np.abs(fitted.cov.diagonal()))
    table = pd.DataFrame({"estimate": fitted.values, "std_error": errors}, layout.labels)
    table = table.map("{:#.4g}".format).replace("nan", "NaN")
    table.loc[layout.held & ~layout.from_factors, "std_error"] = "fixed"
    if not fitted.spec.has_formula:
        return table
    z = np.full(len(errors), np.nan)
    for at in (x.present for x in layout.variables.values() if x.is_coefficient):
        z[at] = fitted.values[at] / np.where(errors[at] > 0, errors[at], np.nan)
    for term, at in positions_by_term(layout).items():
        if term in straight_parts(fitted.spec):  # anova() tests the smooth as a whole.
            z[at] = np.nan
    p_values = [
        "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        for p in two_sided(z, fitted.dfs)
    ]
    is_normal = fitted.df == np.inf and not fitted.few_levels
    table["z" if is_normal else "t"] = ["" if np.isnan(x) else f"{x:.2f}" for x in z]
    if fitted.few_levels:
        dfs = [f">{MOST_DF}" if x > MOST_DF else f"{x:.1f}" for x in fitted.dfs]
        table["df"] = np.where(np.isnan(z), "", dfs)
    return table.assign(p_value=p_values)


def _notes(fitted: PointFit) -> list[str]:
    boundary = listed(np.array(fitted.layout.labels)[fitted.on_boundary].tolist())
    spreads = ", ".join(f"{label} {sd:.3g}" for label, sd in fitted.sds_across_margins.items())
    is_wide = _is_wide(fitted)
    df = "" if fitted.df == np.inf else f", with {fitted.df:,.0f} degrees of freedom"
    few = listed([part.term.label for part, _ in fitted.with_few_levels])
    is_usual = fitted.errors in ("model", CALIBRATED)
    notes = {
        f"Standard errors are {fitted.errors}{df}.": df or not is_usual,
        f"Standard errors allow for the few levels of {few}, by REML and Student's t.": few,
        f"Effects are integrated out by {fitted.effects and fitted.effects.rule}.": fitted.effects,
        f"Each line is over the {fitted.spec.k} margins; summary() has every estimate.": is_wide,
        f"Pooled sd, for standardised terms and on the link's scale: {spreads}": (
            spreads and not is_wide
        ),
        UNSEEN_ZEROS: any(isinstance(x, ZeroTruncated) for x in fitted.spec.wrappers),
        f"On the boundary: {boundary}": boundary,
        "The fit did not converge.": not fitted.converged,
    }
    return [*(note for note, applies in notes.items() if applies), *fitted.notes]


def as_text(fitted: PointFit) -> str:
    table = _table(fitted)
    table = table.to_string(col_space=9 if _is_wide(fitted) else {"estimate": 9, "std_error": 10})
    return "\n".join([*_heading(fitted), *map(str.rstrip, table.splitlines()), *_notes(fitted)])


def as_html(fitted: PointFit) -> str:
    title, quality = map(html.escape, _heading(fitted))
    notes = "<br>".join(map(html.escape, _notes(fitted)))
    table = _table(fitted).to_html()
    return f"<div><p><strong>{title}</strong><br>{quality}</p>{table}<p>{notes}</p></div>"
