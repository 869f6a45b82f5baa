"""What the tests of every family share."""

import os

import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_polyaeppli as pa

FAMILIES = ["mpa", "wmpa", "gamma_mpa", "nb_mpa"]
every_family = pytest.mark.parametrize("family", FAMILIES)

FALSE_ALARM = 1e-4
"""The chance that a test of random draws fails on correct code, had its seed been another."""


def replications(in_full):
    """A long simulation study runs a quarter of its replications, unless FULL_STUDIES is set."""
    return in_full if os.environ.get("FULL_STUDIES") else in_full // 4


def _of_mpa(formula, options):
    """Most oracles are for the paper's family with a constant shared rate, as a table has."""
    if not isinstance(formula, str | list | tuple):
        return options
    margins = "".join(str(x).partition("~")[0] for x in np.atleast_1d(formula))
    can_share = ("+" in margins or np.size(formula) > 1) and not options.get("balance")
    return {"family": "mpa"} | ({"shared": "~ 1"} if can_share else {}) | options


def fit_mpa(data, formula=None, **options):
    """Its standard errors are the model's own, as most oracles' are."""
    errors = {"robust": False} if isinstance(formula, str | list | tuple) else {}
    return pa.fit(data, formula, **errors | _of_mpa(formula, options))


def build_mpa(data, formula=None, **options):
    return pa.build_model(data, formula, **_of_mpa(formula, options))


def slow_if(is_slow, cases):
    return [pytest.param(x, marks=pytest.mark.slow) if is_slow(x) else x for x in cases]


# For tests of code that the families share, where each further family costs many seconds.
mpa_then_every_family = pytest.mark.parametrize("family", slow_if(lambda x: x != "mpa", FAMILIES))


def extras(family, alpha=1.5, k=2):
    """For nb_mpa, each margin gets the same alpha unless that is a tuple."""
    if family == "nb_mpa":
        return {"alpha_margins": list(alpha) if isinstance(alpha, tuple) else [alpha] * k}
    return {"alpha": alpha} if family == "gamma_mpa" else {}


def _arguments(family, lam, lam_shared, rho, alpha):
    """A tuple for `rho` means one value in each margin."""
    each = {"rho_margins": list(rho)} if isinstance(rho, tuple) else {"rho": rho}
    k = (lam.type.shape if hasattr(lam, "type") else np.shape(lam))[-1] or 2
    return {"lam": lam, "lam_shared": lam_shared} | each | extras(family, alpha, k)


def frozen(family, lam=(0.5, 1.25, 2.0), lam_shared=0.75, rho=0.25, alpha=1.5):
    return getattr(pa.stats, family)(**_arguments(family, lam, lam_shared, rho, alpha))


def pymc_class(family):
    names = {"mpa": "MPA", "wmpa": "WMPA", "gamma_mpa": "GammaMPA", "nb_mpa": "NegBinMPA"}
    return getattr(pa, names[family])


def symbolic(family, lam=(0.5, 1.25, 2.0), lam_shared=0.75, rho=0.25, alpha=1.5, **kwargs):
    return pymc_class(family).dist(**_arguments(family, lam, lam_shared, rho, alpha), **kwargs)


def evaluate(graph, point=None):
    """Evaluate without compiling anything but the kernel."""
    return graph.eval(point, mode="FAST_COMPILE")


def grid(*sizes):
    return np.stack(np.meshgrid(*map(np.arange, sizes), indexing="ij"), axis=-1)


def assert_draws_follow(draws, pmf):
    """A joint chi-square test. Cells that expect under 10 draws are pooled with the unseen ones."""
    cells, observed = np.unique(draws, axis=0, return_counts=True)
    expected = len(draws) * pmf(cells)
    assert (expected > 0).all()
    large = expected >= 10
    observed = np.append(observed[large], observed[~large].sum())
    expected = np.append(expected[large], len(draws) - expected[large].sum())
    if expected[-1] < 1e-6:  # The listed cells are the whole support.
        observed, expected = observed[:-1], expected[:-1] * len(draws) / expected[:-1].sum()
    assert len(expected) > 1
    assert stats.chisquare(observed, expected).pvalue > FALSE_ALARM


def as_posterior(model, **draws):
    """A result like that of `pm.sample`, from arrays of shape (chain, draw, ...)."""
    dims = {name: list(model.named_vars_to_dims.get(name) or ()) for name in draws}
    coords = {name: list(labels) for name, labels in model.coords.items() if labels is not None}
    return az.from_dict({"posterior": draws}, dims=dims, coords=coords)


def normal_posterior(table, model, family="mpa", draws=300):
    """Draws from the normal approximation to a table's posterior, which need no sampler."""
    fit, k = pa.fit(table, family=family), len(table.names)
    mean, cov = fit.params.clip(upper=100), fit.cov_params.fillna(0)  # For those on the boundary.
    x = np.abs(np.random.default_rng(0).multivariate_normal(mean, cov, (2, draws)))
    others = {name: x[..., k + i] for i, name in enumerate(fit.params.index[k:]) if "[" not in name}
    others |= {"alpha_margins": x[..., -k:]} if family == "nb_mpa" else {}
    return as_posterior(model, lam=x[..., :k], **others)


WRAPPED = {
    "classes": [("latent_classes", [0.3, 0.7], [[0.0, 1.5, 0.5], [1.4, 0.6, 1.2]])],
    "factor": [("latent_factors", [[0.4, -0.3]])],
    "two factors": [("latent_factors", [[0.3, -0.2, 0.1], [0.0, 0.25, 0.2]])],
    "inflated": [("zero_inflated", 0.7)],
    "truncated": [("zero_truncated",)],
    "top-coded": [("top_coded", [3, None])],
}
WRAPPED["hurdle"] = WRAPPED["truncated"] + WRAPPED["inflated"]
WRAPPED["nested"] = WRAPPED["classes"] + [("top_coded", [3, 4])] + WRAPPED["truncated"]
WRAPPED["inflated factor"] = WRAPPED["factor"] + WRAPPED["inflated"] + [("top_coded", 4)]


def wrapped(library, d, name):
    """Wrap a distribution of two margins, with `pa.stats` or with the PyMC classes of `pa`."""
    for wrapper, *arguments in WRAPPED[name]:
        if library is pa:
            d = getattr(pa, wrapper.title().replace("_", "")).dist(d, *arguments)
        else:
            d = getattr(library, wrapper)(d, *arguments)
    return d
