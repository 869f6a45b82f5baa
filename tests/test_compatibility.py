"""The table of what goes with what: its remedies run, and the manual shows it.

``python -m tests.test_compatibility`` writes the manual's table.
"""

import re

import pytest

import pymc_polyaeppli as pa
from pymc_polyaeppli.model import _compatibility as table
from tests.models import people
from tests.pages import ROOT
from tests.support import build_mpa, fit_mpa

PAGE = ROOT / "docs" / "limits.md"
IN_PAGE = re.compile(r"(?<=\| since \|\n\|---\|---\|---\|\n)(\|.*\n)*")

ARGUMENTS = {
    table.CLASSES: {"classes": 2},
    table.FACTORS: {"factors": 1},
    table.PANEL: {"panel": "id", "factors": 1},
    table.CLASS_TERMS: {"classes": 2, "terms": {"weight": "~ x"}},
    table.POOL: {"pool": True},
    table.GAMMA_PANEL: {"panel": "id", "family": "gamma_mpa"},
    table.NOTHING_LATENT: {"factors": None},
    table.SHARED: {"shared": "~ 1"},
    table.LEVELS: {"formula": "a + b ~ x + (1 | g)"},
    table.SMOOTHS: {"formula": "a + b ~ s(x)"},
    table.NO_FORMULA: {"formula": None},
    table.INFLATION: {"zero_inflated": True},
    table.TRUNCATION: {"zero_truncated": True},
    table.WITHOUT_FACTORS: {"family": "wmpa"},
    table.WITHOUT_PROPORTION: {"top_coded": 5},
    table.BEYOND_PAPER: {"family": "nb_mpa"},
    table.WEIGHTS: {"weights": "years"},
    table.ROBUST: {"robust": True},
    table.CLUSTER: {"cluster": "id"},
    table.BALANCE: {"balance": True},
    table.MAP: {"method": "map"},
    table.MOMENTS: {"method": "moments", "formula": None, "shared": None},
    table.BUILD_MODEL: {},
}
OF_A_FIT = {
    table.BOOTSTRAP: lambda fit: fit.conf_int(method="bootstrap"),
    table.PROFILE: lambda fit: fit.conf_int(method="profile"),
    table.LIKELIHOOD_RATIO: lambda fit: pa.likelihood_ratio(fit, fit),
    table.AIC: lambda fit: pa.compare([fit, fit]),
}


def call(function, options):
    frame = people()[:120].dropna()
    if options.get("zero_truncated"):
        frame = frame[frame["a"] + frame["b"] > 0]
    if options["formula"] is None:
        frame = frame[["a", "b", *(x for x in [options.get("weights")] if x)]]
    return function(frame, **options)


def following(remedy, options):
    """Return the arguments as a remedy's first clause changes them."""
    dropped = re.findall(r"Leave (\w+)= out|in place of (\w+)=", remedy)
    written = re.findall(r"^Write (\w+)=('.*?'|\w+)", remedy)
    assert dropped or written
    kept = {name: x for name, x in options.items() if name not in map("".join, dropped)}
    return kept | {name: eval(value) for name, value in written}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("conflict", "other"),
    [pytest.param(x, y, id=f"{x.feature} {y}") for x in table.CONFLICTS for y in x.others],
)
def test_a_conflict_is_refused_and_its_remedy_runs(conflict, other):
    options = {"formula": "a + b ~ x", "shared": False}
    options |= ARGUMENTS.get(conflict.feature, {}) | ARGUMENTS[other]
    if conflict.feature == table.CLASS_TERMS:
        options["factors"] = None
    refused = pytest.raises(ValueError, match=re.escape(f"{conflict.reason}. {conflict.remedy}"))
    if conflict.feature not in OF_A_FIT:
        function = build_mpa if conflict.feature == table.BUILD_MODEL else fit_mpa
        with refused:
            call(function, options)
        call(function, following(conflict.remedy, options))
        return
    fit = call(fit_mpa, options)
    with refused:
        OF_A_FIT[conflict.feature](fit)
    if "cross_validate" in conflict.remedy:
        assert pa.cross_validate({"it": fit}, 2, random_seed=1)["score"].item() < 0
    else:
        assert fit.conf_int(**following(conflict.remedy, {})).notna().any(axis=None)


def rows():
    def shown(name):
        return f"`{name}`" if "=" in name or "_" in name else name

    lines = ((shown(x.feature), "; ".join(map(shown, x.others)), x.reason) for x in table.CONFLICTS)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def test_the_manual_has_the_table():
    assert IN_PAGE.search(PAGE.read_text("utf-8"))[0] == rows()


if __name__ == "__main__":
    PAGE.write_text(IN_PAGE.sub(rows(), PAGE.read_text("utf-8")), "utf-8")
