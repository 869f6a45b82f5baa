"""A posterior of one draw predicts as the fit at that point does, under every kind of term."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.suites.options import AXES, LEVELS, label, options_of, rows_of
from tests.support import slow_if

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

MODELS = {"nb": ("nb",), "share": ("mpa", "share"), "wmpa": ("wmpa", "shared dot")}
CASES = {
    label((*model, term)): (*model, term, *["classes"] * (term == "panel"))
    for model in MODELS.values()
    for term in AXES["term"]
}


def posterior_at(fit):
    """Return the posterior whose one draw has the fit's estimates, and its effects' means."""
    fitted, idata = fit._fitted, fit.sample(1, random_seed=0)
    values = fitted.variables | fitted.layout.unpack(fitted.layout.report(fitted.working))
    for name, drawn in idata["posterior"].items():
        idata["posterior"][name] = drawn.copy(data=values[name][None, None])
    return pa.Posterior(idata)


def with_known_effects(fit):
    """A draw knows the effects of the training rows' levels, which a fit averages over."""
    known = replace(fit._fitted.conditional, effects=None)
    return replace(fit, _fitted=fit._fitted.with_conditional(known))


@pytest.mark.parametrize("name", slow_if(lambda name: "nb" not in name, CASES))
def test_one_draw_predicts_as_the_fit_at_that_point(name):
    case = CASES[name]
    frame = rows_of(case)
    fit = pa.fit(frame, **options_of(case))
    posterior = posterior_at(fit)

    known = frame[:12]
    gaps = 2 * (np.arange(12) % 3) + 0.5 * ("series" in case)
    between_and_ahead = known.assign(t=known["t"] + gaps)
    questions = [
        (with_known_effects(fit), known, None),
        (with_known_effects(fit), between_and_ahead, None),
        (fit, known.assign(id=known["id"] + 1000), None),
    ]
    if {*case} & {*LEVELS, "panel"}:
        questions += [(fit, between_and_ahead, frame[5:30]), (fit, known, False)]

    # WMPA sums over quasi-random points, which rounding can turn round. That is their own error.
    tolerance = 1e-2 if "wmpa" in case and {*case} & {*LEVELS} else 1e-6
    for at_point, rows, history in questions:
        ours, theirs = (x.score(rows, history=history) for x in (posterior, at_point))
        assert_allclose(ours, theirs, atol=tolerance)
        ours, theirs = (x.predict_mean(rows, history=history) for x in (posterior, at_point))
        assert_allclose(ours["mean"], theirs["mean"], rtol=tolerance)
        ours, theirs = (
            x.residuals(rows, history=history, random_seed=1) for x in (posterior, at_point)
        )
        assert_allclose(ours, theirs, atol=10 * tolerance)
