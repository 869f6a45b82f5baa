"""Draws of the units' effects given a history, one for each draw of a posterior."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.limits import check_grid
from pymc_polyaeppli._core.parameters import LAM, Parameters, scale_rates
from pymc_polyaeppli._core.progress import progress
from pymc_polyaeppli.effects._blocks import Prior, Root, factorise
from pymc_polyaeppli.effects._design import Part, as_variables, parts_of, prior_of
from pymc_polyaeppli.effects._history import NO_PROBABILITY, read_history
from pymc_polyaeppli.effects._laplace import convex, times
from pymc_polyaeppli.effects._panel import Panel
from pymc_polyaeppli.effects._posterior import effects_given
from pymc_polyaeppli.model._covariates import Covariates
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import respecify, with_terms
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model.terms._group import Group
from pymc_polyaeppli.report._draws import Draws
from pymc_polyaeppli.report._fitted import Fitted

SEED = 0
MULTIPLIERS = "unit multipliers"  # Among the values of draws. No variable can have this name.


def _noise(parts: list[Part], rng: np.random.Generator | None, number: int) -> Floats:
    """Without a generator all units get the same numbers, so that none depends on the others."""
    if rng is not None:
        return rng.normal(size=parts[-1].span.stop)
    each = []
    for i, part in enumerate(parts):
        places = part.term.places_in_units
        common = np.random.default_rng([SEED, number, i])
        each.append(common.normal(size=(places.max() + 1, part.width))[places].ravel())
    return np.concatenate(each)


def with_full_rank(spec: Specification) -> Specification:
    """Draws hold whole correlations, whatever the terms' ranks."""
    for term in spec.levelled_terms:
        spec = spec.with_term(replace(term, rank=None))
    return spec


class Conditionals:
    """The normal law of some terms' effects given some rows, under each draw of all else.

    The rows' normal stand-ins are found once, at the posterior mean. Each draw combines them with
    its own rates and variances. In the covariates `x`, those terms' levels are unseen.
    """

    def __init__(
        self, draws: Draws, layout: Layout, rows: Design, parts: list[Part], x: Covariates
    ) -> None:
        self.draws, self.parts = draws, parts
        self.working = np.zeros((*draws.samples, len(layout.labels)))
        for term in (
            x for x in layout.spec.levelled_terms if x.name in {y.term.name for y in parts}
        ):
            self.working[..., layout.positions_of_term(term)] = term.working_of(draws.values)
        means = {name: value.mean(axis=(0, 1)) for name, value in draws.values.items()}
        at_mean = replace(draws, values=means, samples=()).predicted(x)
        self.found, self.seen = effects_given(rows, parts, at_mean, self.working.mean(axis=(0, 1)))
        if self.found.value == -np.inf:
            raise ValueError(NO_PROBABILITY)
        self.x = x.take(self.seen)
        self.centres = at_mean.log_rates[:, self.seen] + self.found.shift
        # The curvature must serve under any variances.
        self.curvature = convex(self.found.curvature, self.found.rows.rates)
        self.products = self.found.design.products(self.curvature)

    def at(self, draw: tuple[int, ...]) -> tuple[Parameters, Prior, Root, Floats]:
        """Return the rows' parameters without the effects, and the effects' prior. Then return a
        root R of the standardised effects' covariance, and the column c whose R c is their mean."""
        parameters = self.draws.at(draw).predicted(self.x)
        prior = prior_of(self.parts, self.working[draw])
        by_rate = self.found.by_rate + times(self.curvature, self.centres - parameters.log_rates)
        root, pull = factorise(self.products, prior)[0], self.found.design.transposed_times(by_rate)
        return (
            parameters,
            prior,
            root,
            root.scaled(prior.first, prior.rest).transposed_times(pull[:, None]),
        )


def _of_terms(draws: Draws, history: pd.DataFrame, rng: np.random.Generator | None) -> Draws:
    layout = Layout(spec := with_full_rank(draws.spec))
    past, parts, x = read_history(spec, parts_of(layout), history, draws.counted_by)
    n_draws, n_effects = int(np.prod(draws.samples)), parts[-1].span.stop
    check_grid(float(n_draws) * n_effects, "These draws", "Rate fewer units at a time.")
    conditionals = Conditionals(draws, layout, past, parts, x)
    effects = np.empty((*draws.samples, n_effects))
    with progress("Ratings", n_draws) as advance:
        for number, at in enumerate(np.ndindex(draws.samples)):
            _, prior, root, centre = conditionals.at(at)
            standard = centre + _noise(parts, rng, number)[:, None]
            effects[at] = root.scaled(prior.first, prior.rest).times(standard)[:, 0]
            advance(1)
    if spec.history_shift:
        effects[..., parts[0].span] += parts[0].on_intercepts(spec.history_shift)
    return replace(draws, spec=past.spec, values=draws.values | as_variables(parts, effects))


def _with_groups(spec: Specification, new: pd.DataFrame) -> Specification:
    """Return a panel's model with a group term of its units in place of its mixing law."""
    assert spec.panel is not None
    family = "mpa" if spec.family.ties_margins else spec.family.name
    plain = respecify(spec, family=family, classes=None, factors=None, panel=None, fixed={})
    units = Group.of_intercepts(LAM, spec.margins, spec.panel, new)
    plain = with_terms(plain, [*plain.terms, units])
    return replace(plain, shared_vanishes=spec.shared_vanishes)


class _UnitDraws(Draws):
    """Draws with multipliers for the units of a panel. Its group term only numbers those units,
    since a multiplier acts after any share is split off, and an effect before."""

    def parameters(self, x: Covariates | None) -> Parameters:
        assert x is not None
        found = super().parameters(x)
        units = x.levels[self.spec.levelled_terms[0].name]
        return found.replace(**scale_rates(found.arrays, self.values[MULTIPLIERS][..., units, :]))

    def means(self, x: Covariates | None) -> Floats:
        return Fitted.means(self, x)


def _of_panel(
    draws: Draws, history: pd.DataFrame, new: pd.DataFrame, rng: np.random.Generator | None
) -> Draws:
    """Each unit's multipliers are drawn from its nodes."""
    if not draws.spec.has_formula:
        raise ValueError("For draws, history= needs a fit with a formula, such as 'a + b ~ 1'.")
    panel = Panel(draws.spec, draws.layout, np.empty(0)).given(history, new, draws.counted_by)
    n_units, common = panel.unit.max() + 1, np.random.default_rng(SEED)
    multipliers = np.empty((*draws.samples, n_units, draws.spec.k + 1))
    with progress("Ratings", int(np.prod(draws.samples))) as advance:
        for at in np.ndindex(draws.samples):
            shares = np.full(n_units, common.random()) if rng is None else rng.random(n_units)
            multipliers[at] = panel.multipliers_at(draws.at(at).values, shares)
            advance(1)
    spec = _with_groups(draws.spec, new)
    no_effects = np.broadcast_to(0.0, (*draws.samples, n_units, spec.k, 1))
    values = draws.values | {spec.levelled_terms[0].name: no_effects, MULTIPLIERS: multipliers}
    return _UnitDraws(spec, values, draws.samples, draws.counted_by, draws.ranges, draws.point)


def rated_draws(
    draws: Draws, history: pd.DataFrame, new: pd.DataFrame, rng: np.random.Generator | None
) -> Draws:
    """With a generator, the units' draws are independent, as joint predictions need."""
    if draws.spec.panel is not None:
        return _of_panel(draws, history, new, rng)
    return _of_terms(draws, history, rng)
