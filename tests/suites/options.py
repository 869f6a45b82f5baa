"""The options of `fit` as a table, those that are refused together, and rows for any choice.

A new value is a line in `AXES`, and a line in `REFUSED` for each value that it does not go with.
If it changes the law, `definition.py` must learn it too.
"""

import zlib

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

PRIOR_SD = 0.2

# The values of one axis exclude each other. The first is the plain one.
AXES = {
    "family": {
        "mpa": {"family": "mpa"},
        "wmpa": {"family": "wmpa"},
        "gamma": {"family": "gamma_mpa"},
        "nb": {"family": "nb_mpa"},
    },
    "rho": {
        "one rho": {},
        "rho by margin": {"rho_margins": True},
        "fixed rho": {"fixed": {"rho": 0.25}},
    },
    "shared": {
        "unshared": {"shared": False},
        "share": {"shared": True},
        "shared": {"shared": "~ 1"},
        "shared x": {"shared": "~ x"},
        "shared dot": {"shared": "~ ."},
    },
    "mixing": {"unmixed": {}, "classes": {"classes": 2}, "factor": {"factors": 1}},
    "term": {  # A formula here is added to FORMULA.
        "fixed terms": {},
        "panel": {"panel": "id"},
        "group": {"formula": "(1 | id)"},
        "series": {"formula": "ar1(t | id)"},
        "smooth": {"formula": "s(z)"},
        "offset": {"formula": "offset(z / 4)"},
        "common": {"formula": "common(z)"},
        "slopes": {"formula": "(1 + z || id)"},
        "rank": {"formula": "(1 + z | id, rank=1)"},
        "curves": {"formula": "s(z, by=C(t % 2), period=3.2, df=5)"},
        "surface": {"formula": "te(z, years, df=3)"},
    },
    "terms": {
        "no terms": {},
        "rho terms": {"terms": {"rho": "~ z"}},
        "alpha terms": {"terms": {"alpha": "~ z"}},
        "share terms": {"terms": {"share": "~ z"}},
        "class terms": {"terms": {"weight": "~ z"}},
    },
    "zeros": {
        "all zeros": {},
        "inflated": {"zero_inflated": True},
        "truncated": {"zero_truncated": True},
        "psi terms": {"zero_inflated": "~ z"},
    },
    "top": {"uncapped": {}, "top-coded": {"top_coded": {"a": 7}}},
    "exposure": {
        "no exposure": {},
        "exposure": {"exposure": "years"},
        "exposure of a": {"exposure": {"a": "years"}},
    },
    "weights": {"unweighted": {}, "weights": {"weights": "w"}, "frequencies": {"frequencies": "n"}},
    "method": {
        "mle": {},
        "map": {"method": "map", "priors": {"beta[a, x]": pm.Normal.dist(0, PRIOR_SD)}},
        "pool": {"pool": True},
        "default priors": {"method": "map", "priors": "default"},
    },
    "balance": {"unbalanced": {}, "balance": {"balance": True}},
    "errors": {
        "model errors": {"robust": False},
        "robust": {"robust": True},
        "cluster": {"cluster": "id"},
    },
    "counts": {"complete": {}, "missing": {}},
}
VALUES = {name: options for values in AXES.values() for name, options in values.items()}
FORMULA = "a + b ~ x + g"

# These vary a value that is tried in triples, and so are tried in pairs only.
IN_PAIRS = (
    "offset",
    "common",
    "slopes",
    "rank",
    "curves",
    "surface",
    "psi terms",
    "default priors",
    "shared x",
    "shared dot",
    "share terms",
)

# These get cases of their own. Another value among the rest would reshuffle all their cases.
APART = ("common",)

# About how many times longer a value makes a case. The array joins dear values only where it must.
COSTS = {
    **dict.fromkeys(("group", "series", "slopes", "rank", "default priors"), 4.0),
    **dict.fromkeys(("smooth", "curves", "surface", "gamma", "classes", "factor"), 2.5),
    **dict.fromkeys(set(AXES["shared"]) - {"unshared"}, 1.5),
}

LEVELS = ("group", "series", "slopes", "rank")
SMOOTHS = ("smooth", "curves", "surface")
FREE_RATES = ("shared", "shared x", "shared dot")

# Each set of values that `fit` must refuse, with words of the refusal. The package has a table of
# its own, which is not read here. Two values of one axis are left to tests/test_compatibility.py.
REFUSED = {
    **{(x, "factor"): "factors= and family=" for x in ("wmpa", "gamma")},
    **{(x, "unmixed", "panel"): "share nothing" for x in ("mpa", "wmpa", "nb")},
    ("gamma", "classes", "panel"): "a unit has only one of them",
    ("gamma", "panel", "alpha terms"): "belongs to a unit",
    ("panel", "truncated"): "panel= and zero_truncated=",
    ("panel", "class terms"): "weights and panel=",
    ("panel", "frequencies", "balance"): "each unit written out",
    **{(x, "alpha terms"): "terms names 'alpha'" for x in ("mpa", "wmpa")},
    **{(x, "class terms"): "is for the weights of classes" for x in ("unmixed", "factor")},
    ("fixed rho", "rho terms"): "fixed names 'rho'",
    ("classes", "pool"): "pool=True and classes=",
    ("common", "pool"): "pool=True and common()",
    ("weights", "pool"): "pool=True and weights=",
    ("pool", "robust"): "pool=True and robust=True",
    ("pool", "cluster"): "pool=True and cluster=",
    **{(x, "robust"): "rows that share effects are not independent" for x in LEVELS},
    **{(x, "balance"): "balance=True and a free shared rate" for x in FREE_RATES},
    **{(x, "share terms"): "is for a model with a share" for x in ("unshared", *FREE_RATES)},
    ("wmpa", "balance"): "balance=True and family='wmpa'",
    ("truncated", "balance"): "balance=True and zero_truncated=",
    ("top-coded", "balance"): "balance=True and top_coded=",
    ("class terms", "balance"): "weights and balance=True",
}

UNITS, PERIODS = 40, 5


def label(case):
    plain = {next(iter(values)) for values in AXES.values()}
    return ", ".join(name for name in case if name not in plain) or "plain"


def options_of(case):
    """Return the arguments of `fit` for some values."""
    options = {"family": "mpa", "shared": False}
    for name in case:
        options |= VALUES[name]
    terms = [VALUES[name]["formula"] for name in case if "formula" in VALUES[name]]
    return options | {"formula": " + ".join([FORMULA, *terms])}


def _covariates(rng, n_units):
    n = n_units * PERIODS
    unit = np.arange(n) // PERIODS
    columns = {
        "id": unit,
        "t": np.arange(n) % PERIODS,
        "x": rng.uniform(-1.5, 1.5, n),
        "g": rng.choice(["u", "v"], n),
        "z": rng.uniform(0, 3, n),
        "years": rng.uniform(0.7, 1.4, n),
        "w": rng.uniform(0.5, 1.5, n_units)[unit],
        # Equal counts in one period are unlike the model's, so only a few units are repeated.
        "n": 1 + (unit % 8 == 0),
    }
    return pd.DataFrame(columns, index=np.arange(n) + 100)


def _multipliers(case, frame, rng):
    """Return what the latent state and the random terms do to the two own rates and the shared."""
    n, unit = len(frame), frame["id"].to_numpy()
    owner = unit if "panel" in case else np.arange(n)
    z, logs = frame[["z"]].to_numpy(), np.zeros((n, 3))
    if "classes" in case:
        logs += np.outer(rng.choice([-1, 1], n)[owner], [0.9, 0.9, 0.4])
    if "factor" in case:
        logs += np.outer(rng.normal(size=n)[owner], [0.6, 0.5, 0.3])
    if "gamma" in case:
        logs += np.log(rng.gamma(2, 1 / 2, (n, 1)))[owner]
    if "nb" in case:
        logs[:, :2] += np.log(rng.gamma(1.5, 1 / 1.5, (n, 2)))
    if set(case) & set(LEVELS):
        logs[:, :2] += 0.5 * rng.normal(size=(unit.max() + 1, 2))[unit]
    if set(case) & set(SMOOTHS):
        logs[:, :2] += 0.5 * np.sin(2 * z)
    return np.exp(logs)


def rows_of(case, size=1):
    """Draw rows that have what the case looks for, so that few estimates are on the boundary."""
    rng = np.random.default_rng([zlib.crc32(" ".join(case).encode()), size - 1])
    frame = _covariates(rng, size * UNITS)
    linear = np.outer(frame["x"], [0.3, -0.2, 0.1]) + np.outer(frame["g"] == "v", [0.3, 0.2, 0])
    rates = [0.7, 0.7, 0.5 * ("unshared" not in case)] * np.exp(linear)
    rates *= _multipliers(case, frame, rng)
    clusters = rng.poisson(rates)
    clusters = clusters[:, :2] + clusters[:, 2:]
    counts = clusters + (clusters > 0) * rng.negative_binomial(np.maximum(clusters, 1), 0.7)
    if "zero_inflated" in options_of(case):
        counts *= rng.random((len(frame), 1)) < special.expit(1.0)
    frame[["a", "b"]] = counts.astype(float)
    if "truncated" in case:
        frame = frame[counts.any(axis=1)].copy()
    if "missing" in case:
        frame.loc[frame.index[1::9], "b"] = np.nan
        frame.loc[frame.index[2::18], "a"] = np.nan
    return frame
