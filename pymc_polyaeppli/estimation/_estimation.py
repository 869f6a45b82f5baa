"""The one way from a likelihood to an estimate. Fits, searches, folds and refits all take it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli.estimation._estimate import Estimate, Method, Solution
from pymc_polyaeppli.estimation.methods._balancing import by_balance
from pymc_polyaeppli.estimation.methods._maximum import Settings, by_maximum
from pymc_polyaeppli.estimation.methods._moments import by_moments
from pymc_polyaeppli.estimation.methods._pooling import by_pooling, has_pooled_values
from pymc_polyaeppli.estimation.methods._two_stages import can_hold_share, in_two_stages
from pymc_polyaeppli.estimation.search._sharing import with_share_free
from pymc_polyaeppli.model._sample import Sample
from pymc_polyaeppli.objectives._layer import Stack, layer_of
from pymc_polyaeppli.objectives._marginal import Marginal
from pymc_polyaeppli.optimize._newton import Newton


def _maximise(objective: Stack, settings: Settings) -> Estimate:
    is_pooled = has_pooled_values(objective)
    maximise = by_pooling if is_pooled else by_maximum
    if can_hold_share(objective):
        return in_two_stages(maximise, objective, settings, takes_starts=not is_pooled)
    return maximise(Newton(objective), settings)


def estimate(
    likelihood: Stack,
    method: Method = Method(),  # noqa: B008 (It is frozen.)
    *,
    hints: Sequence[Floats] = (),
    only_hints: bool = True,
    like: Floats | None = None,
    check_quadrature: bool = True,
) -> Estimate:
    """Estimate a model from its likelihood, in which any effects are integrated out.

    The keyword arguments are those of `Settings`.
    """
    if method.name == "moments":
        return by_moments(likelihood.likelihood, method)
    objective = with_share_free(likelihood)
    if method.priors is not None:
        objective = method.priors.on(objective)
    settings = Settings(method, hints, only_hints, like, check_quadrature)
    if method.balance:
        return by_balance(objective, method, estimate, partial(_maximise, settings=settings))
    return _maximise(objective, settings)


def refit(known: Solution, sample: Sample) -> Estimate:
    """Return the same method's estimate from other rows. A mixture starts from the known one."""
    base = layer_of(known.objective, Marginal) or known.likelihood
    return estimate(
        base.over(known.likelihood.on(sample)),
        replace(known.method, robust=False, calibrated=False),  # A refit's own errors are not used.
        hints=[known.theta] if known.likelihood.mixture else [],
        like=known.theta,
        check_quadrature=False,
    )
