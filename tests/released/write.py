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

CURVES = "a + b ~ s(z, by=g, period=4, df=4) + te(x, years, df=3) + offset(z / 9)"

CASES = {
    "slopes.json": lambda: pa.fit(people(), "a + b ~ z + (1 + z | g)", shared=False),
    "slopes.nc": lambda: CASES["slopes.json"]().sample(20, random_seed=1),
    "joined.json": lambda: pa.fit(people(), "a + b ~ x + (1 | g, rank=1)", shared="~ ."),
    "balanced.json": lambda: pa.fit(people(), "a + b ~ x + (1 | g)", balance=True),
    "by_mean.json": lambda: pa.fit(people(), "a + b ~ x", balance=True, terms={"rho": "~ z"}),
    "curves.json": lambda: pa.fit(people(), CURVES, shared=False),
    "curves.nc": lambda: CASES["curves.json"]().sample(20, random_seed=1),
    "weights.json": lambda: pa.fit(people(), "a + b ~ x", classes=2, terms={"weight": "~ z"}),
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
