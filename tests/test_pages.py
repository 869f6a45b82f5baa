"""The README's code, the guides' code and the examples run, and print what the pages show."""

import re

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.pages import PAGES, ROOT, outputs, run_example
from tests.support import evaluate, frozen

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
SAMPLED = re.compile(r"<!-- sampled within ([\d.]+)% \+ ([\d.]+) -->\n\Z")
"""Put before an output that depends on NUTS, whose path differs between machines. It states about
five Monte Carlo errors of that output's least certain number."""


RESULTS = {}


def once(function, describe):
    """Return a function that reuses its result for arguments with the same description."""

    def wrapped(*args, **kwargs):
        if (key := describe(*args, **kwargs)) not in RESULTS:
            RESULTS[key] = function(*args, **kwargs)
        return RESULTS[key].copy()

    return wrapped


def describe_sampling(model=None, progressbar=True, **options):
    model = pm.modelcontext(model)
    point = model.initial_point(1)
    logp = evaluate(model.logp(), {x: point[x.name] for x in model.value_vars})
    return str((list(model.named_vars), model.coords, logp, options))


def describe_study(dist, *arguments, **options):
    return str((dist.mean(), dist.cov(), arguments, options))


@pytest.fixture(autouse=True)
def long_work_runs_once(monkeypatch):
    """Some examples sample the same model as their guide, and a test repeats the paper's study."""
    monkeypatch.setattr(pm, "sample", once(pm.sample, describe_sampling))
    monkeypatch.setattr(pa, "simulation_study", once(pa.simulation_study, describe_study))


def words(text):
    return sorted(re.findall(r"[A-Za-z_]+", NUMBER.sub("", text)))


def assert_same_numbers(printed, shown, sampled):
    """They may differ in the last digit, and by the error that a mark on the page states."""
    percent, amount = map(float, sampled.groups()) if sampled else (0, 0)
    for new, old in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        digits, _, exponent = old.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * ("." in old)
        slack = amount + percent / 100 * abs(float(old))
        assert float(new) == pytest.approx(float(old), abs=1.01 * unit + slack)


@pytest.mark.parametrize(
    "path",
    [x for x in PAGES if re.search("```(python|text)", x.read_text("utf-8"))],
    ids=lambda x: x.name,
)
def test_a_page_shows_what_its_code_prints(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = path.read_text("utf-8")
    for block, printed in outputs(page, with_long=False):
        assert words(printed) == words(block[2])
        assert_same_numbers(printed, block[2], SAMPLED.search(page[: block.start()]))
    assert {x.name for x in tmp_path.glob("*.png")} == set(re.findall(r"figures/(\w+\.png)", page))


@pytest.mark.parametrize(
    ("name", "phrase", "figure"),
    [
        ("quickstart", "wmpa posterior", "health_check.png"),
        ("doctor_regression", "AIC 18461.95", "doctor_rootogram.png"),
        (
            "fatalities_hierarchical",
            "Divergences: 0. Largest R-hat: 1.00",
            "fatalities_rootogram.png",
        ),
    ],
)
def test_an_example_runs(name, phrase, figure, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_example(ROOT / "examples" / f"{name}.py")
    assert phrase in capsys.readouterr().out
    assert (tmp_path / figure).exists()


@pytest.mark.parametrize(
    ("family", "variances"),
    [("mpa", [1.530, 1.530, 0.875, 0.275]), ("wmpa", [1.726, 1.726, 1.016, 0.361])],
)
def test_the_papers_study_has_the_asymptotic_variances(family, variances):
    mle = pa.simulation_study(
        frozen(family, [0.6, 0.6], 0.3, 0.1), random_seed=2024, n_jobs=-1
    ).loc["mle"]
    assert (mle["success_rate"] == 1).all()
    assert_allclose(mle.loc[500, "mse"], np.array(variances) / 500, rtol=0.2)
    assert mle.loc[500, "coverage"].between(0.93, 0.97).all()
