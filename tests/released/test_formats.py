"""Files that a release wrote still open, and give the numbers that it gave."""

import json

import arviz as az
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from pymc_polyaeppli.model._documents import FORMAT
from tests.models import people
from tests.released.write import CASES, FOLDER, answers, stored_rows

FILES = {
    f"{listing.parent.name}/{name}": expected
    for listing in sorted(FOLDER.glob("format*/expected.json"))
    for name, expected in json.loads(listing.read_text("utf-8")).items()
}


def test_the_present_format_has_its_files():
    assert {f"format{FORMAT}/{name}" for name in CASES} <= FILES.keys()


@pytest.mark.parametrize("name", FILES)
def test_a_stored_file_gives_its_stored_answers(name):
    path = FOLDER / name
    rows = stored_rows()
    if path.suffix == ".nc":
        found = pa.score(az.from_netcdf(path), rows)
    else:
        found = answers(pa.load(path), rows)
    # Against a far finer lattice, release 0.2's scores for two factors are off by 7.4e-6.
    assert_allclose(found, FILES[name], rtol=1e-6, atol=1e-5 if "two_factors" in name else 0)


def holds(written, stored):
    """Whether `written` has every field of `stored`, with the same value."""
    if isinstance(stored, dict):
        return all(key in written and holds(written[key], x) for key, x in stored.items())
    if isinstance(stored, list):
        return len(written) == len(stored) and all(map(holds, written, stored))
    return written == stored


def leaves(data):
    if not isinstance(data, dict | list):
        return {data}
    return set().union(*map(leaves, data.values() if isinstance(data, dict) else data))


@pytest.mark.parametrize("name", [x for x in FILES if x.endswith(".json")])
def test_a_stored_fit_is_read_whole(name, tmp_path):
    pa.load(FOLDER / name).save(tmp_path / "again.json")
    written, stored = (
        json.loads(x.read_text("utf-8")) for x in (tmp_path / "again.json", FOLDER / name)
    )
    # Each format lays the terms out in its own way, so those are compared by their values.
    spec = stored["content"]["results"]["spec"]
    lists = "other_terms", "joined", "ranks", "bases"
    of_terms = [x for x in spec if "predictor" in x or x in lists]
    terms = [spec.pop(x) for x in of_terms]
    assert holds(written["content"], stored["content"])
    names = {x for x in leaves(terms) if str(x).startswith(("effect_", "lam"))}
    assert leaves(terms) - names - {None} <= leaves(written["content"]["results"]["spec"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [x for x in FILES if x.endswith(".json") and "format1" not in x])
def test_a_stored_fit_refits_as_the_model_that_it_was(name):
    """Format 1 has no call."""
    fit = pa.load(FOLDER / name)
    if fit.options is not None:
        rows = people() if fit.formula else people()[["a", "b"]]
        again = fit.refit(rows, **{name: None for name, x in fit.options.items() if x is ...})
        assert again.params.index.equals(fit.params.index)
        assert repr(again).partition(" fit by")[0] == repr(fit).partition(" fit by")[0]


def test_a_stored_posterior_keeps_the_column_of_its_weights():
    rows = stored_rows()
    found = pa.Posterior(az.from_netcdf(FOLDER / "format2" / "counted.nc")).evaluate(rows)
    assert_allclose(found["actual"], rows["years"] @ rows[["a", "b"]].fillna(0))
