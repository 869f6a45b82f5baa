"""A level with no events beside random terms. Its rows say nothing of the other parameters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.calibration import quiet_fit

POISSON = {"family": "mpa", "shared": False, "fixed": {"rho": 0}}


def rare_events(seed, n_groups, rate=0.15):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"zone": np.repeat([f"z{i:02}" for i in range(20)], 20)})
    frame["g"] = rng.integers(0, n_groups, len(frame))
    means = rate * np.exp(rng.normal(0, 0.5, n_groups))[frame["g"]]
    frame["a"], frame["b"] = rng.poisson(means, (2, len(frame)))
    frame.loc[0, ["a", "b"]] = 1  # The base level has events.
    frame.loc[frame["zone"] == "z07", "a"] = 0
    return frame


@pytest.mark.parametrize("term", ["(1 | g)", "ar1(g)"])
@pytest.mark.parametrize("options", [{}, {"zero_inflated": True}, {"family": "gamma_mpa"}], ids=str)
def test_only_the_empty_cells_are_infinite(term, options):
    frame = rare_events(0, 30)
    fit = quiet_fit(frame, f"a + b ~ zone + {term}", **options)
    is_empty = frame.groupby("zone")[["a", "b"]].sum().T.stack() == 0
    assert fit.params.filter(like="beta").eq(-np.inf).tolist() == is_empty.tolist()
    assert fit.std_errors.filter(like="beta").notna().tolist() == (~is_empty).tolist()


@pytest.mark.parametrize("n_groups", [5, 30])
@pytest.mark.parametrize("seed", range(2))
def test_the_other_errors_and_draws_are_those_without_its_rows(n_groups, seed):
    frame = rare_events(seed, n_groups)
    others = frame[frame.groupby("zone")["a"].transform("sum") > 0]
    fit, without = (quiet_fit(x, "a ~ zone + (1 | g)", **POISSON) for x in (frame, others))
    expected = without.std_errors.filter(like="beta")
    assert_allclose(fit.std_errors[expected.index], expected, rtol=0.05)

    terms = ["Intercept", *(f"zone[{x}]" for x in others["zone"].unique()[1:])]
    found, expected = (
        x.sample(4000, random_seed=1).posterior["beta"].sel(term=terms).std("draw")
        for x in (fit, without)
    )
    assert_allclose(found, expected, rtol=0.1)


def with_an_empty_level(n, n_empty, log_rate):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": rng.integers(n // 50, size=n), "x": rng.normal(size=n)})
    frame["f"] = rng.choice(["A", "C"], n)
    effects = rng.normal(0, 0.5, (n // 50, 2))[frame["g"]]
    for name, intercept, own in zip("ab", (-0.5, log_rate), effects.T, strict=True):
        frame[name] = rng.poisson(np.exp(intercept + 0.3 * frame["x"] + own))
    frame.loc[: n_empty - 1, ["f", "b"]] = ["B", 0]
    return frame


@pytest.mark.parametrize(
    ("n", "n_empty", "log_rate"),
    [
        (1000, 300, 0.0),
        (3000, 3, -2.8),
        pytest.param(10_000, 30, -2.8, marks=pytest.mark.slow),
        pytest.param(10_000, 300, -2.8, marks=pytest.mark.slow),
    ],
)
def test_an_empty_level_of_any_size_is_found_and_harms_no_other_error(n, n_empty, log_rate):
    """Against the fit in which that level's counts of b are missing, and b has no term for it."""
    frame = with_an_empty_level(n, n_empty, log_rate)
    frame["in_b"], frame["in_c"] = frame["f"] == "B", frame["f"] == "C"
    fit = quiet_fit(frame, "a + b ~ x + in_b + in_c + (1 | g)")
    formulas = ["a ~ x + in_b + in_c + (1 | g)", "b ~ x + in_c + (1 | g)"]
    without = quiet_fit(frame.assign(b=frame["b"].mask(frame["in_b"])), formulas)
    assert fit.params.filter(like="beta").eq(-np.inf).sum() == 1
    expected = without.std_errors.filter(regex="^(beta|sd_|corr_)")
    assert_allclose(fit.std_errors[expected.index], expected, rtol=0.1, equal_nan=False)
