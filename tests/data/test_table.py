import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_polyaeppli as pa
from tests import real_data

Table = pa.FrequencyTable
ROWS = pd.DataFrame({"a": [0, 0, 2, 2, 5, 0], "b": [0, 1, 1, 1, 0, 0]})


def test_the_health_table_is_the_surveys():
    rows = real_data.doctor_aus()[["doctorco", "prescrib"]].set_axis(
        ["visits", "medications"], axis=1
    )
    assert pa.datasets.australian_health() == Table.from_rows(rows)


def test_the_tables_have_the_papers_totals_and_dispersion():
    motor = pa.datasets.spanish_motor()
    assert motor.to_crosstab().sum().tolist() == [74868, 4605, 1071, 315, 92, 30, 10, 3]
    assert motor.to_crosstab().sum(axis=1).tolist() == [75904, 4003, 796, 226, 51, 7, 4, 2, 1]
    assert (motor.gdi(), pa.datasets.australian_health().gdi()) == pytest.approx(
        (1.8825, 2.7241), abs=5e-5
    )


def test_moments_with_missing_counts_are_those_of_pandas():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.poisson(2, (200, 3))).mask(rng.random((200, 3)) < 0.3)
    table = Table.from_rows(rows)
    assert table.n == len(rows.dropna(how="all")) < 200
    assert_allclose(table.mean(), rows.mean())
    assert_allclose(table.cov(), rows.cov())


def test_rows_and_crosstabs_round_trip_with_missing_counts():
    table = Table.from_rows(ROWS.mask(np.eye(6, 2, dtype=bool)))
    assert Table.from_rows(table.to_rows()) == table
    assert Table.from_crosstab(table.to_crosstab()) == table
    assert (
        Table.from_rows(pd.DataFrame(table.cells, columns=["a", "b"]), table.frequencies) == table
    )


def test_tables_add_by_name():
    assert Table.from_rows(ROWS[:2]) + Table.from_rows(ROWS[2:][["b", "a"]]) == Table.from_rows(
        ROWS
    )
    assert sum([Table.from_rows(ROWS)] * 2).n == 12
    with pytest.raises(ValueError, match="Cannot add"):
        Table.from_rows(ROWS) + Table.from_rows(ROWS.to_numpy())


def test_many_large_margins_merge_correctly():
    rows = np.random.default_rng(0).integers(0, 10**6, (4, 9))[[0, 1, 1, 2, 3, 3, 3]]
    cells, frequencies = np.unique(rows, axis=0, return_counts=True)
    assert_array_equal(Table.from_rows(rows).cells, cells)
    assert_array_equal(Table.from_rows(rows).frequencies, frequencies)


def through_csv(crosstab):
    return pd.read_csv(io.StringIO(crosstab.to_csv()), index_col=0)


def through_excel(crosstab):
    crosstab.to_excel(file := io.BytesIO())
    return pd.read_excel(file, index_col=0)


@pytest.mark.parametrize("read", [lambda x: x, through_csv, through_excel])
@pytest.mark.parametrize("total", [None, "All", "Total", "TOTAL"])
def test_crosstabs_are_read_by_label(read, total):
    crosstab = pd.crosstab(ROWS.a, ROWS.b, margins=bool(total), margins_name=total)
    table = Table.from_crosstab(read(crosstab.iloc[::-1, ::-1].replace(0, np.nan)))
    assert table.cells.tolist() == [[0, 0], [0, 1], [2, 1], [5, 0]]
    assert table.frequencies.tolist() == [2, 1, 2, 1]


def test_an_array_is_indexed_by_count():
    table = Table.from_crosstab(np.arange(8).reshape(2, 2, 2))
    assert table.frequencies.tolist() == (table.cells @ [4, 2, 1]).tolist()


@pytest.mark.parametrize(
    ("text", "index_col", "message"),
    [
        ("a,0,5-9,10+\n0,1,2,3", 0, "'5-9' is a band"),
        ("a,0,1\n4,1,2\n3 or more,1,1", 0, "open class 3\\+, which overlaps the class of 4"),
        (
            "a,0,1\n0,1,2\n1,3,4\nTotal,4,7",
            0,
            "column '1' is given as 7, but its cells add up to 6",
        ),
        ("a,0,1,all\n0,1,2,4", 0, "row 0 is given as 4"),
        ("a,0,All\n0,1,1\nAll,1,2", 0, "grand total"),
        ("a;0;1\n0;1;2", 0, "no columns.*sep="),
        ("a,0,1\n0,1,2\n1,3,4\n,4,6", 0, "Label it Total"),
        ("a,0,1\n0,1,2", None, "index_col=0"),
        (",0,1\n0,1,2", None, "index_col=0"),
        ("a,0,1\n0,1,2\n0,1,2", 0, "stands for two rows"),
        ("a,0,0\n0,1,2", 0, "'0.1' is not a count"),
        ("a,0,1\n0,1,-2", 0, "column '1' has -2 in row 0"),
        ("a,0,1\n0,1,0.5", 0, "whole numbers"),
        ("a,0,1\n0,1,2\n1,1,-", 0, "column '1' has '-' in row 1"),
    ],
)
def test_bad_crosstabs_are_explained(text, index_col, message):
    with pytest.raises(ValueError, match=message):
        Table.from_crosstab(pd.read_csv(io.StringIO(text), index_col=index_col))


def test_a_grid_too_large_to_hold_is_refused():
    with pytest.raises(ValueError, match="limit is 50,000,000"):
        Table.from_rows([[10**6, 10**6]]).to_crosstab()


def test_blank_lines_of_a_crosstab_are_skipped():
    text = "a,0,1,\n0,5,2,\n,,,\n3,1,4,\n,,,\n"
    table = Table.from_crosstab(pd.read_csv(io.StringIO(text), index_col=0))
    assert table == Table.from_crosstab(pd.DataFrame([[5, 2], [1, 4]], pd.Index([0, 3], name="a")))


def test_frequencies_whose_index_is_in_another_order_are_refused():
    times = pd.Series(range(len(ROWS)))
    with pytest.raises(ValueError, match="same index in another order"):
        Table.from_rows(ROWS[::-1], times)


def test_a_list_of_cells_comes_back_from_a_file():
    table = Table.from_rows(ROWS.mask(np.eye(*ROWS.shape, dtype=bool)))
    cells = pd.DataFrame(table.cells, columns=table.names).assign(n=table.frequencies)
    untidy = cells.to_csv(index=False).replace("\n", ",\n") + ",,,\n"
    assert Table.from_rows(pd.read_csv(io.StringIO(untidy)), "n") == table
    with pytest.raises(ValueError, match="saved index"):
        Table.from_rows(pd.read_csv(io.StringIO(cells.to_csv())), "n")


def test_a_file_read_without_its_header_or_with_the_wrong_separator_is_noticed():
    with pytest.warns(UserWarning, match="header=None"):
        pa.FrequencyTable.from_rows(pd.read_csv(io.StringIO("0,0\n1,2\n")))
    with pytest.raises(ValueError, match="sep=';'"):
        pa.FrequencyTable.from_rows(pd.read_csv(io.StringIO("a;b\n1;2\n")))
