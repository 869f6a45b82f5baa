"""Formulas and frames that are written as elsewhere get the advice that mends them."""

import io

import pandas as pd
import pytest

from tests.models import people
from tests.support import fit_mpa

POISSON = {"shared": False, "fixed": {"rho": 0}}


@pytest.mark.parametrize(
    ("formula", "advice", "mended"),
    [
        ("a ~ (x + z)^2", r"write \*\*", "a ~ (x + z)**2"),
        ("cbind(a, b) ~ x", r"'a \+ b ~ x'", "a + b ~ x"),
        ("a ~ factor(g)", r"write C\(h\)", "a ~ C(g)"),
        ("a ~ ns(x)", r"write bs\(x, df=4\)", "a ~ bs(x, df=4)"),
    ],
)
def test_rs_spellings_are_answered_with_ours(formula, advice, mended):
    with pytest.raises(ValueError, match=advice):
        fit_mpa(people(), formula, **POISSON)
    assert fit_mpa(people(), mended, **POISSON).converged


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Claims in 2024,,\na,b,x\n1,2,3\n", "title above its header"),
        ("Claims in 2024\na,b,x\n1,2,3\n", "title above its header"),
        ("a, b, x\n1, 2, 3\n", "heading is padded"),
    ],
)
def test_a_misread_header_is_named_as_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause) as error:
        fit_mpa(pd.read_csv(io.StringIO(text)), "a + b ~ x")
    assert "backquotes" not in str(error.value)


def test_the_caret_is_under_the_pooled_term_of_an_interaction():
    with pytest.raises(ValueError, match="interaction") as error:
        fit_mpa(people(), "a ~ z + s(x):g")
    line, caret = str(error.value).splitlines()[-2:]
    assert line[caret.index("^") :].startswith("s(x)")


@pytest.mark.parametrize(
    ("terms", "left"),
    [
        ("x + (1 | g) - (1 | g)", "x"),
        ("z + s(x) - s(x)", "z"),
        ("x + ar1(z | g) - (ar1(z|g) + x)", "1"),
        ("x + (1 | g/id) - (1 | g:id)", "x + (1 | g)"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_pooled_term_can_be_taken_away(terms, left):
    found, expected = (fit_mpa(people(), f"a ~ {x}", **POISSON) for x in (terms, left))
    assert found.params.equals(expected.params)


@pytest.mark.parametrize("terms", ["s(x, df=5) - s(x)", "(1 + x | g) - (1 | g)"])
def test_taking_away_a_pooled_term_that_is_absent_is_refused(terms):
    with pytest.raises(ValueError, match="is taken away, but is not there"):
        fit_mpa(people(), f"a ~ {terms}")


@pytest.mark.parametrize("size", [300, 1e6])
def test_an_offset_without_its_log_gets_the_remedy(size):
    frame = people().assign(pop=lambda x: size * x["years"])
    with pytest.raises(ValueError, match=r"log scale: write offset\(log\(pop\)\)"):
        fit_mpa(frame, "a + b ~ offset(pop)")


@pytest.mark.parametrize("shift", [100, -1000])
def test_an_offset_may_lie_far_from_zero(shift):
    fits = (fit_mpa(people(), f"a ~ offset(log(years) + {x})", **POISSON) for x in (0, shift))
    assert next(fits).loglik == pytest.approx(next(fits).loglik)


def test_an_offset_inside_a_term_is_told_its_place():
    with pytest.raises(ValueError, match="a term of its own"):
        fit_mpa(people(), "a ~ I(x + offset(z))")


def test_a_list_of_exposures_gets_the_dict_to_write():
    with pytest.raises(ValueError, match=r"Write exposure=\{'a': 'years', 'b': 'z'\}"):
        fit_mpa(people(), "a + b ~ x", exposure=["years", "z"])
