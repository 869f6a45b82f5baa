"""A fit in words, for a terminal and for a notebook."""

import html

import numpy as np
import pandas as pd

from pymc_polyaeppli.fitting._estimate import METHODS
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.model.terms._series import Series
from pymc_polyaeppli.report._point import PointFit
from pymc_polyaeppli.report._ratios import two_sided


def model_name(spec: Specification) -> str:
    parts = [spec.mixing.label, "" if spec.shared else "no shared clusters"]
    extras = ", ".join(filter(None, [*parts, *(layer.label for layer in spec.wrappers)]))
    return spec.family.label + (f" ({extras})" if extras else "")


def _heading(fitted: PointFit) -> list[str]:
    size, (aic, bic) = f"n = {fitted.n:,}", fitted.criteria
    if fitted.spec.panel is not None:
        size += f" in {fitted.n_units:,} units of {fitted.spec.panel}"
    for term in (x for x in fitted.spec.terms if isinstance(x, Group) and x.margins):
        size += f", {term.n_levels:,} levels of {term.key}"
    for series in (x for x in fitted.spec.terms if isinstance(x, Series) and x.margins):
        size += f", {len(set(series.periods)):,} periods"
        size += f" in {len(series.units):,} units of {series.unit}" if series.unit else ""
    quality = f"log-likelihood {fitted.loglik:.2f}, AIC {aic:.2f}, BIC {bic:.2f}"
    return [
        f"{model_name(fitted.spec)} fit by {METHODS[fitted.method]}, {size}",
        f"weighted log-likelihood {fitted.loglik:.2f}" if fitted.weighted else quality,
    ]


def _table(fitted: PointFit) -> pd.DataFrame:
    layout, errors = fitted.layout, np.sqrt(np.abs(fitted.cov.diagonal()))
    table = pd.DataFrame({"estimate": fitted.values, "std_error": errors}, layout.labels)
    table = table.map("{:#.4g}".format).replace("nan", "NaN")
    table.loc[layout.held, "std_error"] = "fixed"
    if not fitted.spec.has_formula:
        return table
    z = np.full(len(errors), np.nan)
    for at in (x.present for x in layout.variables.values() if x.is_coefficient):
        z[at] = fitted.values[at] / np.where(errors[at] > 0, errors[at], np.nan)
    p_values = [
        "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        for p in two_sided(z, fitted.df)
    ]
    table["z" if fitted.df == np.inf else "t"] = ["" if np.isnan(x) else f"{x:.2f}" for x in z]
    return table.assign(p_value=p_values)


def _notes(fitted: PointFit) -> list[str]:
    boundary = ", ".join(np.array(fitted.layout.labels)[fitted.on_boundary])
    df = "" if fitted.df == np.inf else f", with {fitted.df:,.0f} degrees of freedom"
    notes = {
        f"Standard errors are {fitted.errors}{df}.": fitted.errors != "model",
        f"Effects are integrated out by {fitted.effects and fitted.effects.rule}.": fitted.effects,
        f"On the boundary: {boundary}": boundary,
        "The fit did not converge.": not fitted.converged,
    }
    return [*(note for note, applies in notes.items() if applies), *fitted.notes]


def as_text(fitted: PointFit) -> str:
    table = _table(fitted).to_string(col_space={"estimate": 9, "std_error": 10})
    return "\n".join([*_heading(fitted), *map(str.rstrip, table.splitlines()), *_notes(fitted)])


def as_html(fitted: PointFit) -> str:
    title, quality = map(html.escape, _heading(fitted))
    notes = "<br>".join(map(html.escape, _notes(fitted)))
    table = _table(fitted).to_html()
    return f"<div><p><strong>{title}</strong><br>{quality}</p>{table}<p>{notes}</p></div>"
