"""Both sides of every size at which the code changes its method.

`SWITCHES` lists those sizes, each with a value so low that small data pass it. The answer must not
change, whatever the order of the rows. The data have a rare level, and a margin with few events.
The sizes inside the compiled kernels cannot be lowered, so counts on both sides of those are held
to the oracle.
"""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_limits

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.kernels import gamma_sum, margin, rows
from tests import oracle
from tests.support import slow_if

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIKELIHOOD, MAXIMUM = "objectives._likelihood", "estimation.search._maximum"
CHUNKS = "objectives.rows._chunks"
SWITCHES = {
    "a subsample": {
        f"{LIKELIHOOD}.ROWS_TO_SUBSAMPLE": 100,
        f"{LIKELIHOOD}.ROWS_FOR_A_PARAMETER": 1,
        f"{MAXIMUM}.SEARCH_ROWS": 150,
        f"{MAXIMUM}.PROBE_ROWS": 80,
    },
    "fewer starts": {
        "estimation.search._starts.ROWS_FOR_ONE_START": 10,
        "estimation.search._starts.MOST_ROWS_TO_TILT": 10,
        f"{MAXIMUM}.MANY_PARAMETERS": 2,
    },
    "chunks and threads": {
        f"{CHUNKS}.MOST_ROWS": 128,
        f"{CHUNKS}.MOST_PAIRS": 2**9,
        f"{CHUNKS}.MOST_COMPILED_SCORES": 2**9,
        f"{CHUNKS}.FEWEST_COMPILED_NODES": 2**9,
        f"{LIKELIHOOD}.MOST_KEPT_CHUNKS": 1,
        "_core.laws.law.CHUNK": 256,
        "_core.matrices.CHUNK": 64,
        "_core.matrices.BLOCK": 100,
        "integration._rows.ROWS_FOR_THREADS": 10,
        "integration._pieces.NODES_IN_A_CALL": 2**11,
        "model._rank.CHUNK": 64,
        "report._delta.CHUNK": 2**10,
    },
    "rows set apart": {f"{LIKELIHOOD}.SIZE_TO_SEPARATE": 1},
    "sparse matrices": {
        "data.formula._factors.WIDE": 2,
        "objectives.rows._latent.WIDE": 1,
        "objectives.rows._compiled.MANY_SCORES": 1,
    },
}

FORMULA = "a + b ~ z + g"
MODELS = {
    "default": {},
    "a free shared rate": {"family": "mpa", "shared": "~ z"},
    "a share in classes": {"family": "mpa", "classes": 2},
    "a share in groups": {"formula": f"{FORMULA} + (1 | site)", "family": "mpa"},
    "a rare margin": {"formula": "a + rare ~ z", "family": "mpa", "shared": False},
    "classes": {"family": "mpa", "classes": 2, "shared": False},
    "a factor in a panel": {"family": "mpa", "factors": 1, "panel": "id", "shared": False},
    "a group": {"formula": f"{FORMULA} + (1 | site)", "family": "mpa", "shared": False},
}


@functools.cache
def frame(n=600):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"z": rng.normal(size=n), "g": rng.choice(["u", "v"], n)})
    data = data.assign(id=rng.permutation(n) // 3, site=rng.integers(12, size=n), rare=0)
    data.loc[rng.choice(n, 4, replace=False), "g"] = "a rare reference"
    data.loc[rng.choice(n, 5, replace=False), "rare"] = 1

    level = 1.5 * (data["g"] == "a rare reference") + rng.normal(0, 0.3, 12)[data["site"]]
    level += rng.choice([-0.6, 0.6], n)[data["id"]]
    rates = np.exp(np.outer(data["z"], [0.3, -0.2]) + level.to_numpy()[:, None])
    data[["a", "b"]] = pa.stats.mpa(rates, 0.3 * rates.min(axis=1), 0.2).rvs(rng=rng)
    return data


@functools.cache
def usual_fit(model):
    return pa.fit(frame(), **{"formula": FORMULA} | MODELS[model])


def lower(monkeypatch, *switches):
    for name in switches:
        for constant, value in SWITCHES[name].items():
            monkeypatch.setattr(f"pymc_polyaeppli.{constant}", value)


def assert_same_fit(found, expected, loglik=1e-4, standard_errors=0.02):
    """The estimates, and their errors, may differ by that share of a standard error."""
    assert found.converged
    assert found.loglik == pytest.approx(expected.loglik, abs=loglik)
    errors = expected.std_errors.dropna()
    gaps = (found.params - expected.params)[errors.index] / errors
    assert_allclose(gaps, 0, atol=standard_errors)
    assert_allclose(found.std_errors[errors.index], errors, rtol=standard_errors)


@pytest.mark.parametrize("model", slow_if(lambda x: "a share in" in x, MODELS))
@pytest.mark.parametrize("switch", SWITCHES)
def test_a_fit_is_the_same_on_both_sides_in_any_order(switch, model, monkeypatch):
    expected = usual_fit(model)
    means = expected.predict_mean(frame()[:40])
    lower(monkeypatch, switch)
    shuffled = frame().sample(frac=1, random_state=len(switch))
    with threadpool_limits(2 if "threads" in switch else 1):
        found = expected.refit(shuffled)
    assert_same_fit(found, expected)
    assert_allclose(found.predict_mean(frame()[:40]), means, rtol=2e-3)


@functools.cache
def usual_choice():
    return pa.select(frame(), FORMULA, max_classes=2, max_factors=1)


@pytest.mark.parametrize(
    "switches",
    [
        pytest.param(list(SWITCHES), id="all"),
        *(pytest.param([x], id=x, marks=pytest.mark.slow) for x in SWITCHES),
    ],
)
def test_a_search_chooses_the_same_on_both_sides_in_any_order(switches, monkeypatch):
    expected = usual_choice()
    lower(monkeypatch, *switches)
    shuffled = frame().sample(frac=1, random_state=len(switches[0]))
    found = pa.select(shuffled, FORMULA, max_classes=2, max_factors=1)
    assert found.options == expected.options
    assert_same_fit(found, expected)


def test_both_integrators_agree_where_levels_have_many_events(monkeypatch):
    laplace = usual_fit("a group")
    monkeypatch.setattr("pymc_polyaeppli.integration._rules.FEW_EVENTS", 0.0)
    propagated = laplace.refit()
    assert "Laplace" in repr(laplace)
    assert "propagation" in repr(propagated)
    # They are different approximations. Laplace's errs by about one over a level's events.
    assert_same_fit(propagated, laplace, loglik=0.1, standard_errors=0.1)


@pytest.mark.parametrize(
    ("family", "rho", "switch"),
    [
        ("nb_mpa", 0.0, rows.LONG_WITHOUT_RHO),
        ("nb_mpa", 0.3, rows.LONG_SERIES),
        ("mpa", 0.3, rows.LONG_SERIES),
        ("mpa", 0.3, margin.MOST_TABULATED),
        ("gamma_mpa", 0.3, gamma_sum.MAX_SUM_TOTAL),
    ],
)
def test_a_fit_of_counts_round_a_kernels_switch_has_the_oracles_likelihood(family, rho, switch):
    counts = int(switch) + np.array([-9, -1, 0, 1, 2, 30])
    held = {"rho": rho} | ({} if family == "mpa" else {"alpha": 20.0})
    fit = pa.fit(counts[:, None], family=family, shared=False, fixed=held)
    shape = {"nb_mpa": {"alpha_margins": [20.0]}, "gamma_mpa": {"alpha": 20.0}}.get(family, {})

    def loglik(rate):
        return sum(oracle.logpmf(family, [n], [rate], 0.0, rho, **shape) for n in counts)

    rate = fit.params.iloc[0]
    assert fit.loglik == pytest.approx(loglik(rate), abs=1e-9)
    assert fit.loglik > max(loglik(0.999 * rate), loglik(1.001 * rate))


@pytest.mark.slow
def test_a_search_of_many_rows_finds_the_model_behind_them():
    rng = np.random.default_rng(4)
    n = 110_000  # From 100,000 on, the search takes a subsample.
    data = pd.DataFrame({"z": rng.normal(size=n), "g": rng.choice(["u", "v"], n)})
    data.loc[rng.choice(n, 4, replace=False), "g"] = "w"
    is_rare = (data["g"] == "w").to_numpy()
    rates = np.exp(np.outer(data["z"], [0.3, -0.2]) + 3 * is_rare[:, None] - 1)
    data[["a", "b"]] = pa.stats.mpa(rates, 0.0, 0.2).rvs(rng=rng)

    best = pa.select(data, FORMULA)
    chosen = best.search.loc[0, ["family", "rho", "shared", "classes", "factors"]]
    assert chosen.tolist() == ["mpa", "common", "none", 1, 0]
    means = best.predict(data[is_rare]).mean()
    assert_allclose(means.sum(axis=0), data.loc[is_rare, ["a", "b"]].sum(), rtol=0.2)
