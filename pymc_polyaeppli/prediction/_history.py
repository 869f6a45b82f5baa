"""Units' effects from a history, in place of the rows that a model was fitted to."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.correlations import square_root
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.integration._effects import Effects, integrate_out
from pymc_polyaeppli.integration._integral import Integral
from pymc_polyaeppli.integration._parts import Part, in_order
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._reading import read_rows_like, with_counted_rows
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.prediction._new_rows import NewRows


class PastRows(NamedTuple):
    """Rows from which some terms' effects are to be learnt afresh."""

    rows: Design
    """They are read for the model in which those terms have these rows' levels."""
    parts: list[Part]
    """Those terms."""
    x: Covariates
    """The rows as the fitted model takes them, with all those levels unseen."""

    def integrated(self, without: Parameters, working: Floats) -> tuple[Integral, Ints]:
        """Return `integrate_out` of those terms, or refuse rows that cannot occur."""
        integral, seen = integrate_out(self.rows, self.parts, without, working)
        if integral is None:
            raise ValueError(
                "The model gives this history no probability. Check its counts and columns."
            )
        return integral, seen


def read_history(
    spec: Specification, parts: list[Part], history: pd.DataFrame, counted_by: dict[str, str]
) -> PastRows:
    by_name = {part.term.name: part for part in parts}
    with_history = spec
    of_units = []
    for term in spec.unit_terms:
        with_its_levels = term.with_levels_of(history)
        of_units.append(replace(by_name[term.name], term=with_its_levels))
        with_history = with_history.with_term(with_its_levels)

    rows = with_counted_rows(read_rows_like(with_history, history, "history"), counted_by)
    x = rows.covariates
    assert x is not None
    for term in spec.unit_terms:
        x = term.as_unseen(x)
    return PastRows(rows, in_order(of_units), x)


def joined(of_units: Integral, fitted: Effects, design: NewRows, by_working: Floats) -> Effects:
    """Return the units' effects together with those of a fit's other terms.

    If the history's other terms set its log rates too high, the units' effects come out too low. So
    those effects follow the estimates, and are correlated with the other terms' effects. The root
    of the joint covariance, in the blocks that `integration._blocks` describes, is

        [ the units' own root    their response to the other effects' errors ]
        [ 0                      the root of the other effects' covariance   ]

    With no other term, this only adds the Jacobian. `design` takes the fitted effects to the
    history's log rates, and `by_working` is the Jacobian of those with the effects held.
    """
    unit_parts = list(of_units.design.parts)
    names = {part.term.name for part in unit_parts}
    other_parts = [part for part in fitted.parts if part.term.name not in names]
    every = np.arange(len(fitted.mean))
    others = np.concatenate([every[:0], *(every[part.span] for part in other_parts)])

    # The other effects' independent errors. The units' term is the first, so all are in the rest.
    of_others = fitted.root.rest[others - fitted.parts[0].span.stop]
    errors = np.zeros((len(every), len(others)))
    errors[others] = square_root(of_others @ of_others.T)
    responses = of_units.response(design.times(errors))
    in_first, in_rest = np.split(responses, [unit_parts[0].span.stop])

    root = of_units.root
    link = np.concatenate([root.link, in_first.reshape(*root.own.shape[:2], len(others))], axis=-1)
    rest = block_diag(root.rest, errors[others])
    rest[: len(root.rest), len(root.rest) :] = in_rest
    jacobian = of_units.response(by_working + design.times(fitted.jacobian))
    of_smoothness = of_units.response(design.times(fitted.of_smoothness))
    return Effects(
        parts=in_order([*unit_parts, *other_parts]),
        mean=np.append(of_units.effects, fitted.mean[others]),
        root=root._replace(link=link, rest=rest),
        jacobian=np.vstack([jacobian, fitted.jacobian[others]]),
        of_smoothness=np.vstack([of_smoothness, fitted.of_smoothness[others]]),
        rule=of_units.name,
    )
