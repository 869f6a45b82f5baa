"""The README's code, the guides' code and the examples run, and print what the pages show."""

import re

import pytest

from tests.pages import PAGES, ROOT, outputs, run_example

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]

NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]\d+)?)")
SAMPLED = "<!-- sampled -->\n"
"""Put before an output that depends on NUTS, whose path differs between machines."""


def words(text):
    return sorted(re.findall(r"[A-Za-z_]+", NUMBER.sub("", text)))


def assert_same_numbers(printed, shown):
    """They may differ in the last digit, where rounding can go either way."""
    for new, old in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        digits, _, exponent = old.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) * ("." in old)
        assert float(new) == pytest.approx(float(old), abs=1.01 * unit)


@pytest.mark.parametrize(
    "path", [x for x in PAGES if re.search("```(python|text)", x.read_text())], ids=lambda x: x.name
)
def test_a_page_shows_what_its_code_prints(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = path.read_text()
    for block, printed in outputs(page):
        assert words(printed) == words(block[2])
        if not page[: block.start()].endswith(SAMPLED):
            assert_same_numbers(printed, block[2])
    assert {x.name for x in tmp_path.glob("*.png")} == set(re.findall(r"figures/(\w+\.png)", page))


@pytest.mark.parametrize(
    ("name", "phrase", "figure"),
    [
        ("quickstart", "wmpa posterior", "health_check.png"),
        ("doctor_regression", "AIC 18504.86", "doctor_rootogram.png"),
        ("fatalities_hierarchical", "Divergences: 0.", "fatalities_rootogram.png"),
    ],
)
def test_an_example_runs(name, phrase, figure, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_example(ROOT / "examples" / f"{name}.py")
    assert phrase in capsys.readouterr().out
    assert (tmp_path / figure).exists()
