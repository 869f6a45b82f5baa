"""Two spellings, one model: each pair in `SPELLINGS` gives one fit, under each of the `KINDS`.

To try another kind of term, add a line to `KINDS`. To try another pair, add a line to `SPELLINGS`.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_polyaeppli as pa
from tests.support import slow_if

pytestmark = pytest.mark.filterwarnings("ignore:The fit is on the boundary")

KINDS = {
    "fixed": "scale({x}) + {g} + poly(z, 2)",
    "interaction": "{x} * {g}",
    "common": "z + common({x} + {g})",
    "bs": "bs({x}, df=5) + {g}",
    "s": "s({x}, df=5) + {g}",
    "s with by": "s({x}, by={g}, df=4)",
    "s by a number": "s({x}, by=z, df=4) + {g}",
    "periodic s": "{x} + s(hour, by={g}, period=12, df=4)",
    "te": "te({x}, z, df=3) + {g}",
    "group": "{x} + {g} + (1 + {x} | unit)",
    "series": "{x} + {g} + ar1(t)",
}
"""Right sides, with places for a number x and a factor g."""

TOLERANCE = 1e-4  # Of a log-likelihood or a log mean. Searches by two routes end so close.


@functools.cache
def rows():
    """Every kind of term has something to find. Frequencies are lopsided, so that they matter."""
    rng, n = np.random.default_rng(0), 144
    frame = pd.DataFrame({"size": rng.uniform(1, 9, n), "z": rng.uniform(-1, 1, n)})
    frame["x"] = np.sqrt(frame["size"])
    frame["code"] = np.arange(n) // 48 * 5
    frame["g"] = frame["code"].map({0: "u", 5: "v", 10: "w"})
    frame["hour"] = np.arange(n) % 12
    frame["unit"] = rng.integers(12, size=n)
    frame["t"] = rng.integers(16, size=n)
    frame["years"] = rng.uniform(0.7, 1.4, n)
    frame["times"] = rng.integers(1, 3, n) + 3 * (frame["x"] < 1.8)
    frame["one"] = 1
    by_unit = rng.normal(0, 0.3, (2, 12))[:, frame["unit"]]
    log_mean = (
        1.5
        + 0.5 * np.sin(4 * frame["x"]) * (1 + frame["z"] - frame["code"] / 10)
        + 0.4 * np.cos(np.pi * frame["hour"] / 6)
        + 0.4 * np.sin(frame["t"] / 2)
        + by_unit[0]
        + by_unit[1] * (frame["x"] - 2)
    )
    frame["a"] = rng.poisson(np.exp(log_mean))
    frame["b"] = rng.poisson(1 + 2 * frame["years"])
    return frame


def written_out():
    return rows().loc[rows().index.repeat(rows()["times"])]


def with_strays(**columns):
    """Add rows of a new unit and of later periods, far outside the covariates' ranges."""
    strays = rows()[::6].eval("x = x + 3").eval("z = z - 2").eval("hour = hour + 0.5")
    strays = strays.eval("t = 2 * t + 20").assign(unit=99, **columns)
    return pd.concat([strays, rows()], ignore_index=True)


def normal(name):
    return pm.Normal.dist(0.2, 0.1) if name.startswith("beta") else pm.Gamma.dist(8, 40)


def priors(kind, by_label):
    """Return priors that move the coefficients and the standard deviations."""
    labels = [x for x in fitted(kind, PLAIN).params.index if x.startswith(("beta", "sd_"))]
    names = labels if by_label else {label.partition("[")[0] for label in labels}
    return {"method": "map", "priors": {name: normal(name) for name in names}}


class Spelling(NamedTuple):
    x: str = "x"
    g: str = "g"
    more: str = ""
    """Further terms, for each margin."""
    data: Any = rows
    options: Any = lambda kind: {}


def given(**options):
    return lambda kind: options


PLAIN = Spelling()

SPELLINGS = {
    "an expression or its column": (PLAIN, Spelling(x="sqrt(size)")),
    "a condition or its column": (
        Spelling(g="C(is_late)", data=lambda: rows().eval("is_late = code > 0")),
        Spelling(g="C(code > 0)"),
    ),
    "a coded number or text": (PLAIN, Spelling(g="C(code)")),
    "sum contrasts": (PLAIN, Spelling(g="S(g)")),
    "another reference level": (PLAIN, Spelling(g="C(g, Treatment('v'), levels=['w', 'v', 'u'])")),
    "frequencies or repeated rows": (
        Spelling(data=written_out),
        Spelling(options=given(frequencies="times")),
    ),
    "weight 0 or no row": (
        PLAIN,
        Spelling(data=lambda: with_strays(one=0), options=given(weights="one")),
    ),
    "frequency 0 or no row": (
        PLAIN,
        Spelling(data=lambda: with_strays(one=0), options=given(frequencies="one")),
    ),
    "no count or no row": (PLAIN, Spelling(data=lambda: with_strays(a=np.nan, b=np.nan))),
    "a prior by label or by name": (
        Spelling(options=functools.partial(priors, by_label=True)),
        Spelling(options=functools.partial(priors, by_label=False)),
    ),
    "an offset or an exposure": (
        Spelling(more=" + offset(log(years))"),
        Spelling(options=given(exposure="years")),
    ),
}


@functools.cache
def fitted(kind, spelling, shared=False):
    terms = KINDS[kind].format(x=spelling.x, g=spelling.g)
    formulas = [f"a ~ {terms}{spelling.more}", f"b ~ {spelling.x}{spelling.more}"]
    return pa.fit(spelling.data(), formulas, shared=shared, **spelling.options(kind))


@pytest.mark.parametrize("shared", slow_if(bool, [False, True]))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pair", SPELLINGS)
def test_two_spellings_give_one_fit(pair, kind, shared):
    first, second = (fitted(kind, spelling, shared) for spelling in SPELLINGS[pair])
    assert first.converged
    assert second.converged
    assert second.n_params == first.n_params
    assert second.loglik == pytest.approx(first.loglik, abs=TOLERANCE)
    new = rows().eval("is_late = code > 0")
    assert_allclose(second.predict(new).mean(), first.predict(new).mean(), rtol=TOLERANCE)
