"""The table of what goes with what: its remedies run, and the manual shows it.

``python -m tests.test_compatibility`` writes the manual's table.
"""

import re

import numpy as np
import pymc as pm
import pytest

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.errors import Incompatible
from pymc_polyaeppli.model import _compatibility as table
from tests.models import people
from tests.pages import ROOT
from tests.support import build_mpa, fit_mpa

PAGE = ROOT / "docs" / "limits.md"
IN_PAGE = re.compile(r"(?<=\| since \|\n\|---\|---\|---\|\n)(\|.*\n)*")

MANY = [f"y{i}" for i in range(8)]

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
    table.SHARE: {"shared": True},
    table.SHARED_CLUSTERS: {"shared": "~ 1"},
    table.RANK: {"formula": "a + b ~ x + (1 + x | g, rank=1)"},
    table.COMMON: {"formula": "a + b ~ common(x)"},
    table.PARTLY_RANDOM: {"formula": ["a ~ common(x) + (1 | g)", "b ~ common(x)"]},
    table.TERMS: {"terms": {"rho": "~ 1"}},
    table.RANDOM_IN_TERMS: {"terms": {"rho": "~ (1 | g)"}},
    table.ALPHA_TERMS: {"terms": {"alpha": "~ x"}},
    table.TERMS_BY_MARGIN: {"formula": ["a ~ x", "b ~ z"]},
    table.NO_INTERCEPT: {"formula": "a + b ~ 0 + x"},
    table.EXPOSURE: {"exposure": "years"},
    table.FIXED_IN_POOL: {"fixed": {"beta[a, x]": 0.0}},
    table.FIXED_CORRELATIONS: {"fixed": {"corr_g": 0.0}},
    table.ONE_MARGIN: {"formula": "a ~ x"},
    table.NO_PAIRS: {"formula": "a_or_not + b_or_not ~ x"},
    table.MERGED_ROWS: {"formula": None, "weights": np.ones(9), "is_merged": True},
    table.REPEATED_UNITS: {"panel": "id", "factors": 1, "frequencies": "twice"},
    table.MANY_SPARSE_EFFECTS: {"formula": f"{' + '.join(MANY)} ~ 1 + (1 || id)"},
    table.PRIORS: {"priors": {"rho": pm.Beta.dist(2, 2)}},
    table.BOUNDED_PRIOR: {"priors": {"beta": pm.HalfNormal.dist()}},
    table.MLE: {},
}
OF_A_FIT = {
    table.BOOTSTRAP: lambda fit: fit.conf_int(method="bootstrap"),
    table.PROFILE: lambda fit: fit.conf_int(method="profile"),
    table.LIKELIHOOD_RATIO: lambda fit: pa.likelihood_ratio(fit, fit),
    table.AIC: lambda fit: pa.compare([fit, fit]),
    table.HISTORY: lambda fit: pa.predict(
        fit.sample(2), people(), group_effects=False, history=people()
    ),
    table.FOLDS_IN_TIME: lambda fit: pa.cross_validate({"it": fit}, 2, "g", time="z"),
}
IN_WORDS = {
    "Move that term to the formula.": {"formula": "a + b ~ x + (1 | g)", "terms": None},
    "Give each of those margins a random term.": {"formula": "a + b ~ common(x) + (1 | g)"},
    "Give the rows themselves.": {"is_merged": False, "weights": "years"},
    "Write family='nb_mpa' with factors=1.": {"family": "nb_mpa", "factors": 1},
}
"""The changes of arguments that these remedies ask for."""


def call(function, options):
    frame = people()[:120].dropna().assign(twice=2)
    is_odd = frame.index % 2 == 1
    frame = frame.assign(a_or_not=frame["a"].where(is_odd), b_or_not=frame["b"].mask(is_odd))
    frame[MANY] = np.random.default_rng(0).integers(1, 3, (len(frame), len(MANY)))
    if options.get("zero_truncated"):
        frame = frame[frame["a"] + frame["b"] > 0]
    options = dict(options)
    if options.pop("is_merged", False):
        frame = pa.FrequencyTable.from_rows(frame[["a", "b"]])
    elif options["formula"] is None:
        frame = frame[["a", "b", *(x for x in [options.get("weights")] if x)]]
    return function(frame, **options)


def following(remedy, options):
    """Return the arguments as a remedy's first clause changes them."""
    if remedy in IN_WORDS:
        return options | IN_WORDS[remedy]
    if remedy == "Use pa.build_model.":
        return {name: x for name, x in options.items() if name != "method"}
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
    options |= ARGUMENTS.get(conflict.feature, {}) | ARGUMENTS.get(other, {})
    if conflict.feature == table.CLASS_TERMS:
        options["factors"] = None
    refused = pytest.raises(Incompatible, match=re.escape(f"{conflict.reason}. {conflict.remedy}"))
    if conflict.feature not in OF_A_FIT:
        function = build_mpa if conflict.feature == table.BUILD_MODEL else fit_mpa
        with refused:
            call(function, options)
        function = build_mpa if conflict.remedy == "Use pa.build_model." else function
        call(function, following(conflict.remedy, options))
        return
    fit = call(fit_mpa, options)
    with refused:
        OF_A_FIT[conflict.feature](fit)
    if conflict.feature == table.HISTORY:
        assert pa.predict(fit.sample(2), people(), group_effects=False).predictions["y"].size
    elif conflict.feature == table.FOLDS_IN_TIME:
        assert pa.cross_validate({"it": fit}, 2, time="z")["score"].item() < 0
    elif "cross_validate" in conflict.remedy:
        assert pa.cross_validate({"it": fit}, 2, random_seed=1)["score"].item() < 0
    else:
        assert fit.conf_int(**following(conflict.remedy, {})).notna().any(axis=None)


def test_only_the_table_refuses_a_combination():
    sources = (ROOT / "pymc_polyaeppli").rglob("*.py")
    raising = [x.name for x in sources if "raise Incompatible" in x.read_text("utf-8")]
    assert raising == ["_compatibility.py"]


def rows():
    def shown(name):
        return re.sub(r"\S*[=_]\S*", r"`\g<0>`", name)

    lines = ((shown(x.feature), "; ".join(map(shown, x.others)), x.reason) for x in table.CONFLICTS)
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def test_the_manual_has_the_table():
    assert IN_PAGE.search(PAGE.read_text("utf-8"))[0] == rows()


if __name__ == "__main__":
    PAGE.write_text(IN_PAGE.sub(rows(), PAGE.read_text("utf-8")), "utf-8")
