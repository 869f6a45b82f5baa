"""What the printed fit says of the search that chose it."""

from collections.abc import Iterator
from typing import Any

from pymc_polyaeppli._core.laws.registry import FAMILIES
from pymc_polyaeppli._core.messages import silenced
from pymc_polyaeppli._fit import call_of, read_arguments
from pymc_polyaeppli.estimation._estimation import estimate
from pymc_polyaeppli.objectives._marginal import likelihood_of
from pymc_polyaeppli.selection._candidates import Model, ranked
from pymc_polyaeppli.selection._trials import Trials

OF_FAMILIES = {
    "mpa": "the number of a margin's clusters is Poisson",
    "wmpa": "the number of a margin's clusters varies a little more than a Poisson count",
    "gamma_mpa": "some rows are more prone to all kinds of event, by one gamma frailty",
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


def _meanings(model: Model, is_regression: bool) -> Iterator[str]:
    yield f"{FAMILIES[model.family].label}: {OF_FAMILIES[model.family]}."
    yield OF_RHO[model.rho]
    yield OF_SHARED[model.shared]
    if model.classes > 1:
        yield f"{model.classes} classes: rows are of that many unseen kinds, with their own rates."
    if model.factors:
        factors = _counted(model.factors, "factor", "factors")
        yield f"{factors}: unseen normal scores move all of a row's rates together."
    yield from (OF_TERMS[name] for name in model.terms)
    if model.pool:
        yield "Pooled margins: each margin's estimates are drawn towards the others'."
    if model.rank == 0:
        yield "Rank 0: a level's effects are uncorrelated."
    elif model.rank:
        factors = _counted(model.rank, "common factor", "common factors")
        yield f"Rank {model.rank}: a level's effects are correlated through {factors}."
    if model.balance:
        yield "Balance: the means are a Poisson regression's, so the totals agree with the data's."
    if is_regression and not model.has_rate_ratios:
        yield "Here exp(beta) is not a ratio of means. rate_ratios() gives those."


def _of_independence(trials: Trials) -> float:
    """Return the criterion of the formula with independent margins, from a trial if one has it."""
    candidates = trials.candidates
    keys = [term.key for term in candidates.design.spec.levelled_terms if term.rank != 0]
    call: dict[str, Any] = candidates.given | {"panel": None, "pool": False, "balance": False}
    call |= {"family": "nb_mpa", "shared": False, "rho_margins": True}
    call = call_of(call | {"formula": ranked(call["formula"], 0, keys)})
    for model, trial in trials.items():
        if candidates.call(model) == call and not trial.note:
            return trials.corrected(model)
    with silenced():
        design, sample = read_arguments(candidates.data, call)
    found = estimate(likelihood_of(design.spec, sample))
    charge = trials.criterion.charge(found.n_params, candidates.surcharge(0, keys))
    return charge - 2 * found.loglik * found.likelihood.scale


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
    if spec.k > 1:
        gaps.append(f"{_gap(ours, _of_independence(trials))} that of independent margins")
    if gaps:
        lines.append(f"This one's corrected {name} is {', and '.join(gaps)}. Lower is better.")

    lines += [f"- {x}" for x in _meanings(chosen, spec.has_formula) if x]
    return [*lines, "The standard errors do not allow for the search."]
