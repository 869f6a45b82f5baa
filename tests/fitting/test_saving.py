"""Saved fits and stored posteriors, and the formulas that they carry."""

import datetime
import json
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests import real_data
from tests.models import arguments, fitted, people
from tests.released.write import FOLDER
from tests.support import fit_mpa

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

RWM = "docvis + hospvis ~ bs(age, df=4) + C(edlevel) + female * scale(hhninc)"


def test_a_new_process_scores_rows_without_the_training_ones(tmp_path):
    frame = real_data.rwm5yr()
    fit = fit_mpa(pd.concat([frame] * 3), RWM, family="nb_mpa")
    fit.save(tmp_path / "fit.json")
    assert (tmp_path / "fit.json").stat().st_size < 100_000
    frame[:20].to_csv(tmp_path / "new.csv")
    code = (
        "import pandas as pd, pymc_polyaeppli as pa;"
        "print(pa.load('fit.json').score(pd.read_csv('new.csv')).sum())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path)
    assert float(printed) == pytest.approx(fit.score(frame[:20]).sum(), rel=1e-12)


def test_infinite_estimates_and_boundary_intervals_survive(tmp_path):
    data = people().assign(a=lambda x: x["a"] * (x["g"] != "w"))
    for fit in (
        fit_mpa(data, "a + b ~ g"),
        pa.fit([[0, 2], [2, 0], [1, 1]] * 9, family="gamma_mpa"),
    ):
        fit.save(tmp_path / "fit.json")
        assert np.isinf(fit.params).any()
        assert pa.load(tmp_path / "fit.json").summary().equals(fit.summary())


def test_what_needs_the_training_rows_says_so(tmp_path):
    fitted("plain").save(tmp_path / "fit.json")
    fit = pa.load(tmp_path / "fit.json")
    calls = fit.expected, fit.marginal_effects, fit.residuals, fit.rate_ratios, lambda: fit.dist
    for call in (*calls, lambda: fit.conf_int(method="profile"), lambda: pa.goodness_of_fit(fit)):
        with pytest.raises(ValueError, match="needs the training rows"):
            call()
    assert fit.conf_int().equals(fitted("plain").conf_int(method="wald"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:300], "is damaged: it is cut short"),
        (lambda text: text.replace('"n":', '"n":1'), "is damaged: it has changed"),
        (lambda text: text.replace('"format":4', '"format":5'), "later format 5"),
        (lambda text: json.dumps({"a": 1}), "not a fit that"),
        (lambda text: "a,b\n1,2", "not a fit that"),
    ],
)
def test_a_bad_file_is_named_for_what_it_is(change, message, tmp_path):
    fitted("plain").save(path := tmp_path / "fit.json")
    path.write_text(change(path.read_text("utf-8")))
    with pytest.raises(ValueError, match=message):
        pa.load(path)


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    (path := tmp_path / "fit.json").write_text("old")

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="No space"):
        fitted("plain").save(path)
    assert [x.read_text("utf-8") for x in tmp_path.iterdir()] == ["old"]


def test_a_term_that_pools_rows_fits_but_is_neither_predicted_nor_saved(tmp_path):
    fit = fit_mpa(people(), "a + b ~ I(z > np.median(z))")
    for call in (lambda: fit.predict(people()), lambda: fit.save(tmp_path / "fit.json")):
        with pytest.raises(ValueError, match=r"'I\(z > np.median\(z\)\)' depends on other rows"):
            call()


def test_a_spline_warns_outside_its_range():
    fit = fit_mpa(people(), "a + b ~ bs(z, df=5)")
    with pytest.warns(UserWarning, match=r"'z' is outside its spline's range, 1.* in 1 of 2 rows"):
        fit.predict(pd.DataFrame({"z": [3, 8]}))


def test_awkward_columns():
    data, expected = people(), fit_mpa(people(), "a + b ~ z").params.to_numpy()
    for name in ("Treatment", "self", "class", "z.score"):
        fit = fit_mpa(data.rename(columns={"z": name}), f"a + b ~ {name}")
        assert_allclose(fit.params, expected)
        assert fit.marginal_effects().index[0] == ("a", name)
    assert_allclose(fit_mpa(data.assign(z=data["z"].map(Decimal)), "a + b ~ z").params, expected)
    with pytest.raises(ValueError, match="label of the constant term"):
        fit_mpa(data.assign(Intercept=data["z"]), "a + b ~ Intercept")
    days = [datetime.date(2020, 1, 1 + i % 3) for i in range(len(data))]
    with pytest.raises(ValueError, match="holds dates"):
        fit_mpa(data.assign(day=days), "a + b ~ day")


def test_levels_of_any_kind_survive_and_need_not_all_be_in_new_rows(tmp_path):
    data = people().assign(
        band=lambda x: pd.cut(x["z"], 3), day=lambda x: pd.to_datetime(x["id"] % 2, unit="D")
    )
    fit = fit_mpa(data, "a + b ~ band + C(day) + binary(g, 'u')")
    fit.save(tmp_path / "fit.json")
    rows = (data["g"] != "u").to_numpy()
    assert_allclose(
        pa.load(tmp_path / "fit.json").predict(data[rows]).mean(), fit.dist.mean()[rows]
    )


def test_no_terms_in_shared_is_no_shared_rate():
    assert fit_mpa(people(), "a + b ~ x", shared="~ 0").params.equals(
        fit_mpa(people(), "a + b ~ x", shared=False).params
    )


def test_saving_over_a_file_keeps_its_mode(tmp_path):
    (path := tmp_path / "fit.json").touch(0o600)
    fitted("plain").save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", ["plain", "fixed", "by margin", "panel gamma", "terms", "table"])
def test_a_fit_remembers_its_arguments_and_refits(name, tmp_path):
    data, options = arguments(name)
    fit = pa.fit(data, **options)
    fit.save(tmp_path / "fit.json")
    expected = pa.fit(data[:300], **options).params
    for each in (fit, pa.load(tmp_path / "fit.json")):
        assert {"formula": each.formula, **each.options} == options
        assert each.refit(data[:300]).params.equals(expected)


def test_a_refit_takes_changes_and_asks_again_for_what_it_lacks(tmp_path):
    frame = people()
    fit = pa.fit(frame, "a + b ~ x", weights=frame["z"], progressbar=False)
    changed = fit.refit(formula="a + b ~ z", shared=False)
    assert changed.params.equals(pa.fit(frame, "a + b ~ z", weights="z", shared=False).params)
    with pytest.raises(ValueError, match="Give refit weights= again"):
        fit.refit(frame[:100])
    fit.save(tmp_path / "fit.json")
    assert pa.load(tmp_path / "fit.json").options == {"weights": ...}
    old = pa.load(next((FOLDER / "format1").glob("[!e]*.json")))
    assert (old.formula, old.options) == (None, None)
    with pytest.raises(ValueError, match=r"this saved fit does not hold"):
        old.refit(frame)


def test_the_result_of_select_refits_as_the_chosen_model():
    best = pa.select(people(), "a + b ~ x", exposure="years", max_classes=1, max_factors=0)
    assert best.refit().loglik == pytest.approx(best.loglik)
    assert best.refit().n_params == best.n_params
