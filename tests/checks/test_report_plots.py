"""The plots of a fit draw the numbers that its methods give."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli.report.plots._heatmap import _cell_texts
from tests.fitting.test_margins import wide
from tests.models import fitted, people

NAMES = ["wmpa", "by margin", "panel gamma", "factors"]


def drawn(collection):
    """The last line of each panel."""
    return [axes.lines[-1].get_xydata() for axes in collection.viz["figure"].item().axes]


@pytest.mark.parametrize("name", [*NAMES, "table"])
def test_the_residual_plot_shows_the_sorted_residuals(name):
    residuals = fitted(name).residuals(random_seed=1)
    lines = drawn(pa.plot_residuals(fitted(name), random_seed=1))
    assert_allclose(lines[0][:, 1], np.sort(residuals.iloc[:, 0].dropna()))
    assert len(lines) == 4


@pytest.mark.parametrize("name", NAMES)
def test_the_calibration_plot_shows_the_actual_means(name):
    fit, new = fitted(name), people().query("cover > 0").dropna()[:100]
    margin = fit._fitted.spec.margins[0]
    counts = np.minimum(new[margin], 6 if name == "panel gamma" else np.inf).to_numpy()
    expected = counts[np.argsort(fit.predict(new).mean()[:, 0])].reshape(4, 25).mean(axis=1)
    assert_allclose(drawn(pa.plot_calibration(fit, new, bins=4))[0][:, 1], expected)


@pytest.mark.parametrize("name", NAMES)
def test_the_effects_plot_shows_averaged_predictions(name):
    fit, new = fitted(name), people()[:50]
    expected = [fit.predict(new.assign(g=level)).mean()[:, 0].mean() for level in "uvw"]
    assert_allclose(drawn(pa.plot_effects(fit, "g", new))[0][:, 1], expected)
    x, y = drawn(pa.plot_effects(fit, "x", new))[1][5]
    assert y == pytest.approx(fit.predict(new.assign(x=x)).mean()[:, 1].mean())
    with pytest.raises(ValueError, match="covariate must be one of"):
        pa.plot_effects(fit, "age")


def test_a_missed_cell_shows_digits_enough_for_its_gap():
    assert _cell_texts(12_400, 12_100, is_miss=False) == ("12k", "12k")
    assert _cell_texts(12_400, 12_100, is_miss=True) == ("12.4k", "12.1k")


def titles(collection):
    return [axes.get_title().partition(":")[0] for axes in collection.viz["figure"].item().axes]


def test_plots_of_many_margins_show_the_worst_or_those_chosen():
    fit, frame, _ = wide()
    spoilt = frame.assign(y7=5 * frame["y7"] + 3)
    assert titles(pa.plot_calibration(fit, spoilt))[0] == "y7"
    assert len(titles(pa.plot_calibration(fit, spoilt))) == 4
    assert titles(pa.plot_residuals(fit, spoilt, margins=1, random_seed=1)) == ["y7", ""]
    assert titles(pa.plot_effects(fit, "x1", margins=["y3", "y1"])) == ["y3", "y1"]
    tables = pa.predictive_frequencies(fit, replications=50, random_seed=1)
    assert len(pa.plot_frequencies(tables).data["pair"]) == 6
    assert pa.plot_rootogram(tables, margins="y2").data["margin"].item() == "y2"
    few = pa.predictive_frequencies(fit, margins=["y2", "y5"], replications=50, random_seed=1)
    whole = tables.posterior_predictive["frequency"].sel(cell=few.observed_data["cell"])
    assert (few.posterior_predictive["frequency"] == whole).all()
    with pytest.raises(ValueError, match="margins must name some of"):
        pa.plot_calibration(fit, margins=["y99"])


def test_the_plot_of_dependence_shows_the_correlations_and_the_scores():
    fit = wide()[0]
    left, right = pa.plot_dependence(fit, random_seed=1).viz["figure"].item().axes[:2]
    names = [label.get_text() for label in left.get_yticklabels()]
    expected = fit.residuals(random_seed=1).corr().loc[names, names].to_numpy()
    assert_allclose(left.images[0].get_array().filled(1.0), expected)
    assert_allclose(right.lines[0].get_xydata(), fit.latent().iloc[:, :2])
    one = pa.plot_dependence(fitted("factors")).viz["figure"].item().axes[1]
    assert_allclose(
        one.lines[-1].get_xdata(), np.sort(fitted("factors").params.filter(like="load"))
    )


def test_the_labels_of_the_dependence_plot_keep_clear_of_each_other_and_the_axes():
    rng = np.random.default_rng(1)
    names = [f"Monomorium_species_{i}" for i in range(41)]
    law = pa.stats.latent_factors(pa.stats.mpa([3] * 41, 0, 0), rng.normal(0.4, 0.2, (2, 41)))
    frame = pd.DataFrame(law.rvs(30, rng=rng), columns=names)
    fit = pa.fit(frame, factors=2, shared=False, pool=True, fixed={"rho": 0})
    figure = pa.plot_dependence(fit, random_seed=1).viz["figure"].item()
    figure.draw_without_rendering()
    left, right = figure.axes[:2]
    labels = [*left.get_xticklabels(), *left.get_yticklabels(), *right.texts]
    boxes = [Text.get_window_extent(label) for label in labels]
    assert len(boxes) == 2 * 41 + 12
    for i, box in enumerate(boxes):
        assert not box.count_overlaps([*boxes[:i], *(axes.bbox for axes in figure.axes)])
        assert figure.bbox.count_contains(box.corners()) == 4
