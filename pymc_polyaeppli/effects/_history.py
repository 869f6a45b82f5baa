"""Units' effects from a history, in place of the rows that a model was fitted to."""

from dataclasses import replace

import pandas as pd

from pymc_polyaeppli.effects._design import Part, in_order
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows
from pymc_polyaeppli.model._specification import Specification

NO_PROBABILITY = "The model gives this history no probability. Check its counts and columns."


def read_history(
    spec: Specification, parts: list[Part], history: pd.DataFrame, counted_by: dict[str, str]
) -> tuple[Design, list[Part], Covariates]:
    """Return a history's rows, for the model whose unit terms have its levels; those terms; and
    its covariates as the fitted model takes them, with all those levels unseen."""
    by_name = {part.term.name: part for part in parts}
    rated, of_units = spec, []
    for term in spec.unit_terms:
        of_units.append(replace(by_name[term.name], term=term.with_levels_of(history)))
        rated = rated.with_term(of_units[-1].term)
    past = with_counted_rows(read_rows_like(rated, history, "history"), counted_by)
    assert past.covariates is not None
    x = past.covariates
    for term in spec.unit_terms:
        x = term.as_unseen(x)
    return past, in_order(of_units), x
