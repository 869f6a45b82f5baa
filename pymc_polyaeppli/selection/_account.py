"""What the printed fit says of the search that chose it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.messages import silenced
from pymc_polyaeppli._fit import call_of, read_arguments
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.selection._candidates import Candidates, Model, ranked
from pymc_polyaeppli.selection._trials import Trials

OF_FAMILIES = {
    "mpa": "the number of a margin's clusters is Poisson",
    "wmpa": "the number of a margin's clusters varies a little more than a Poisson count",
    "gamma_mpa": "some {units} are more prone to all kinds of event, by one gamma frailty",
    "nb_mpa": "the number of a margin's own clusters is negative binomial, so it has a long tail",
}
OF_RHO = {
    "none": "rho is 0: each cluster is a single event.",
    "common": "One rho: clusters of events have the same mean size in all margins.",
    "by margin": "A rho for each margin: each has its own mean size of a cluster of events.",
}
FREE_RATE = "A free shared rate: some clusters reach every margin at once"
OF_SHARED = {
    "none": "",
    "share": "A share: that part of the rarest margin's clusters reaches every margin at once.",
    "constant": f"{FREE_RATE}, at a constant rate.",
    "terms": f"{FREE_RATE}, at a rate with its own coefficients.",
    "~ .": f"{FREE_RATE}, at a rate with its own coefficients and effects.",
}
OF_TERMS = {
    "alpha": "Terms on alpha: the covariates also change how much the counts vary.",
    "weight": "Terms on the weights: the covariates also change the chance of each class.",
}
CHOICES = {
    "family": "family",
    "rho": "rho",
    "shared": "shared clusters",
    "classes": "classes",
    "factors": "factors",
    "terms": "terms on other parameters",
    "pool": "pooling",
    "rank": "rank",
}


def _counted(n: int, thing: str, things: str) -> str:
    return f"{n} {thing if n == 1 else things}"


def _meanings(model: Model, candidates: Candidates) -> Iterator[str]:
    spec = candidates.design.spec
    units = "rows" if spec.panel is None else "units"
    keys = candidates.ranks.get(model.rank, [])
    terms = " and ".join(term.label for term in spec.levelled_terms if term.key in keys)
    yield f"{FAMILIES[model.family].label}: {OF_FAMILIES[model.family].format(units=units)}."
    yield OF_RHO[model.rho]
    yield OF_SHARED[model.shared]
    if model.classes > 1:
        yield f"{model.classes} classes: {units} are of unseen kinds, each with its own rates."
    if model.factors:
        factors = _counted(model.factors, "factor", "factors")
        yield f"{factors}: unseen normal scores move all of a row's rates together."
    yield from (OF_TERMS[name] for name in model.terms)
    if model.pool:
        yield "Pooled margins: each margin's estimates are drawn towards the others'."
    if model.rank == 0:
        yield f"Rank 0: the effects of {terms} are uncorrelated."
    elif model.rank:
        factors = _counted(model.rank, "common factor", "common factors")
        yield f"Rank {model.rank}: the effects of {terms} are correlated through {factors}."
    if model.balance:
        yield "Balance: the means are a Poisson regression's, so the totals agree with the data's."
    if spec.has_formula and not model.has_rate_ratios:
        yield "Here exp(beta) is not a ratio of means. rate_ratios() gives those."


def _correlated_keys(candidates: Candidates) -> list[str]:
    spec = candidates.design.spec
    return [term.key for term in spec.levelled_terms if term.rank != 0]


def _is_independent(model: Model, candidates: Candidates) -> bool:
    is_mixed = model.classes > 1 or model.factors > 0 or FAMILIES[model.family].ties_margins
    uncorrelated = candidates.ranks.get(0, []) if model.rank == 0 else []
    has_correlations = not set(_correlated_keys(candidates)) <= set(uncorrelated)
    return model.shared == "none" and not (is_mixed or has_correlations)


def _of_independence(trials: Trials, chosen: Model) -> float:
    """Return the least criterion among the models with independent margins.

    One of them is otherwise like the chosen model. It is fitted now, unless the search has done so.
    """
    candidates = trials.candidates
    tried = [x for x in trials if _is_independent(x, candidates) and trials[x].optimum.converged]
    least = min(map(trials.corrected, tried), default=np.inf)
    family = "nb_mpa" if FAMILIES[chosen.family].ties_margins else chosen.family
    if any((x.family, x.rho, x.pool) == (family, chosen.rho, chosen.pool) for x in tried):
        return least
    keys = _correlated_keys(candidates)
    call: dict[str, Any] = candidates.call(Model(family, chosen.rho, "none", pool=chosen.pool))
    call |= {"panel": None, "shared": False, "balance": False}
    with silenced():
        design, sample = read_arguments(
            candidates.data, call_of(call | {"formula": ranked(call["formula"], 0, keys)})
        )
    found = estimate(likelihood_of(design.spec, sample))
    charge = trials.criterion.charge(found.n_params, candidates.surcharge(0, keys))
    return min(least, charge - 2 * found.loglik * found.likelihood.scale)


def _gap(ours: float, theirs: float) -> str:
    return f"{abs(theirs - ours):,.1f} {'below' if ours <= theirs else 'above'}"


def account(trials: Trials, chosen: Model, default: Model | None) -> list[str]:
    """`default` is the model that `fit` would give, if the search was free to try it."""
    spec, name = trials.candidates.design.spec, trials.criterion.name.upper()
    varied = [x for field, x in CHOICES.items() if len({getattr(y, field) for y in trials}) > 1]
    searched = f"select tried {_counted(len(trials), 'model', 'models')}"
    lines = [f"{searched}, which differ in: {', '.join(varied)}." if varied else f"{searched}."]

    ours, gaps = trials.corrected(chosen), []
    if chosen == default:
        lines.append("It kept the default model.")
    elif default is not None:
        gaps.append(f"{_gap(ours, trials.corrected(default))} the default model's")
    if spec.k > 1 and _is_independent(chosen, trials.candidates):
        lines.append("No dependence between the margins was worth its parameters.")
    elif spec.k > 1:
        effects = " and uncorrelated effects" if spec.levelled_terms else ""
        gap = _gap(ours, _of_independence(trials, chosen))
        gaps.append(f"{gap} that of independent margins{effects}")
    if gaps:
        lines.append(f"This one's corrected {name} is {', and '.join(gaps)}. Lower is better.")

    lines += [f"- {x}" for x in _meanings(chosen, trials.candidates) if x]
    return [*lines, "The standard errors do not allow for the search."]
