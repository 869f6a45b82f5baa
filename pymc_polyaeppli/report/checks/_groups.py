"""Each group's joint likelihood under each draw, with its own effects integrated out."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli._core.parameters import Parameters, scale_rates
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.integration._blocks import Root, factorise
from pymc_polyaeppli.integration._parts import Part, count_effects, in_order
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.prediction._given_history import EffectsByDraw
from pymc_polyaeppli.prediction._history import PastRows
from pymc_polyaeppli.prediction._with_effects import WithEffects
from pymc_polyaeppli.report._draws import Draws

PAIRS = 16  # Of opposite points, from the effects' normal law, that correct that law's integral.


def _own_parts(parts: list[Part], x: Covariates, groups: Ints) -> tuple[list[Part], list[Ints]]:
    """Return the terms each of whose units lies in one group, and the group of each effect."""
    own = []
    owners = []
    for part in (part for part in parts if part.term.unit):
        levels = x.levels[part.term.name]
        units = levels - part.term.places_in_units[levels]
        if pd.Series(groups).groupby(units).nunique().max() == 1:
            own.append(part)
            owners.append(groups[np.unique(levels, return_index=True)[1]].repeat(part.width))
    return in_order(own), owners


def _log_diagonal(root: Root) -> Floats:
    return np.log(np.append(np.diagonal(root.own, axis1=1, axis2=2), root.rest.diagonal()))[:, None]


class _Integrated:
    """Importance sampling from the effects' normal posterior. All its densities factorise by group,
    as their roots do."""

    def __init__(
        self, draws: WithEffects, rows: Design, parts: list[Part], of_effects: Any
    ) -> None:
        """`of_effects` sums a value for each effect into its group's."""
        x = rows.covariates
        assert x is not None
        for part in parts:
            x = part.term.as_unseen(x)
        self._by_draw = EffectsByDraw(draws, PastRows(rows, parts, x))
        self._no_rows = self._by_draw.design.products({})
        self._of_effects = of_effects
        self._rng = np.random.default_rng(0)

    def at(self, draw: tuple[int, ...]) -> tuple[Parameters, Floats]:
        """Return the rows' parameters at some points, and those points' log weights by group."""
        found = self._by_draw.at(draw)
        prior = found.prior
        noise: Any = np.kron(self._rng.normal(size=(len(found.centre), PAIRS)), [1, -1])
        u = found.root.times(found.centre + noise)
        log_weights = (noise**2 - u * np.column_stack([prior.precision_times(x) for x in u.T])) / 2
        log_weights += _log_diagonal(found.root) - _log_diagonal(factorise(self._no_rows, prior)[0])
        multipliers = LOG.invert(self._by_draw.design.times(found.effects(noise)).T)
        parameters = found.without.replace(**scale_rates(found.without.arrays, multipliers))
        return parameters, self._of_effects @ log_weights


def group_likelihoods(draws: Draws, rows: Design, groups: Ints) -> Floats:
    """Return the logs, by chain, draw and group."""
    conditional = draws.conditional
    spec = draws.spec
    rows = replace(rows, spec=spec)
    x = rows.covariates
    n_groups = int(groups.max()) + 1
    law = spec.as_recorded(spec.predicted_law(x))
    seen = np.flatnonzero(rows.rows.frequencies)
    counts = rows.rows.counts[seen]
    of_rows = summing_matrix(groups[seen], n_groups, rows.rows.frequencies[seen].astype(float))

    integrated = None
    if isinstance(conditional, WithEffects) and x is not None:
        parts, owners = _own_parts(conditional.parts, x, groups)
        if parts:
            ones = np.ones(count_effects(parts))
            of_effects = summing_matrix(np.concatenate(owners), n_groups, ones)
            integrated = _Integrated(conditional, rows, parts, of_effects)

    logs = np.empty((*conditional.samples, n_groups))
    with progress("LOO", logs.size // n_groups) as advance:
        for draw in np.ndindex(conditional.samples):
            if integrated is None:
                parameters = conditional.take(draw).predicted(x and x.take(seen))
                logs[draw] = of_rows @ law.logpmf(counts, parameters)
            else:
                parameters, log_weights = integrated.at(draw)
                by_point = of_rows @ law.logpmf(counts, parameters).T + log_weights
                logs[draw] = logsumexp(by_point, axis=1, b=1 / (2 * PAIRS))
            advance(1)
    return logs.reshape(*draws.samples, n_groups)
