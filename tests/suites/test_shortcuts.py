"""Each quick way that a large size opens gives what the plain way does."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_polyaeppli as pa
from pymc_polyaeppli.optimize._differences import differenced_hessian
from tests.calibration import quiet_fit
from tests.sizes import curves_by_level, in_groups, large_counts


@pytest.mark.parametrize("mean", [30, 3000, 300_000])
@pytest.mark.parametrize("rho_margins", [True, False])
def test_large_counts_converge_at_or_above_the_negative_binomial_maximum(mean, rho_margins):
    frame = large_counts(mean)
    fit = quiet_fit(frame, "a + b ~ x", shared=False, rho_margins=rho_margins)

    def scipys_fit(counts):
        def loss(p):
            shape, means = np.exp(p[2]), np.exp(p[0] + p[1] * frame["x"])
            return -stats.nbinom.logpmf(counts, shape, shape / (shape + means)).sum()

        return optimize.minimize(loss, [np.log(mean), 0.1, 4], method="Nelder-Mead")

    apart = [scipys_fit(frame[x]) for x in "ab"]
    assert fit.converged
    assert -1e-6 < fit.loglik + sum(x.fun for x in apart) < 3
    means = [np.exp(x.x[0] + x.x[1] * frame["x"]) for x in apart]
    assert_allclose(fit.predict(frame).mean().T, means, rtol=0.02)


def test_a_bent_step_has_the_hessian_that_its_chart_states():
    solution = quiet_fit(large_counts(50), "a + b ~ x", shared=False)._solution
    objective = solution.objective
    theta = objective.clip(solution.theta + 0.05)
    chart, (gradient, hessian) = objective.chart(theta), objective.at(theta).derivatives
    steps = 1e-6 * np.eye(len(theta))

    def gradient_at(step):
        jacobian = [(chart.after(step + x) - chart.after(step - x)) / 2e-6 for x in steps]
        return jacobian @ objective.at(chart.after(step)).gradient

    zero = np.zeros(len(theta))
    assert_allclose(gradient_at(zero), gradient, rtol=1e-6)
    found = differenced_hessian(
        gradient_at, zero, gradient_at(zero), zero + 1e-4, zero - 1, zero + 1
    )
    at = [ridge.position for ridge in chart.ridges]
    assert_allclose(chart.hessian(gradient, hessian)[at, at], found[at, at], rtol=0.01)
    assert not np.allclose(hessian[at, at], found[at, at], rtol=0.02)


def test_a_curve_on_many_counts_has_the_errors_that_differences_give(monkeypatch):
    """Large counts tie the intercepts to rho, and so magnify any error in their curvature."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, 1600)})
    rates = np.exp(3 + 1.5 * np.sin(2 * frame[["x", "x"]].to_numpy()))
    frame[["a", "b"]] = pa.stats.nb_mpa(rates, 0, 0.6, alpha_margins=[5, 5]).rvs(rng=rng)
    quick = quiet_fit(frame, "a + b ~ s(x)", shared=False)
    monkeypatch.setattr("pymc_polyaeppli.objectives._marginal.MOST_DIFFERENCED_COUNTS", np.inf)
    plain = quick.refit()
    assert not quick.std_errors.equals(plain.std_errors)
    assert_allclose(quick.std_errors, plain.std_errors, rtol=0.005)


def test_many_curves_have_the_errors_that_differences_give(monkeypatch):
    frame, formula = curves_by_level(4), "a + b ~ g + s(x, by=g)"
    plain = quiet_fit(frame, formula, shared=False)
    monkeypatch.setattr("pymc_polyaeppli.objectives._marginal.MOST_DIFFERENCED_CURVES", 0)
    for constant in ("_core.chains.LARGE", "integration._blocks.LARGE", "integration._design.WIDE"):
        monkeypatch.setattr(f"pymc_polyaeppli.{constant}", 2)
    quick = plain.refit()
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-5)
    assert_allclose(*(x.std_errors.filter(like="beta") for x in (quick, plain)), rtol=0.02)
    assert_allclose(quick.predict_mean(frame), plain.predict_mean(frame), rtol=0.01)


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x + f + (1 | g)", {}),
        ("x * f + offset(x / 9) + s(z) + (1 | g)", {"shared": False}),
        ("common(x) + f", {"classes": 2, "shared": False}),
    ],
)
def test_a_curve_from_one_row_is_that_of_the_averages(terms, options, monkeypatch):
    frame = in_groups(400, 20).assign(z=np.arange(400) % 17)
    fit = quiet_fit(frame, f"a + b ~ {terms}", **options)

    def bands():
        axes = pa.plot_effects(fit, ["x", "f"], joint=True).viz["plot"].to_numpy().ravel()[1]
        return [area.get_paths()[0].vertices for area in axes.collections]

    quick = bands()
    is_alike = "pymc_polyaeppli.report.contrasts._curves._scale_all_rows_alike"
    monkeypatch.setattr(is_alike, lambda *_: False)
    assert_allclose(quick, bands(), rtol=2e-3)
