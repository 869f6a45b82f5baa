"""Terms for rho and for alpha."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import pymc_polyaeppli as pa
from tests.models import FORMULA, fitted, people
from tests.support import build_mpa, fit_mpa

NEGBIN = {"family": "nb_mpa", "shared": False, "fixed": {"rho": 0}}


def simulated(n, rho=None):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(-1, 1, n)})
    lam, alpha = (
        np.exp(0.8 + np.outer(frame["x"], [0.3, -0.2])),
        np.exp(np.outer(frame["z"], [1, -0.5])),
    )
    rho = 0 if rho is None else special.expit(rho[0] + rho[1] * frame["z"].to_numpy())
    frame[["a", "b"]] = pa.stats.nb_mpa(lam, 0, rho, alpha_margins=2 * alpha).rvs(rng=rng)
    return frame


def test_terms_for_alpha_give_a_negative_binomial_with_a_regression_on_its_dispersion():
    frame = simulated(1500)
    fit, total = fit_mpa(frame, "a + b ~ x", **NEGBIN, terms={"alpha": "~ z"}), 0.0
    for margin in "ab":

        def loss(p, counts=frame[margin]):
            mean, shape = np.exp(p[0] + p[1] * frame["x"]), np.exp(p[2] + p[3] * frame["z"])
            return -stats.nbinom.logpmf(counts, shape, shape / (shape + mean)).sum()

        best = optimize.minimize(loss, np.zeros(4), jac="3-point", tol=1e-6)
        labels = [f"beta[{margin}, {x}]" for x in ("Intercept", "x")]
        labels += [f"beta_alpha[{margin}, {x}]" for x in ("Intercept", "z")]
        assert_allclose(fit.params[labels], best.x, atol=1e-5)
        cov = np.linalg.inv(approx_hess(best.x, loss, epsilon=1e-4))
        assert_allclose(fit.std_errors[labels], np.sqrt(cov.diagonal()), rtol=1e-3)
        total -= best.fun
    assert fit.loglik == pytest.approx(total, abs=1e-6)
    # The dispersion is tested with its term, but has no effect on the mean.
    assert fit.anova().index.tolist() == ["x", "z"]
    assert set(fit.rate_ratios().index.get_level_values("term")) == {"x"}
    assert fit.rate_ratios().attrs["method"] == "exp(beta)"


def test_terms_for_rho_are_recovered_and_act_on_the_mean():
    frame = simulated(6000, rho=(-0.5, 1.0))
    terms = {"rho": "~ z", "alpha": "~ z"}
    fit = pa.fit(frame, "a + b ~ x", family="nb_mpa", shared=False, terms=terms)
    labels = ["beta_rho[Intercept]", "beta_rho[z]"]
    assert (abs(fit.params[labels] - [-0.5, 1.0]) < 3 * fit.std_errors[labels]).all()
    means = [fit.predict(frame.assign(z=frame["z"] + i)).mean().mean(axis=0) for i in (0, 1)]
    assert_allclose(fit.rate_ratios().xs("z", level="term")["ratio"], means[1] / means[0])


def test_an_intercept_alone_is_the_constant():
    options = {"family": "nb_mpa", "shared": False}
    fit = fit_mpa(people(), FORMULA, **options, terms={"rho": "1", "alpha": "1"})
    assert fit.loglik == pytest.approx(fitted("nb").loglik, abs=1e-6)
    rho = special.expit(fit.params["beta_rho[Intercept]"])
    assert rho == pytest.approx(fitted("nb").params["rho"], rel=1e-4)


def test_terms_are_tested_against_a_constant_but_not_against_its_absence():
    test = pa.likelihood_ratio(fitted("nb"), fitted("terms"))
    assert (test.df, test.p_value) == (3, pytest.approx(stats.chi2.sf(test.statistic, 3)))
    with pytest.warns(UserWarning, match="is not chi-square"):
        assert np.isnan(
            pa.likelihood_ratio(fit_mpa(people(), FORMULA, **NEGBIN), fitted("terms")).p_value
        )


def test_a_dispersion_that_vanishes_is_on_the_boundary():
    frame = pd.DataFrame(
        {"a": np.resize([1, 2, 3, 0, 2, 9, 1, 0], 400), "g": np.resize([*"uuuvuvuv"], 400)}
    )
    with pytest.warns(UserWarning, match=r"cannot be finite: the data send alpha\[a\] to 0 or inf"):
        fit = fit_mpa(frame, "a ~ g", **NEGBIN, terms={"alpha": "~ g"})
    assert fit.converged
    assert_allclose(fit.predict(frame[:1]).var(), 1.8, rtol=1e-5)


@pytest.mark.parametrize("entry", [fit_mpa, build_mpa])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "~ x"}, "terms must map names to terms"),
        ({"terms": {"alpha": "~ x"}}, r"under MPA it takes \['rho', 'share'\]"),
        ({"terms": {"rho": True}}, "must be terms such as"),
        ({"terms": {"rho": "~ (1 | g)"}}, r"terms\['rho'\] and .* fixed terms only"),
        ({"terms": {"rho": "~ x + I(2 * x)"}}, r"collinear with \['x'\] in terms\['rho'\]"),
        ({"terms": {"rho": "~ a"}}, "both a count to explain and a covariate"),
        ({"terms": {"rho": "~ x"}, "fixed": {"rho": 0}}, "fixed names 'rho'"),
    ],
)
def test_bad_terms_are_named(entry, options, message):
    with pytest.raises(ValueError, match=message):
        entry(people(), FORMULA, **options)


def test_terms_need_a_formula_and_a_parameter_that_belongs_to_a_row():
    with pytest.raises(ValueError, match="no formula and the terms in"):
        pa.fit(people()[["a", "b"]], terms={"rho": "~ x"})
    with pytest.raises(ValueError, match="belongs to a unit"):
        fit_mpa(people(), FORMULA, family="gamma_mpa", panel="id", terms={"alpha": "~ x"})
