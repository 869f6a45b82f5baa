"""The `Conditional` that suits a model, for an estimate and for draws."""

from dataclasses import replace

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.prediction._conditional import Conditional
from pymc_polyaeppli.prediction._panel import Panel
from pymc_polyaeppli.prediction._with_effects import WithEffects


def of_estimate(
    spec: Specification, layout: Layout, working: Floats, effects: Effects | None
) -> Conditional:
    variables = layout.unpack(layout.from_working(working))
    if effects is not None:
        variables |= effects.as_variables()
    if spec.levelled_terms:
        return WithEffects.of(spec, variables, layout, estimate=working, effects=effects)
    return (Conditional if spec.panel is None else Panel)(spec, variables, effects=effects)


def of_draws(spec: Specification, variables: Arrays, samples: tuple[int, ...]) -> Conditional:
    if np.prod(samples) == 1:  # One draw is a point, as an estimate is.
        variables = {name: np.asarray(x[(0,) * len(samples)]) for name, x in variables.items()}
        samples = ()
    if not spec.levelled_terms:
        return (Conditional if spec.panel is None else Panel)(spec, variables, samples=samples)
    for term in spec.levelled_terms:  # Draws are in the user's units, with whole correlations.
        spec = spec.with_term(replace(term.in_own_units(), rank=None))
    return WithEffects.of(spec, variables, Layout(spec), samples=samples)
