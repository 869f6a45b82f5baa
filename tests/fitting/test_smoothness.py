"""A curve's errors allow for its standard deviation being an estimate, even one of 0."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_polyaeppli as pa
from tests.calibration import quiet_fit

POISSON = {"family": "mpa", "shared": False, "fixed": {"rho": 0}}
Z = stats.norm.ppf(0.975)


def with_a_bend(height, seed, n=400):
    """`z` goes with the bend, so that its slope is only as certain as the curve."""
    rng = np.random.default_rng(seed)
    x = np.linspace(-1, 1, n)
    frame = pd.DataFrame({"x": x, "z": x**2 + rng.normal(0, 0.3, n), "g": np.arange(n) % 40})
    # These counts vary a little less than Poisson's, so no sandwich widens the model's errors.
    return frame.assign(a=rng.binomial(20, np.exp(1 + height * np.cos(2 * x)) / 20))


def posterior_by_laplace(plain, curves, counts):
    """Return the mean and covariance of a Poisson regression's coefficients.

    They are averaged over a half-normal sd of the curves', with a Laplace approximation at each.
    """
    matrix = np.hstack([plain, curves])
    sds = np.linspace(0.002, 1.5, 375)
    mode = np.zeros(matrix.shape[1])
    found = []
    for sd in sds:
        penalty = np.append(np.zeros(plain.shape[1]), np.full(curves.shape[1], sd**-2))
        for _ in range(12):
            means = np.exp(matrix @ mode)
            precision = (matrix.T * means) @ matrix + np.diag(penalty)
            mode = mode + np.linalg.solve(precision, matrix.T @ (counts - means) - penalty * mode)
        log_density = stats.poisson.logpmf(counts, means).sum() - penalty @ mode**2 / 2
        log_density -= np.linalg.slogdet(precision)[1] / 2 + curves.shape[1] * np.log(sd)
        found.append((log_density, mode, np.linalg.inv(precision) + np.outer(mode, mode)))
    log_densities, modes, squares = map(np.array, zip(*found, strict=True))
    weights = special.softmax(log_densities + stats.halfnorm.logpdf(sds, scale=0.5))
    mean = weights @ modes
    return mean, np.tensordot(weights, squares, 1) - np.outer(mean, mean)


def log_errors(result, rows, **options):
    ends = result.predict_mean(rows, **options)
    return np.log(ends["upper"] / ends["lower"]).to_numpy() / (2 * Z)


@pytest.mark.parametrize(("height", "seed", "is_line"), [(0.05, 1, True), (0.3, 1, False)])
def test_errors_are_the_root_mean_square_under_the_posterior(height, seed, is_line):
    frame = with_a_bend(height, seed)
    fit = quiet_fit(frame, "a ~ z + s(x)", **POISSON)
    assert (fit.summary().loc["sd_s_x[a]", "estimate"] == 0) == is_line

    plain = np.column_stack([np.ones(len(frame)), frame["z"], frame["x"]])
    curves = fit._fitted.spec.random_terms[0].matrix(frame, quiet=True)
    mean, cov = posterior_by_laplace(plain, curves, frame["a"].to_numpy())
    matrix = np.hstack([plain, curves])
    biases = matrix @ mean - np.log(fit.predict_mean(frame)["mean"].to_numpy())
    expected = np.sqrt(((matrix @ cov) * matrix).sum(axis=1) + biases**2)
    assert_allclose(log_errors(fit, frame), expected, rtol=0.06)

    slope = fit.summary().loc["beta[a, z]"]
    expected = np.hypot(cov[1, 1] ** 0.5, mean[1] - slope["estimate"])
    assert slope["std_error"] == pytest.approx(expected, rel=0.03)


def test_only_the_errors_change():
    frame = with_a_bend(0.05, 1)
    default, own = (
        quiet_fit(frame, "a ~ z + s(x)", **POISSON, **x) for x in ({}, {"robust": False})
    )
    assert_allclose(default.score(frame), own.score(frame), rtol=1e-10)
    assert_allclose(default.predict_mean(frame)["mean"], own.predict_mean(frame)["mean"])
    assert log_errors(default, frame).mean() > 1.2 * log_errors(own, frame).mean()


@pytest.mark.parametrize("term", ["", "+ (1 | g)", "+ ar1(g)"])
def test_a_saved_fit_and_draws_have_the_same_errors(term, tmp_path):
    """The bound on the draws is five Monte Carlo errors."""
    frame = with_a_bend(0.05, 1)
    fit = quiet_fit(frame, f"a ~ z + s(x) {term}", **POISSON)
    rows = frame[::57]
    fit.save(tmp_path / "fit.json")
    assert_allclose(log_errors(pa.load(tmp_path / "fit.json"), rows), log_errors(fit, rows))
    draws = fit.sample(4000, random_seed=1).posterior["effect_s_x"].values.reshape(4000, -1)
    assert_allclose(draws.std(axis=0), fit.effects("s_x")["std_error"], rtol=0.06)


def test_a_history_keeps_them():
    frame = with_a_bend(0.05, 1)
    frame["g"] = np.arange(len(frame)) // 3  # So many levels need no further correction.
    frame["a"] += np.random.default_rng(2).poisson(4 * (frame["g"] % 2))
    fit = quiet_fit(frame, "a ~ z + s(x) + (1 | g)", **POISSON)
    rows = frame[::57]
    assert_allclose(log_errors(fit, rows, history=frame), log_errors(fit, rows), rtol=0.02)


def test_a_fixed_standard_deviation_is_known():
    options = POISSON | {"fixed": {"rho": 0, "sd_s_x": 0.0}}
    frame = with_a_bend(0.05, 1)
    held = quiet_fit(frame, "a ~ z + s(x)", **options)
    line = quiet_fit(frame, "a ~ z + x", **POISSON)
    assert_allclose(log_errors(held, frame), log_errors(line, frame), rtol=1e-3)


@pytest.mark.parametrize("formula", ["a + b ~ s(x) + f", "a + b ~ s(x, by=f)"])
def test_a_level_with_no_events_costs_only_its_own_interval(formula):
    frame = with_a_bend(0.3, 1)
    frame["f"] = np.take(list("uvw"), np.arange(len(frame)) % 3)
    frame["b"] = frame["a"].to_numpy()[::-1] * (frame["f"] != "w")
    errors = log_errors(quiet_fit(frame, formula, **POISSON), frame[:3])
    assert np.isnan(errors).tolist() == [False] * 5 + [True]
    without = quiet_fit(frame.query("f != 'w'"), formula, **POISSON)
    assert_allclose(errors[[1, 3]], log_errors(without, frame[:2])[[1, 3]], rtol=0.1)
