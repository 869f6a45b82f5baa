"""Every option, singly and in pairs: the table refuses it, or all its reports show one law."""

import functools
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

OPTIONS = {
    "wmpa": {"family": "wmpa"},
    "gamma": {"family": "gamma_mpa"},
    "nb": {"family": "nb_mpa", "rho_margins": True},
    "shared": {"shared": "~ x"},
    "dot": {"shared": "~ ."},
    "exposure": {"exposure": {"a": "years"}},
    "fixed": {"fixed": {"rho": 0.2}},
    "weights": {"weights": "w"},
    "cluster": {"cluster": "id"},
    "map": {"method": "map", "priors": "default"},
    "classes": {"classes": 2},
    "class terms": {"classes": 2, "terms": {"weight": "~ z"}},
    "factor": {"factors": 1},
    "panel": {"panel": "id", "classes": 2},
    "inflated": {"zero_inflated": True},
    "truncated": {"zero_truncated": True},
    "top-coded": {"top_coded": {"a": 7}},
    "rho terms": {"terms": {"rho": "~ z"}},
    "pool": {"pool": True},
    "balance": {"balance": True},
    "group": {"formula": "(1 | id)"},
    "series": {"formula": "ar1(t | id)"},
    "independent": {"formula": "(1 + x || t)"},
    "rank": {"formula": "(1 + x | id, rank=1)"},
    "smooth": {"formula": "s(z)"},
    "curves": {"formula": "s(z, by=C(t % 2), period=3.2, df=5)"},
    "surface": {"formula": "te(x, years, df=3)"},
    "offset": {"formula": "offset(log(years))"},
}
PAIRS = [
    (first, second)
    for first, second in combinations(OPTIONS, 2)
    if not (OPTIONS[first].keys() & OPTIONS[second].keys()) - {"formula"}
    and (first, second) not in (("fixed", "rho terms"), ("group", "rank"))
    and (first, second) != ("cluster", "independent")  # Those groups cross the clusters.
]
REFUSAL = "These do not go together"
REPLICATES = 100


@functools.cache
def rows():
    rng, n = np.random.default_rng(3), 240
    frame = pd.DataFrame({"id": np.arange(n) // 6, "t": np.arange(n) % 6, "x": rng.normal(size=n)})
    frame = frame.assign(z=rng.uniform(0, 3, n), years=rng.uniform(0.7, 1.4, n))
    frame["w"] = rng.uniform(0.5, 1.5, 40)[frame["id"]]
    effects = rng.multivariate_normal([0, 0], [[0.3, 0.1], [0.1, 0.3]], 40)[frame["id"]]
    lam = np.exp(
        effects + np.outer(frame["x"], [0.3, -0.2]) + 0.4 * np.sin(2 * frame[["z"]].values)
    )
    counts = pa.stats.nb_mpa(lam, 0.4, 0.35, alpha_margins=[4, 4]).rvs(rng=rng)
    frame[["a", "b"]] = counts * (rng.random((n, 1)) < 0.9)
    return frame


def arguments(*names):
    options = {"shared": False}
    for name in names:
        options |= OPTIONS[name]
    terms = [OPTIONS[name]["formula"] for name in names if "formula" in OPTIONS[name]]
    frame = rows().query("a + b > 0") if "truncated" in names else rows()
    return frame, options | {"formula": " + ".join(["a + b ~ x", *terms])}


def assert_one_law(fit, frame, path):
    """The false-alarm rate of its two random checks is under 1e-4."""
    assert fit.converged
    history = {"history": False} if "panel" in fit.options else {}
    law, scores = fit.predict(frame, **history), fit.score(frame, **history)
    assert_allclose(fit.predict_mean(frame, **history)["mean"], law.mean().ravel())

    is_truncated, is_exact = "zero_truncated" in fit.options, frame["a"] < 7
    recorded = 1 - law.pmf([0, 0]) if is_truncated else 1
    direct = law.logpmf(frame[["a", "b"]]) - np.log(recorded)
    assert_allclose(scores[is_exact], direct[is_exact], atol=1e-3)

    expected = fit.expected()["expected"][1, 1]
    assert expected == pytest.approx((law.pmf([1, 1]) / recorded).sum(), rel=1e-3)
    tables = pa.predictive_frequencies(fit, replications=REPLICATES, random_seed=1)
    drawn = tables.posterior_predictive["frequency"].sel(cell="a=1, b=1").to_numpy()
    assert drawn.mean() == pytest.approx(expected, abs=4.5 * drawn.std() / REPLICATES**0.5)

    if np.isfinite(fit._fitted.working_cov).all():
        means = pa.predict(fit.sample(200, random_seed=1), frame, random_seed=1).predictions["mean"]
        assert_allclose(means.sum("row").median(["chain", "draw"]), law.mean().sum(0), rtol=0.1)

    fit.save(path)
    loaded = pa.load(path)
    assert repr(loaded) == repr(fit)
    assert_allclose(loaded.score(frame, **history), scores, rtol=1e-12)


@pytest.mark.parametrize(
    "names",
    [
        *((name,) for name in OPTIONS),
        *(pytest.param(x, marks=[pytest.mark.slow] * bool(i % 12)) for i, x in enumerate(PAIRS)),
    ],
    ids=" + ".join,
)
def test_options_are_refused_by_the_table_or_give_one_law(names, tmp_path):
    frame, options = arguments(*names)
    try:
        fit = pa.fit(frame, **options)
    except ValueError as error:
        if len(names) == 1 or not str(error).startswith(REFUSAL):
            raise
    else:
        assert_one_law(fit, frame, tmp_path / "fit.json")
