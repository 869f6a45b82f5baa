"""The draws of a hand-written PyMC model, as far as reports on its observed counts need them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.top_coding import TopCoded
from pymc_polyaeppli._core.limits import MAX_GRID
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.data._rows import Rows
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.report._draws import MOST_AVERAGED, Draws, evenly_spaced
from pymc_polyaeppli.report.checks._posterior_source import PosteriorSource


@dataclass(frozen=True)
class OwnConditional(Conditional):
    """Its variables are the parameters of the observed law, by draw and row."""

    uncapped: Any = None
    """That law with its wrappers, but for any top-coding, which the specification applies."""

    def parameters(self, x: Covariates | None) -> Parameters:
        assert x is not None
        rows = (slice(None),) * len(self.samples) + (x.levels["row"],)
        return Parameters(self.uncapped.parameters, {k: v[rows] for k, v in self.variables.items()})

    def law(self, x: Covariates | None) -> tuple[Law, Parameters]:
        return self.uncapped, self.parameters(x)


def _split_top_coding(law: Law) -> tuple[Law, Law]:
    """Return a law without its top-coding, and its bare family with that top-coding."""
    if isinstance(law, TopCoded):
        return law.base, TopCoded(law.family, law.upper)
    return law, law.family


def read_own_model(idata: Any, model: Any, var_name: str | None) -> tuple[Draws, Design]:
    """Return evenly spaced draws for the rows that the model holds now, and those rows."""
    source = PosteriorSource(idata, model, var_name)
    counts, frequencies, numbers = source.as_observed
    n_rows, total = len(counts), int(np.prod(source.samples))
    n_draws = min(total, MOST_AVERAGED, max(MAX_GRID // (4 * counts.size), 1))
    chosen = evenly_spaced((total,), n_draws)[0].ravel()
    each = list(source.parameters(draws=chosen))
    values = {}
    for x in source.law.parameters:
        stacked = np.array([parameters[x.name] for parameters in each])
        core = stacked.shape[stacked.ndim - len(x.axes) :]
        by_row = stacked.reshape(1, n_draws, -1, *core)
        values[x.name] = np.broadcast_to(by_row, (1, n_draws, n_rows, *core))
    uncapped, recorded = _split_top_coding(source.law)
    spec = Specification(tuple(source.names), recorded, {})
    rows = Rows(counts, frequencies, spec.margins, spec.upper)
    at = Covariates({}, {"row": np.arange(n_rows)}, np.zeros((n_rows, 1)), None)
    samples = 1, n_draws
    draws = Draws(OwnConditional(spec, values, uncapped, samples=samples), samples)
    return draws, Design(spec, rows, pd.Index(numbers), at)
