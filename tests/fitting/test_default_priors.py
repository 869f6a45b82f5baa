"""MAP with the priors of `build_model`."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import pymc_polyaeppli as pa
from tests.models import arguments, people
from tests.support import evaluate

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")


@pytest.mark.parametrize("name", ["plain", "nb", "inflated", "terms", "by margin"])
def test_the_estimate_is_the_mode_of_the_model_that_build_model_makes(name):
    data, options = arguments(name)
    variables = pa.fit(data, **options, method="map", priors="default")._fitted.variables
    model = pm.model.transform.conditioning.remove_value_transforms(pa.build_model(data, **options))
    inputs = model.value_vars
    named = model.replace_rvs_by_values([model[x] for x in variables])
    shapes = [x.shape for x in model.initial_point().values()]
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])

    def point(flat):
        parts = np.split(flat, ends[:-1])
        return {
            x: part.reshape(shape) for x, part, shape in zip(inputs, parts, shapes, strict=True)
        }

    reported = pm.compile(inputs, named, mode="FAST_COMPILE", on_unused_input="ignore")
    target = np.hstack([np.ravel(x) for x in variables.values()])
    start = np.hstack(
        [np.ravel(variables.get(x.name, np.zeros(s))) for x, s in zip(inputs, shapes, strict=True)]
    )

    def gap(flat):
        return np.hstack([np.ravel(x) for x in reported(*point(flat).values())]) - target

    found = point(least_squares(gap, start, xtol=1e-14, ftol=1e-14, gtol=1e-14).x)
    assert_allclose(evaluate(model.dlogp(), found), 0, atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"classes": 2},
        {"factors": 1},
        {"formula": "a + b ~ x + (1 | g)"},
        {"formula": "a + b ~ s(x) + ar1(z | g)"},
    ],
)
@pytest.mark.slow
def test_default_priors_keep_mixtures_and_correlations_inside_their_ranges(options):
    options = {"formula": "a + b ~ x", "shared": False} | options
    fit = pa.fit(people(), **options, method="map", priors="default")
    assert fit.converged
    assert 0 < pa.fit(people(), **options).loglik - fit.loglik < 3
    assert not (fit.params.filter(like="corr").abs() > 0.99).any()
