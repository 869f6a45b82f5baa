"""Intervals and tests hold their level where the plain recipe does not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_polyaeppli as pa
from tests.models import people
from tests.support import FALSE_ALARM, fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

POISSON = {"shared": False, "fixed": {"rho": 0}}
BASE = pa.stats.mpa([2, 2], 0, 0)
SWITCHING = {
    "classes with like totals": (
        pa.stats.latent_classes(BASE, [0.5, 0.5], [[0.4, 1.6], [1.6, 0.4]]),
        {"classes": 2},
        "multiplier[1, y0]",
    ),
    "a first margin that does not load": (
        pa.stats.latent_factors(pa.stats.mpa([2, 2, 2], 0, 0), [[0.0, 0.75, 0.5]]),
        {"factors": 1},
        "loading[1, y1]",
    ),
}


def assert_rate(events, rate):
    assert stats.binomtest(int(np.sum(events)), np.size(events), rate).pvalue > FALSE_ALARM


@pytest.mark.parametrize("name", SWITCHING)
def test_bootstrap_refits_keep_the_labels_and_signs_of_the_fit(name):
    truth, options, label = SWITCHING[name]
    fit = fit_mpa(truth.rvs(600, rng=2), **POISSON, **options)
    ends = fit.conf_int(0.9, "bootstrap", params=label, replications=60, random_seed=1)
    assert_allclose(ends, fit.conf_int(0.9, params=label), atol=fit.std_errors[label])


@pytest.mark.slow
@pytest.mark.parametrize("name", SWITCHING)
def test_bootstrap_intervals_cover_at_their_level(name):
    (truth, options, label), rng, covered = SWITCHING[name], np.random.default_rng(1), []
    for _ in range(60):
        fit = fit_mpa(truth.rvs(300, rng=rng), **POISSON, **options)
        ends = fit.conf_int(0.8, "bootstrap", params=label, replications=40, random_seed=rng)
        values = np.array([0.4, 1.6] if "classes" in options else [-0.75, 0.75])
        value = values[np.abs(values - fit.params[label]).argmin()]
        covered.append(ends["lower"].item() <= value <= ends["upper"].item())
    assert_rate(covered, 0.8)


def test_a_study_matches_its_fits_to_the_truth():
    study = pa.simulation_study(SWITCHING["classes with like totals"][0], [600], 12, random_seed=1)
    assert study["bias"].abs().max() < 0.1


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("wide", [64, 2], ids=["dense", "sparse"])
def test_what_one_cluster_decides_has_no_robust_error(wide, monkeypatch, tmp_path):
    monkeypatch.setattr("pymc_polyaeppli.data.formula._factors.WIDE", wide)
    with pytest.warns(UserWarning, match=r"One cluster decides each of beta\[a, Intercept\]"):
        fit_mpa(people(), "a + b ~ x + g", cluster="g", **POISSON).save(tmp_path / "fit.json")
    fit = pa.load(tmp_path / "fit.json")
    assert fit.std_errors.dropna().index.tolist() == ["beta[a, x]", "beta[b, x]"]
    assert fit.anova()["p_value"].isna().to_dict() == {"x": False, "g": True}
    assert fit.rate_ratios().loc["a", "lower"].isna().tolist() == [False, True, True]
    assert fit.predict_mean(people()[:3])["upper"].isna().all()


@pytest.mark.parametrize("options", [{"robust": True}, {"weights": "z"}], ids=str)
def test_a_level_of_one_row_has_no_robust_error(options):
    data = people().dropna().query("a > 0 and b > 0")
    data = data.assign(g=["z", *data["g"][1:]])
    with pytest.warns(UserWarning, match=r"One row decides each of beta\[a, g\[z\]\], beta\[b, g"):
        fit = fit_mpa(data, "a + b ~ x + g", **options, **POISSON)
    assert fit.summary()["upper"].isna().sum() == 3  # Those two, and rho.
    assert fit.predict_mean(data[:2])["upper"].isna().tolist() == [True, True, False, False]
    assert fit.marginal_effects().loc["a", "std_error"].isna().tolist() == [False] * 3 + [True]


@pytest.mark.parametrize("clusters", [5, 10])
@pytest.mark.slow
def test_few_clusters_get_tests_and_intervals_that_hold_their_level(clusters):
    rng, rejected = np.random.default_rng(clusters), []
    frame = pd.DataFrame({"g": np.arange(40 * clusters) // 40, "x": rng.normal(size=40 * clusters)})
    for _ in range(300):
        slopes = rng.normal(0, 0.1, (clusters, 2))[frame["g"]]
        frame[["a", "b"]] = rng.poisson(3 * np.exp(slopes * frame[["x"]].to_numpy()))
        with pytest.warns(UserWarning, match=f"There are only {clusters} clusters"):
            fit = fit_mpa(frame, "a + b ~ x", cluster="g", **POISSON)
        ratio, ends = fit.rate_ratios().loc["a", "x"], fit.summary().loc["beta[a, x]"]
        rejected.append([fit.anova().loc["x", "p_value"] < 0.05, ratio["p_value"] < 0.05])
        assert rejected[-1][1] == (ends["lower"] * ends["upper"] > 0)
        assert np.log(ratio["upper"]) == pytest.approx(ends["upper"])
    for column in np.transpose(rejected):
        assert_rate(column, 0.05)


@pytest.mark.parametrize(("options", "rows"), [({"factors": 1}, 80), ({"family": "gamma_mpa"}, 2)])
def test_an_interval_from_a_history_holds_the_units_own_mean(options, rows):
    rng, zones = np.random.default_rng(1), 8000 // max(rows, 8)
    level = np.exp(rng.normal(0, 0.4, zones)) if "factors" in options else rng.gamma(1, 1, zones)
    means, frame = (
        np.outer(level, [0.6, 0.6]),
        pd.DataFrame({"zone": np.arange(zones * rows) // rows}),
    )
    frame[["a", "b"]] = rng.poisson(means[frame["zone"]])
    fit = fit_mpa(frame, "a + b ~ 1", panel="zone", **options, **POISSON)
    found = fit.predict_mean(frame[::rows], history=frame).xs("a", level="margin")
    assert_rate(found["lower"] > means[:, 0], 0.025)
    assert_rate(found["upper"] < means[:, 0], 0.025)
