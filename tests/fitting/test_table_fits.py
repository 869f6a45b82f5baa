import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize

import pymc_polyaeppli as pa
from tests.support import every_family, fit_mpa, frozen

TABLES = {"health": pa.datasets.australian_health(), "motor": pa.datasets.spanish_motor()}
HEALTH = TABLES["health"]
# Estimates, standard errors and log-likelihood, which `tests/references.py` regenerates.
MAXIMA = {
    ("health", "mpa"): (
        [0.092997, 0.414779, 0.125694, 0.347996],
        [0.005399, 0.01095, 0.005886, 0.008092],
        -9941.0940,
    ),
    ("health", "wmpa"): (
        [0.184352, 0.780310, 0.244995, 0.321184],
        [0.0105, 0.019217, 0.011206, 0.008569],
        -9935.6840,
    ),
    ("motor", "mpa"): (
        [0.051586, 0.065836, 0.013245, 0.215032],
        [0.000838, 0.000946, 0.000458, 0.003671],
        -48087.3803,
    ),
    ("motor", "wmpa"): (
        [0.102204, 0.130251, 0.026487, 0.208467],
        [0.001645, 0.001851, 0.000913, 0.003711],
        -48089.8361,
    ),
}
MOMENTS = {
    ("health", "mpa"): [0.054430, 0.397730, 0.130252, 0.387932],
    ("health", "wmpa"): [0.107553, 0.783415, 0.273068, 0.345515],
    ("motor", "mpa"): [0.046528, 0.063059, 0.016026, 0.227431],
    ("motor", "wmpa"): [0.093742, 0.133532, 0.033800, 0.202184],
}
RNG = np.random.default_rng(0)
UNDERDISPERSED = RNG.binomial(3, 0.5, (300, 2)) + RNG.binomial(1, 0.5, (300, 1))
OPPOSED = RNG.negative_binomial(2, 0.5, (300, 1)) * np.eye(2, dtype=int)[RNG.integers(2, size=300)]
NEVER_ALL = frozen("gamma_mpa", [1, 1, 1], 0, 0.2, 0.3).rvs(600, rng=0) * (
    1 - np.eye(3, dtype=int)[np.arange(600) % 3]
)


@pytest.mark.parametrize(("data", "family"), MAXIMA)
def test_the_papers_tables_give_the_reference_estimates(data, family):
    table, (estimates, errors, loglik) = TABLES[data], MAXIMA[data, family]
    fit = pa.fit(table, family=family)
    assert (fit.converged, fit.on_boundary, fit.n) == (True, (), table.n)
    assert_allclose(fit.params, estimates, atol=1e-5, rtol=0)
    assert_allclose(fit.std_errors, errors, rtol=0.01)
    assert_allclose(
        [fit.loglik, fit.aic, fit.bic],
        [loglik, 8 - 2 * loglik, 4 * np.log(table.n) - 2 * loglik],
        atol=2e-4,
        rtol=0,
    )
    moments = pa.fit(table, family=family, method="moments")
    assert_allclose(moments.params, MOMENTS[data, family], atol=1e-5, rtol=0)
    assert_allclose(
        pa.fit(table, family=family, method="map").params, fit.params, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("family", ["mpa", "wmpa"])
@pytest.mark.parametrize("lam", [[1.5], [0.5, 1.25, 2.0, 6.0]])
@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
def test_moments_recover_any_number_of_margins(family, lam):
    truth = [*lam, 0.75 * (len(lam) > 1), 0.25]
    fit = pa.fit(
        frozen(family, lam, *truth[-2:]).rvs(100_000, rng=1), family=family, method="moments"
    )
    assert (np.abs(fit.params - truth) <= 4 * fit.std_errors.fillna(0)).all()


@pytest.mark.parametrize("family", ["mpa", "wmpa"])
def test_standard_errors_of_moments_match_the_bootstrap(family):
    rows = frozen(family).rvs(3000, rng=1).astype(float)
    rows[::4, 1] = np.nan
    fit = pa.fit(rows, family=family, method="moments")
    ends = fit.conf_int(0.68, "bootstrap", replications=400, random_seed=1)
    assert_allclose((ends["upper"] - ends["lower"]) / 2, fit.std_errors, rtol=0.2)


@pytest.mark.parametrize("family", ["mpa", "wmpa"])
@pytest.mark.parametrize("rows", [UNDERDISPERSED, OPPOSED], ids=["underdispersed", "opposed"])
def test_moments_say_when_they_have_no_solution(family, rows):
    with pytest.raises(ValueError, match=r"no admissible solution.*method='mle'"):
        pa.fit(rows, family=family, method="moments")


@pytest.mark.parametrize(
    ("rows", "options", "labels", "words"),
    [
        (UNDERDISPERSED, {}, {"rho"}, "cannot express underdispersion"),
        (UNDERDISPERSED, {"method": "map"}, {"rho"}, "cannot express underdispersion"),
        (UNDERDISPERSED, {"family": "gamma_mpa"}, {"rho", "alpha"}, "rho is 0"),
        (UNDERDISPERSED, {"family": "gamma_mpa", "method": "map"}, {"rho", "alpha"}, "rho is 0"),
        (OPPOSED, {}, {"lam_shared"}, "cannot express negative dependence"),
        (NEVER_ALL, {}, {"lam_shared"}, "there is none. Try family='gamma_mpa'"),
        (NEVER_ALL, {"family": "wmpa"}, {"lam_shared"}, "Try family='gamma_mpa'"),
        (frozen("mpa", [0, 1], 1).rvs(300, rng=1), {}, {"lam[y0]"}, "account for all of 'y0'"),
        (
            OPPOSED * [0, 1],
            {"rho_margins": True},
            {"lam[y0]", "lam_shared", "rho[y0]"},
            "zero in every row",
        ),
        (OPPOSED * 0, {}, {"lam[y0]", "lam[y1]", "lam_shared", "rho"}, "every count is zero"),
        (OPPOSED[:, 0], {}, {"lam_shared"}, "no row records two margins"),
    ],
)
def test_boundary_fits_are_reported_and_explained(rows, options, labels, words):
    with pytest.warns(UserWarning, match=words) as caught:
        fit = pa.fit(rows, **options)
    assert caught[0].filename == __file__
    assert fit.converged
    assert set(fit.on_boundary) == labels == set(fit.params.index[fit.std_errors.isna()])
    assert set(fit.params[list(labels)]) <= {0, np.inf}
    assert fit.conf_int(method="wald").loc[list(labels)].isna().all(axis=None)
    assert "On the boundary" in repr(fit)


def profile_loss(fit, rows, label, value):
    """Twice the log-likelihood lost by fixing a parameter, by SciPy's optimiser on `pa.stats`."""
    family, j = fit._fitted.spec.family.name, fit.params.index.get_loc(label)
    table = pa.FrequencyTable.from_rows(rows)

    def loss(free):
        p = np.insert(free, j, value)
        return -frozen(family, p[:2], *p[2:]).logpmf(table.cells) @ table.frequencies

    bounds = np.delete([(1e-9, 50)] * 3 + [(0, 0.99), (0.01, 1e9)], j, axis=0)[
        : len(fit.params) - 1
    ]
    start = np.clip(fit.params.drop(label), 0.01, 1e9)
    return 2 * (fit.loglik + minimize(loss, start, bounds=bounds, method="L-BFGS-B", tol=1e-13).fun)


@pytest.mark.filterwarnings("ignore:The fit is on the boundary")
@pytest.mark.parametrize(
    ("rows", "family"),
    [
        (HEALTH.to_rows(), "wmpa"),
        (HEALTH.to_rows(), "gamma_mpa"),
        (UNDERDISPERSED, "mpa"),
        (OPPOSED, "mpa"),
    ],
    ids=["health", "gamma", "rho at 0", "lam_shared at 0"],
)
def test_profile_intervals_invert_the_likelihood_ratio_test(rows, family):
    fit = pa.fit(rows, family=family)
    for label, (lower, upper) in fit.conf_int(0.9).iterrows():
        assert lower <= fit.params[label] < upper
        assert (lower == 0) == (label in fit.on_boundary)
        for end in {lower, upper} - {0}:
            assert profile_loss(fit, rows, label, end) == pytest.approx(
                stats.chi2.ppf(0.9, 1), abs=2e-3
            )
    summary = fit.summary()
    expected = fit.conf_int(method="wald")
    expected[summary["on_boundary"]] = fit.conf_int()
    assert_allclose(summary[["lower", "upper"]], expected)


def test_alpha_at_infinity_has_a_one_sided_interval():
    with pytest.warns(UserWarning, match="rho is 0"):
        fit = pa.fit(UNDERDISPERSED, family="gamma_mpa")
    lower, upper = fit.conf_int().loc["alpha"]
    assert upper == np.inf
    assert profile_loss(fit, UNDERDISPERSED, "alpha", lower) == pytest.approx(3.8415, abs=2e-3)


def test_the_three_intervals_agree_in_a_large_sample():
    fit = pa.fit(frozen("mpa").rvs(20_000, rng=1))
    wald = fit.conf_int(method="wald")
    assert_allclose(wald["upper"] - fit.params, 1.959964 * fit.std_errors, rtol=1e-6)
    for other in (
        fit.conf_int(),
        fit.conf_int(method="bootstrap", replications=200, random_seed=1),
    ):
        assert (other - wald).abs().div(fit.std_errors, axis=0).max(axis=None) < 0.6


@every_family
def test_recovery_with_missing_margins_and_a_rho_for_each(family):
    rows = frozen(family, rho=(0.1, 0.3, 0.5)).rvs(8000, rng=1).astype(float)
    rows[np.random.default_rng(2).random(rows.shape) < 0.2] = np.nan
    fit = pa.fit(rows, family=family, rho_margins=True)
    truth = [0.5, 1.25, 2.0, 0.75, 0.1, 0.3, 0.5, 1.5, 1.5, 1.5][: len(fit.params)]
    error = (fit.params - truth).to_numpy()
    assert stats.chi2.sf(error @ np.linalg.solve(fit.cov_params, error), len(error)) > 1e-4
    assert fit.n == (~np.isnan(rows)).any(axis=1).sum() == fit.expected()["observed"].sum()
    pattern = fit.expected().reset_index().query("y0.isna() and y1.isna()")
    assert pattern["expected"].sum() == pytest.approx(pattern["observed"].sum(), rel=0.1)


def test_map_with_priors_is_the_mode_that_pymc_finds():
    priors = {
        "lam": pm.Gamma.dist([50, 400], 800),
        "lam_shared": pm.Exponential.dist(100),
        "rho": pm.Beta.dist(200, 800),
    }
    fit = pa.fit(HEALTH, method="map", priors=priors)
    options = {"jitter": False, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    found = pm.find_MAP(
        model=pa.build_model(HEALTH, priors=priors), return_inferencedata=True, tol=1e-13, **options
    )
    assert_allclose(
        fit.params, np.hstack([found.posterior[x].squeeze() for x in priors]), atol=1e-5
    )
    assert fit.params["rho"] < 0.33
    assert fit.loglik == pytest.approx(fit.dist.logpmf(HEALTH.cells) @ HEALTH.frequencies)
    assert_allclose(
        pickle.loads(pickle.dumps(fit)).conf_int(), fit.conf_int(method="wald"), atol=1e-3
    )


def test_map_stops_at_the_end_of_a_priors_support():
    with pytest.warns(UserWarning, match="rho is 0.2: that is the end of its range"):
        assert pa.fit(
            HEALTH, method="map", priors={"rho": pm.Uniform.dist(0.1, 0.2)}
        ).on_boundary == ("rho",)


def test_expected_frequencies_are_the_papers():
    expected = pa.fit(HEALTH).expected()
    assert expected.shape == (90, 2)
    assert expected.loc[(1, 0)].tolist() == pytest.approx([224, 167.03], abs=0.1)
    assert expected["expected"].sum() == pytest.approx(5184.36, abs=0.1)


def test_a_fit_pickles_and_knows_its_margins():
    fit = pickle.loads(pickle.dumps(pa.fit(HEALTH)))
    assert fit.summary().equals(pa.fit(HEALTH).summary())
    assert fit.dist.conditional({"visits": 2}).mean() == fit.dist.conditional({0: 2}).mean()
    rows = HEALTH.to_rows()
    assert fit.dist.logpmf(rows[["medications", "visits"]]).sum() == pytest.approx(fit.loglik)


def test_a_newton_fit_and_its_checks_never_import_pymc():
    code = (
        "import sys, pymc_polyaeppli as pa; t = pa.datasets.spanish_motor(); fit = pa.fit(t);"
        "fit.conf_int(); pa.compare(t, 'mpa'); pa.goodness_of_fit(fit, replications=2);"
        "sys.exit('pymc' in sys.modules or 'pytensor' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "MPA"}, "family must be one of"),
        ({"formula": "wmpa"}, "Did you mean family='wmpa'"),
        ({"method": "ml"}, "method must be one of"),
        ({"rho_margins": [0.1, 0.2]}, "True or False"),
        ({"method": "moments", "family": "gamma_mpa"}, "'gamma_mpa', since the paper gives no"),
        (
            {"method": "moments", "rho_margins": True},
            "rho_margins=True, since the paper",
        ),
        ({"priors": {}}, "would ignore them"),
        ({"exposure": "years"}, "no formula and exposure="),
        ({"robust": True}, "no formula and robust"),
        ({"method": "map", "priors": {"alpha": pm.Beta.dist(1, 1)}}, "parameters are"),
        ({"method": "map", "priors": {"rho": 0.3}}, "continuous distribution"),
        ({"method": "map", "priors": {"rho": pm.HalfNormal.dist()}}, "lies between 0 and 1"),
        ({"method": "map", "priors": {"lam": pm.HalfNormal.dist([1, 1, 1])}}, r"shape \(3,\)"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit_mpa(HEALTH, **options)


def test_intervals_refuse_what_would_be_wrong():
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        pa.fit(HEALTH).conf_int(95)
    with pytest.raises(ValueError, match="trusts the shape of the likelihood"):
        pa.fit(HEALTH, method="moments").conf_int(method="profile")


def test_margins_named_by_numbers_are_never_taken_for_positions():
    rows = pd.DataFrame(frozen("mpa").rvs(200, rng=1), columns=[1, 2, 3])
    d = pa.fit(rows).dist
    assert d.marginal("1").mean() == d.mean()[0]
    assert_allclose(d.logpmf(rows[[3, 1, 2]]), d.logpmf(rows.to_numpy()))
    assert_allclose(d.logpmf(pd.DataFrame(rows.to_numpy())), d.logpmf(rows.to_numpy()))
    with pytest.raises(ValueError, match="a position or a name"):
        d.conditional({1: 5})
