"""Each group's joint likelihood under each draw, with its own effects integrated out."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pymc_polyaeppli._core.arrays import Floats, Ints
from pymc_polyaeppli._core.links import LOG
from pymc_polyaeppli._core.mixing.mixture import summing_matrix
from pymc_polyaeppli._core.parameters import scale_rates
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.effects._blocks import Root, factorise
from pymc_polyaeppli.effects._design import Part, in_order, parts_of
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.report._draws import Draws
from pymc_polyaeppli.report._rating import Conditionals, with_full_rank

PAIRS = 16  # Of opposite points, from the effects' normal law, that correct that law's integral.


def _own_parts(layout: Layout, rows: Design, groups: Ints) -> tuple[list[Part], list[Ints]]:
    """Return the terms each of whose units lies in one group, and the group of each effect."""
    assert rows.covariates is not None
    parts, owners = [], []
    for part in (x for x in parts_of(layout) if x.term.has_levels and x.term.unit):
        levels = rows.covariates.levels[part.term.name]
        units = levels - part.term.places_in_units[levels]
        if pd.Series(groups).groupby(units).nunique().max() == 1:
            parts.append(part)
            owners.append(groups[np.unique(levels, return_index=True)[1]].repeat(part.width))
    return in_order(parts), owners


def _log_diagonal(root: Root) -> Floats:
    return np.log(np.append(np.diagonal(root.own, axis1=1, axis2=2), root.rest.diagonal()))[:, None]


def group_likelihoods(draws: Draws, rows: Design, groups: Ints) -> Floats:
    """Return the logs, by chain, draw and group."""
    rows = replace(rows, spec=draws.spec)
    layout, x, n = Layout(with_full_rank(draws.spec)), rows.covariates, int(groups.max()) + 1
    law, found = draws.spec.as_recorded(draws.spec.predicted_law(x)), np.empty((*draws.samples, n))
    parts, owners = _own_parts(layout, rows, groups)
    seen = np.flatnonzero(rows.rows.frequencies)
    counts = rows.rows.counts[seen]
    of_rows = summing_matrix(groups[seen], n, rows.rows.frequencies[seen].astype(float))
    for part in parts:
        x = part.term.as_unseen(x)
    if parts and x is not None:
        conditionals, rng = Conditionals(draws, layout, rows, parts, x), np.random.default_rng(0)
        of_effects = summing_matrix(np.concatenate(owners), n, np.ones(parts[-1].span.stop))
        design = conditionals.found.design
        nothing = design.products({})

    def integrated(draw: tuple[int, ...]) -> Floats:
        """Importance sampling. All its densities factorise by group, as their roots do."""
        parameters, prior, root, centre = conditionals.at(draw)
        z = np.kron(rng.normal(size=(len(centre), PAIRS)), [1, -1])
        u = root.times(centre + z)
        ratios = (z**2 - u * np.column_stack(list(map(prior.precision_times, u.T)))) / 2
        ratios += _log_diagonal(root) - _log_diagonal(factorise(nothing, prior)[0])
        shifts = design.times(root.scaled(prior.first, prior.rest).times(centre + z))
        at_points = parameters.replace(**scale_rates(parameters.arrays, LOG.invert(shifts.T)))
        logs = of_rows @ law.logpmf(counts, at_points).T + of_effects @ ratios
        return logsumexp(logs, axis=1, b=1 / (2 * PAIRS))

    with progress("LOO", found.size // n) as advance:
        for at in np.ndindex(draws.samples):
            if parts:
                found[at] = integrated(at)
            else:
                found[at] = of_rows @ law.logpmf(counts, draws.at(at).predicted(x and x.take(seen)))
            advance(1)
    return found
