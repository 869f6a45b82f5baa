"""The formula language against patsy, and against text that is not a formula."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import patsy
import pytest
from formulaic.transforms import poly
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.data.formula import _stored
from pymc_polyaeppli.data.formula._syntax import read_terms
from pymc_polyaeppli.data.formula._terms import Terms
from tests.models import people

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": _rng.normal(size=300),
        "z": _rng.uniform(1, 3, 300),
        **{
            name: _rng.choice(list(levels), 300)
            for name, levels in {"g": "ABC", "h": "uv", "w": "pq"}.items()
        },
    }
)


def learn(text):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "In a formula, x")
        return Terms.learn(read_terms(text)[0], FRAME)


def arithmetic(rng, depth):
    if depth == 0:
        return rng.choice(["x", "z", "2", "0.5", "1e-1"])
    a, b = arithmetic(rng, depth - 1), arithmetic(rng, rng.integers(depth))
    forms = [
        "{} + {}",
        "{} - {}",
        "{} * {}",
        "({}) / z",
        "-{}",
        "({})**2",
        "-z**2 + {}",
        "z**-2 * {}",
    ]
    return rng.choice([*forms, "np.tanh({})", "({} - {})", "2**z**0.5 * {}"]).format(a, b)


def random_terms(rng, depth):
    if depth == 0:
        return rng.choice(["x", "z", "g", "h", "w", "C(g, Sum)", "np.log(z)"])
    a, b = random_terms(rng, depth - 1), random_terms(rng, rng.integers(depth))
    forms = ["{} + {}", "{1} + {0}", "{}:{}", "{}*{}", "({})/({})", "({}):({})", "({} + {})**2"]
    return rng.choice([*forms, "{0} + {1} + w:z - ({1})"]).format(a, b)


def rank(*matrices):
    joined = np.hstack(matrices)
    return np.linalg.matrix_rank(joined / np.maximum(np.linalg.norm(joined, axis=0), 1e-300))


def assert_patsy_agrees(text):
    ours, theirs = learn(text)[1], np.asarray(patsy.dmatrix(text, FRAME))
    assert ours.shape == theirs.shape, text
    assert rank(ours) == rank(theirs) == rank(ours, theirs), text


@pytest.mark.parametrize(
    "text", ["g:h:w", "g*h - h:g", "g/x", "g/h", "g:h + g", "C(g):C(h)", "0 + (g + z)**2"]
)
def test_interactions_span_what_patsy_spans(text):
    assert_patsy_agrees(text)


@pytest.mark.slow
def test_random_terms_span_what_patsy_spans():
    rng = np.random.default_rng(1)
    for _ in range(250):
        text = random_terms(rng, rng.integers(1, 4))
        assert_patsy_agrees(rng.choice(["{} + x", "0 + {} + x", "{} + x - 1"]).format(text))


def test_random_arithmetic_is_what_python_computes_and_so_is_its_label():
    rng = np.random.default_rng(2)
    for _ in range(250):
        text = f"I(x + {arithmetic(rng, rng.integers(1, 4))})"
        terms, matrix = learn(text)
        for written in (text, terms.labels[1]):
            assert_allclose(matrix, patsy.dmatrix(written, FRAME), 1e-12, 1e-12, err_msg=text)


def test_random_broken_text_is_a_value_error():
    rng = np.random.default_rng(3)
    junk = [*"()[]{},;$?@#\\'\"`!=^%&<.", ", z", " z z ", "**)", "~", " * * ", ":+*"]
    for _ in range(1500):
        text = random_terms(rng, rng.integers(3))
        # Outside a call, none of these can make a formula.
        text = text.replace("C(g, Sum)", "g").replace("np.log(z)", "z")
        at = rng.choice([0, len(text), *(i for i, char in enumerate(text) if char == " ")])
        with pytest.raises(ValueError, match="The formula"):
            learn(f"{text[:at]} {rng.choice(junk)} {text[at:]}")


def test_random_tokens_give_terms_or_a_value_error_and_nothing_else():
    rng, outcomes = np.random.default_rng(4), set()
    words = re.findall(r"\S+", "x z g 1 0 2 'A' ( ) ( ) + - * ** : / , | [ ] = > & ~ None Sum df")
    calls = ["I(", "C(", "T(", "S(", "bs(", "poly(", "scale(", "binary(", "log(", "{"]
    calls += ["np.where(", "np.mean(", "np.isin("]
    for _ in range(6000):
        middle = " ".join(rng.choice(words, rng.integers(1, 5)))
        text = rng.choice(["{0}{1})", "{0}x, {1})", "{0}g, {1})", "{1}", "({1})"])
        try:
            assert np.isfinite(dense(learn(text.format(rng.choice(calls), middle))[1])).all()
            outcomes.add("terms")
        except ValueError:
            outcomes.add("refused")
    assert outcomes == {"terms", "refused"}


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("x, z", ","),
        ("x + np.save('name', x)", "np.save"),
        ("I(__import__('os'))", "__import__"),
        ("I(x.sum())", "x.sum"),
        ("I((x).real)", "."),
        ("np.exp(x, z)", "np.exp"),
        ("np.clip(x, 0, 1, out=z)", "out"),
        ("I(x[0])", "x"),
        ("I(z + [1, 2])", "["),
        ("z^2", "^"),
        ("2*x", "2"),
        ("x + 1 | g", "1"),
    ],
)
def test_an_error_points_at_the_place(text, place):
    with pytest.raises(ValueError, match="could not be read") as error:
        read_terms(text)
    assert str(error.value).splitlines()[-2:] == [
        f"    {text}",
        " " * (4 + text.index(place)) + "^",
    ]


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("I((x+z)**2) + I(x+z**2)", ["I((x + z) ** 2)", "I(x + z ** 2)"]),
        ("{x*1e-3} + I(z**-2)", ["I(x * 0.001)", "I(z ** -2)"]),
        ("C(g, levels=['C', 'A', 'B'])", [f"C(g, levels=['C', 'A', 'B'])[{x}]" for x in "AB"]),
        ("g:h + h", ["h[v]", "g[B]:h[u]", "g[B]:h[v]", "g[C]:h[u]", "g[C]:h[v]"]),
        ("(x + z + h)**3", ["x", "z", "h[v]", "x:z", "x:h[v]", "z:h[v]", "x:z:h[v]"]),
    ],
)
def test_labels(text, labels):
    assert learn(text)[0].labels == ("Intercept", *labels)


def test_conditions_count_as_zero_and_one():
    x, z = FRAME["x"] > 0, FRAME["z"] > 2
    matrix = learn("0 + I((x > 0) + (z > 2)) + I((x > 0) & ~(z > 2)) + I(1.5 < z <= 2)")[1]
    assert_allclose(matrix, np.c_[1 * x + 1 * z, x & ~z, ~z & (FRAME["z"] > 1.5)])


def test_a_function_of_a_condition_keeps_its_digits():
    assert_allclose(learn("0 + exp(x > 0)")[1][:, 0], np.where(FRAME["x"] > 0, np.e, 1))


def test_a_spline_with_its_own_knots_is_patsys():
    assert_allclose(
        *(
            f("bs(z, knots=[1.5, 2])")
            for f in (lambda t: learn(t)[1], lambda t: patsy.dmatrix(t, FRAME))
        ),
        atol=1e-12,
    )


def test_stored_terms_give_a_few_rows_what_they_had_among_all():
    text = "scale(log(z)):S(g) + poly(x, 3) + binary(w) + C(x > 1)"
    text += " + bs(z, knots=np.quantile(z, [0.4]))"
    terms, matrix = learn(text)
    again = _stored.read_terms(json.loads(json.dumps(_stored.write_terms(terms))))
    assert again.labels == terms.labels
    assert_allclose(again.evaluate(FRAME.iloc[[7]]), matrix[[7]], atol=1e-14)


@pytest.mark.filterwarnings("ignore:'x' is outside")
@pytest.mark.parametrize(
    ("term", "knots"),
    [
        ("bs(x, df=5)", [0.5593220339, 0.9449152542]),
        (
            "bs(x, df=6, lower_bound=0.3, upper_bound=0.8)",
            [0.4279661017, 0.5508474576, 0.6737288136],
        ),
    ],
)
def test_knots_lie_strictly_inside_the_bounds_where_r_puts_them(term, knots):
    frame = pd.DataFrame({"x": np.r_[np.linspace(0, 1, 60), np.ones(40)]})
    terms, matrix = Terms.learn(read_terms(term)[0], frame)
    assert_allclose(terms.learnt[term]["knots"][1:-1], knots)  # From splines::bs of R 4.5.
    assert np.linalg.matrix_rank(matrix) == matrix.shape[1]


@pytest.mark.parametrize(
    "text",
    [
        "center(x) + scale(z)",
        "poly(x, 4)",
        "bs(x, df=6)",
        "bs(np.round(x), df=5)",
        "bs(z, knots=np.quantile(z, [0.3, 0.6]))",
        "I(x > np.median(x)) + I(z - np.average(x, weights=z))",
        "binary(np.round(x))",
    ],
)
def test_transforms_learn_from_frequencies_as_from_the_rows_written_out(text):
    frequencies = np.random.default_rng(5).integers(0, 4, len(FRAME))
    frequencies *= np.where(FRAME["z"] > 2, 5, 1) * np.where(FRAME["x"] > -1.4, 1, 0)
    rows, terms = FRAME.index.repeat(frequencies), read_terms(text)[0]
    matrix = Terms.learn(terms, FRAME, frequencies)[1]
    assert_allclose(matrix[rows], Terms.learn(terms, FRAME.loc[rows])[1], atol=1e-12)


def test_polynomials_and_knots_are_formulaics_and_numpys():
    assert_allclose(learn("0 + poly(x, 4)")[1], poly(FRAME["x"].to_numpy(), 4), atol=1e-12)
    knots = learn("bs(x, df=7)")[0].learnt["bs(x, df=7)"]["knots"]
    assert_allclose(knots, np.quantile(FRAME["x"], np.linspace(0, 1, 6)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("z", [0.0, -1.0])
def test_a_spline_of_a_value_that_is_not_finite_names_its_row(z):
    fit = pa.fit(people(), "a + b ~ bs(log(z), df=4)")
    with pytest.raises(ValueError, match="row 101"):
        fit.predict(people()[:3].assign(z=[2.0, z, 2.0]))
