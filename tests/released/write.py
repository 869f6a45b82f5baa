"""`python -m tests.released.write` stores this release's files, for later releases to open.

It adds the files that the present format lacks. A stored file is never changed.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from pymc_polyaeppli.model._documents import FORMAT
from tests.models import people

FOLDER = Path(__file__).parent

BY_MARGIN = {"a": "cover", "b": "years"}

CASES = {
    "share.json": lambda: pa.fit(people(), "a + b ~ x", exposure=BY_MARGIN),
    "share.nc": lambda: CASES["share.json"]().sample(20, random_seed=1),
    "groups.json": lambda: pa.fit(people(), "a + b ~ x + (1 | g)", terms={"share": "~ z"}),
    "groups.nc": lambda: CASES["groups.json"]().sample(20, random_seed=1),
    "classes.json": lambda: pa.fit(people(), "a + b ~ x", family="mpa", classes=2, panel="id"),
    "by_mean.json": lambda: pa.fit(
        people(), "a + b ~ x", shared=True, balance=True, terms={"rho": "~ z"}
    ),
    "zero.json": lambda: pa.fit(people().eval("b = 3 * (a == 0) * (z // 1)"), "a + b ~ x"),
    "terms.json": lambda: pa.fit(
        people(),
        [
            "a ~ s(x) + offset(z / 9) + (1 + z | g, rank=1)",
            "b ~ s(z, period=4.5) + (1 + z | g, rank=1)",
        ],
        shared=False,
    ),
    "terms.nc": lambda: CASES["terms.json"]().sample(20, random_seed=1),
    "smoothness.json": lambda: pa.fit(people(), "a + b ~ s(x) + (1 | g)", shared=False),
    "common.json": lambda: pa.fit(people(), ["a ~ z + common(x)", "b ~ common(x)"]),
    "common.nc": lambda: CASES["common.json"]().sample(20, random_seed=1),
}
"""What the present format holds, and no earlier one did."""


def stored_rows():
    return pd.read_csv(FOLDER / "format1" / "rows.csv", index_col=0)


def answers(fit, rows):
    """Return numbers that depend on all that a saved fit holds."""
    history = {"history": rows[6:]} if "units of id" in repr(fit) else {}
    found = [fit.score(rows[:6], **history), fit.summary()[["estimate", "lower"]], [fit.bic]]
    if "beta" in repr(fit):
        found.append(fit.predict_mean(rows[:2].drop(columns="id")))
    if history:  # Release 0.2's intervals were too narrow here.
        found.append(fit.predict_mean(rows[:2], **history)["mean"])
    return np.concatenate([np.ravel(x) for x in found]).tolist()


if __name__ == "__main__":
    (folder := FOLDER / f"format{FORMAT}").mkdir(exist_ok=True)
    listing = folder / "expected.json"
    expected = json.loads(listing.read_text("utf-8")) if listing.exists() else {}
    for name in sorted(CASES.keys() - expected.keys()):
        if name.endswith(".nc"):
            (idata := CASES[name]()).to_netcdf(folder / name)
            expected[name] = pa.score(idata, stored_rows()).tolist()
        else:
            (fit := CASES[name]()).save(folder / name)
            expected[name] = answers(fit, stored_rows())
    listing.write_text(json.dumps(expected, sort_keys=True))
