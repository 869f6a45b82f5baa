"""Cases that the covering array once found. It changes with the options, so they are kept here."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.suites.definition import Definition
from tests.suites.options import options_of, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
def test_margins_are_pooled_beside_a_panels_gamma_multiplier():
    case = ("gamma", "unshared", "panel", "pool")
    fit = pa.fit(rows_of(case), **options_of(case))
    assert fit.converged
    assert abs(fit.params["alpha"] - 2) < 3 * fit.std_errors["alpha"]


@pytest.mark.parametrize("term", ["C(t % 2)", "s(z, by=C(t % 2), df=4)"])
def test_a_number_that_makes_categories_has_no_slope(term):
    fit = pa.fit(rows_of(("unshared",)), f"a + b ~ x + {term}", family="mpa", shared=False)
    with pytest.warns(UserWarning, match="step function of 't'"):
        effects = fit.marginal_effects()["effect"].swaplevel()
    assert effects["t"].isna().all()
    assert np.isfinite(effects["x"]).all()


@pytest.mark.slow
def test_default_priors_leave_the_weights_of_classes_the_rows_average():
    case = ("unshared", "classes", "class terms", "default priors")
    frame, options = rows_of(case), options_of(case)
    fit = pa.fit(frame, **options)
    model = Definition(options, fit.params, frame)
    assert_allclose(fit.params.filter(regex="^weight"), model.mixing()[0].mean(axis=1), rtol=1e-6)
    assert fit.loglik == pytest.approx(model.loglik(), abs=1e-6)


def test_a_pooled_fit_whose_effects_have_several_modes_says_so():
    case = (
        "mpa",
        "fixed rho",
        "shared dot",
        "unmixed",
        "curves",
        "no terms",
        "inflated",
        "uncapped",
        "exposure",
        "frequencies",
        "pool",
        "unbalanced",
        "model errors",
        "missing",
    )
    with pytest.warns(UserWarning, match="more than one mode"):
        fit = pa.fit(rows_of(case), **options_of(case))
    assert np.isfinite(fit.loglik)
