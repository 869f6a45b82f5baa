"""What must not matter: the order of rows and columns, and how the rows are grouped."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.support import FAMILIES, evaluate, extras, fit_mpa, frozen

Table = pa.FrequencyTable
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Small samples end on boundaries.
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
families = st.sampled_from(FAMILIES)


@st.composite
def frames(draw):
    """Rows of two to four margins, some of them missing."""
    rng, k = np.random.default_rng(draw(st.integers(0, 999))), draw(st.integers(2, 4))
    source = frozen(draw(families), rng.uniform(0.1, 2, k), rng.uniform(0, 1), rng.uniform(0, 0.6))
    frame = pd.DataFrame(source.rvs(draw(st.integers(10, 80)), rng=rng), columns=[*"abcd"][:k])
    return frame.mask(rng.random(frame.shape) < draw(st.sampled_from([0, 0.1])))


def shuffled(frame, axis):
    return frame.sample(frac=1, axis=axis, random_state=1) if axis == 0 else frame.iloc[:, ::-1]


def assert_same_fit(one, other):
    assert other.n == one.n
    assert other.loglik == pytest.approx(one.loglik, abs=1e-7)
    assert_allclose(other.params[one.params.index], one.params, rtol=1e-4, atol=1e-6)


@seeded
@given(frames(), families, st.sampled_from([0, 1]), st.booleans())
def test_order_does_not_change_a_fit(frame, family, axis, rho_margins):
    options = {"family": family, "rho_margins": rho_margins}
    assert_same_fit(fit_mpa(frame, **options), fit_mpa(shuffled(frame, axis), **options))


@seeded
@given(frames(), families, st.sampled_from([0, 1]))
def test_order_does_not_change_a_regression(frame, family, axis):
    def fit(rows):
        margins = " + ".join(name for name in rows if name != "x")
        return fit_mpa(rows, f"{margins} ~ x", family=family)

    frame = frame.assign(x=np.arange(len(frame)) % 3)
    assert fit(shuffled(frame, axis)).loglik == pytest.approx(fit(frame).loglik, abs=1e-6)


@settings(seeded, max_examples=6)
@given(frames())
@pytest.mark.slow
def test_column_order_does_not_change_a_ranking(frame):
    one, other = (pa.compare(x)["loglik"].sort_index() for x in (frame, shuffled(frame, 1)))
    assert_allclose(one, other, atol=1e-6, rtol=0)


@seeded
@given(frames(), families)
def test_a_table_is_its_rows(frame, family):
    table, fit = Table.from_rows(frame), pa.fit(frame, family=family)
    assert Table.from_rows(table.to_rows()) == table
    cells = pd.DataFrame(table.cells, columns=table.names).assign(n=table.frequencies)
    assert_same_fit(fit, pa.fit(cells, family=family, frequencies="n"))
    assert fit.dist.logpmf(frame).sum() == pytest.approx(fit.loglik, abs=1e-9)


@settings(seeded, max_examples=5)
@given(frames(), families)
def test_a_model_of_a_table_has_the_likelihood_of_its_rows(frame, family):
    model = pa.build_model(Table.from_rows(frame), family=family)
    k, logit = frame.shape[1], np.log(0.25 / 0.75)
    point = [np.zeros(k), np.log(0.75), logit, *map(np.log, extras(family, k=k).values())]
    found = evaluate(model.datalogp, dict(zip(model.value_vars, point, strict=True)))
    assert found == pytest.approx(frozen(family, np.ones(k)).logpmf(frame).sum(), rel=1e-12)


@seeded
@given(frames(), st.integers(0, 10))
def test_tables_add_up_to_the_table_of_all_their_rows(frame, cut):
    head, tail = Table.from_rows(frame[:cut]), Table.from_rows(shuffled(frame[cut:], 1))
    assert head + tail == Table.from_rows(frame)
    assert (tail + head).n == head.n + tail.n


@seeded
@given(frames(), families)
def test_a_table_added_to_itself_has_the_same_estimates_and_twice_the_information(frame, family):
    table = Table.from_rows(frame)
    once, twice = pa.fit(table, family=family), pa.fit(table + table, family=family)
    assert twice.loglik == pytest.approx(2 * once.loglik, abs=1e-7)
    assert_allclose(twice.params, once.params, rtol=1e-4, atol=1e-6)
    assert_allclose(twice.std_errors * np.sqrt(2), once.std_errors, rtol=1e-3)
