"""One small data set, and a model of it for each option of `fit`."""

import functools
import warnings

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from tests.support import fit_mpa

FORMULA = "a + b ~ x + g"

OPTIONS = {
    "plain": {},
    "share": {"family": "nb_mpa", "rho_margins": True, "shared": True},
    "share by margin": {
        "shared": True,
        "terms": {"share": "~ x"},
        "exposure": {"a": "cover", "b": "years"},
        "top_coded": {"a": 6},
    },
    "share wmpa": {"family": "wmpa", "shared": True},
    "share classes": {
        "family": "nb_mpa",
        "shared": True,
        "classes": 2,
        "exposure": {"a": "cover", "b": "years"},
    },
    "share factor": {"shared": True, "factors": 1, "panel": "id", "zero_inflated": True},
    "wmpa": {"family": "wmpa", "shared": "~ x", "exposure": "years"},
    "gamma": {"family": "gamma_mpa", "rho_margins": True},
    "nb": {"family": "nb_mpa", "shared": False},
    "fixed": {"family": "nb_mpa", "fixed": {"rho": 0.1, "beta[a, x]": 0.25, "alpha[b]": np.inf}},
    "by margin": {
        "formula": ["b ~ g + scale(z)", "a ~ x"],
        "exposure": {"a": "cover", "b": "years"},
    },
    "weights": {"weights": "years"},
    "classes": {"classes": 2},
    "factors": {"factors": 1, "family": "nb_mpa", "shared": False},
    "two factors": {"factors": 2, "shared": False},
    "panel classes": {"classes": 2, "panel": "id", "shared": False},
    "panel factor": {"factors": 1, "panel": "id", "zero_inflated": True},
    "panel gamma": {"family": "gamma_mpa", "panel": "id", "top_coded": 6, "shared": False},
    "inflated": {"zero_inflated": "~ x", "family": "nb_mpa"},
    "truncated": {"zero_truncated": True, "classes": 2, "shared": False},
    "top-coded": {"top_coded": {"a": 4}, "family": "nb_mpa"},
    "terms": {"family": "nb_mpa", "terms": {"rho": "~ x", "alpha": "~ z"}, "shared": False},
    "gamma terms": {"family": "gamma_mpa", "rho_margins": True, "terms": {"alpha": "~ x"}},
    "classes terms": {"classes": 2, "rho_margins": True, "terms": {"rho": "~ x"}, "shared": False},
    "class weights": {"classes": 2, "terms": {"weight": "~ x + z"}},
    "truncated class weights": {
        "classes": 3,
        "terms": {"weight": "z"},
        "zero_truncated": True,
        "shared": False,
    },
    "offset": {
        "formula": ["a ~ x + offset(z / 9)", "b ~ g"],
        "shared": "~ offset(x / 9)",
        "family": "nb_mpa",
    },
    "table": {"formula": None, "classes": 2},
    "table factor": {"formula": None, "factors": 1, "shared": False, "top_coded": 5},
}
BAYESIAN = [name for name, x in OPTIONS.items() if not x.keys() & {"weights", "panel"}]


@functools.cache
def people(n=400):
    """Units of four rows, with a factor each, extra zeros, and a cover that some lack."""
    rng = np.random.default_rng(5)
    frame = pd.DataFrame(
        {"x": rng.normal(size=n), "z": rng.uniform(1, 5, n), "g": rng.choice(list("uvw"), n)}
    )
    frame = frame.assign(id=rng.permutation(n) // 4, years=rng.uniform(0.5, 2, n))
    frame["cover"] = frame["years"] * (rng.random(n) < 0.9)
    level = np.exp(
        np.outer(rng.normal(size=n)[frame["id"]], [0.8, 0.5]) + np.outer(frame["x"], [0.3, -0.2])
    )
    counts = pa.stats.nb_mpa(1.5 * level, 0.8, 0.25, alpha_margins=[2, 2]).rvs(rng=rng)
    frame[["a", "b"]] = counts * (rng.random((n, 1)) < 0.85) * np.c_[frame["cover"] > 0, np.ones(n)]
    frame.loc[::17, "b"] = np.nan
    return frame.set_axis(frame.index + 100)


def arguments(name):
    """Return the data, and the other arguments of `fit`."""
    options, frame = {"formula": FORMULA} | OPTIONS[name], people()
    if options.get("zero_truncated"):
        frame = frame[(frame["a"] != 0) | (frame["b"] != 0)]
    return frame if options["formula"] else frame[["a", "b"]], options


@functools.cache
def fitted(name):
    data, options = arguments(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit is on the boundary")
        return fit_mpa(data, **options)
