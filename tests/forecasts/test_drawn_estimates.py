"""The draws of `Fit.sample`, where the data say little of what the intercept must make up for."""

import numpy as np
import pandas as pd
import pytest

import pymc_polyaeppli as pa
from tests.calibration import quiet_fit, weekly_series, with_counts


def drawn_means(fit, row):
    return pa.predict(fit.sample(4000, random_seed=1), row).predictions["mean"].values[0, :, 0]


@pytest.mark.parametrize("seed", [2, 4, 7])
@pytest.mark.parametrize("vague", ["rho", "psi"])
def test_a_drawn_mean_varies_as_a_sample_mean_does(vague, seed):
    """One mean cannot tell `rho` from `alpha`, nor small counts `psi` from `alpha`."""
    rng, n = np.random.default_rng(seed), 60
    log_mean, alpha = (4.0, 20.0) if vague == "rho" else (0.0, 1.5)
    logs = np.full((n, 1), log_mean)
    frame = with_counts(pd.DataFrame(index=range(n)), logs, rng, names="a", alpha=alpha)
    options = {}
    if vague == "psi":
        frame["a"] *= rng.random(n) < 0.6
        options = {"zero_inflated": True, "fixed": {"rho": 0}}
    means = drawn_means(quiet_fit(frame, "a ~ 1", **options), frame[:1])
    error = frame["a"].sem()
    assert means.mean() == pytest.approx(frame["a"].mean(), abs=0.3 * error)
    assert means.std() == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_the_draws_of_a_short_series_keep_its_means(seed):
    """Here the interval of `rho` reaches past 1."""
    frame = weekly_series(seed, 60)
    fit = quiet_fit(frame[:52], "a + b ~ ar1(week)", shared=False)
    expected = fit.predict(frame[52:53]).mean()[0]
    assert drawn_means(fit, frame[52:53]).mean(axis=0) == pytest.approx(expected, rel=0.06)
