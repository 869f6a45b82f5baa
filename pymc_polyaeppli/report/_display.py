"""A fit in words, for a terminal and for a notebook."""

import html

import numpy as np
import pandas as pd

from pymc_polyaeppli.fitting._estimate import METHODS
from pymc_polyaeppli.fitting._results import Results
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.report._ratios import two_sided


def model_name(spec: Specification) -> str:
    parts = [spec.mixing.label, "" if spec.shared else "no shared clusters"]
    extras = ", ".join(filter(None, [*parts, *(layer.label for layer in spec.wrappers)]))
    return spec.family.label + (f" ({extras})" if extras else "")


def _heading(results: Results) -> list[str]:
    size, (aic, bic) = f"n = {results.n:,}", results.criteria
    if results.spec.panel is not None:
        size += f" in {results.n_units:,} units of {results.spec.panel}"
    quality = f"log-likelihood {results.loglik:.2f}, AIC {aic:.2f}, BIC {bic:.2f}"
    return [
        f"{model_name(results.spec)} fit by {METHODS[results.method]}, {size}",
        f"weighted log-likelihood {results.loglik:.2f}" if results.weighted else quality,
    ]


def _table(results: Results) -> pd.DataFrame:
    layout, errors = results.layout, np.sqrt(np.abs(results.cov.diagonal()))
    table = pd.DataFrame({"estimate": results.values, "std_error": errors}, layout.labels)
    table = table.map("{:#.4g}".format).replace("nan", "NaN")
    table.loc[layout.held, "std_error"] = "fixed"
    if not results.spec.has_formula:
        return table
    z = np.full(len(errors), np.nan)
    for at in (x.present for x in layout.variables.values() if x.is_coefficient):
        z[at] = results.values[at] / np.where(errors[at] > 0, errors[at], np.nan)
    p_values = [
        "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"
        for p in two_sided(z, results.df)
    ]
    table["z" if results.df == np.inf else "t"] = ["" if np.isnan(x) else f"{x:.2f}" for x in z]
    return table.assign(p_value=p_values)


def _notes(results: Results) -> list[str]:
    boundary = ", ".join(np.array(results.layout.labels)[results.on_boundary])
    df = "" if results.df == np.inf else f", with {results.df:,.0f} degrees of freedom"
    notes = {
        f"Standard errors are {results.errors}{df}.": results.errors != "model",
        f"On the boundary: {boundary}": boundary,
        "The fit did not converge.": not results.converged,
    }
    return [*(note for note, applies in notes.items() if applies), *results.notes]


def as_text(results: Results) -> str:
    table = _table(results).to_string(col_space={"estimate": 9, "std_error": 10})
    return "\n".join([*_heading(results), *map(str.rstrip, table.splitlines()), *_notes(results)])


def as_html(results: Results) -> str:
    title, quality = map(html.escape, _heading(results))
    notes = "<br>".join(map(html.escape, _notes(results)))
    table = _table(results).to_html()
    return f"<div><p><strong>{title}</strong><br>{quality}</p>{table}<p>{notes}</p></div>"
