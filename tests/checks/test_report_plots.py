"""The plots of a fit draw the numbers that its methods give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli.report.plots._heatmap import _cell_texts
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
