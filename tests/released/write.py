"""`python -m tests.released.write` stores this release's files, for later releases to open.

It adds the files that the present format lacks. A stored file is never changed.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from pymc_polyaeppli.model._documents import FORMAT
from tests.models import fitted, people

FOLDER = Path(__file__).parent

CASES = {
    "balanced.json": lambda: pa.fit(people(), "a + b ~ s(x) + (1 | g)", balance=True),
    "call.json": lambda: pa.fit(
        people(), ["a ~ x", "b ~ g"], fixed={"rho": 0}, weights=people()["z"]
    ),
    "clusters.json": lambda: pa.fit(people(), "a + b ~ x + g", cluster="g", exposure="years"),
    "counted.nc": lambda: pa.fit(people(), "a + b ~ x", weights="years").sample(20, random_seed=1),
    "margins.json": lambda: pa.fit(people(), "a + b ~ x", family="nb_mpa", factors=1, pool=True),
    "notes.json": lambda: pa.fit(people(), "a + b ~ x", fixed={"beta[a, Intercept]": 2}),
    "pooled.json": lambda: pa.fit(people(), "a + b ~ s(x) + (1 | g)", shared=False),
    "pooled.nc": lambda: CASES["pooled.json"]().sample(20, random_seed=1),
    "series.json": lambda: pa.fit(people()[:120], "a + b ~ x + ar1(z | g)", shared=False),
    "terms.json": lambda: fitted("terms"),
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
    expected = json.loads(listing.read_text()) if listing.exists() else {}
    for name in sorted(CASES.keys() - expected.keys()):
        if name.endswith(".nc"):
            (idata := CASES[name]()).to_netcdf(folder / name)
            expected[name] = pa.score(idata, stored_rows()).tolist()
        else:
            (fit := CASES[name]()).save(folder / name)
            expected[name] = answers(fit, stored_rows())
    listing.write_text(json.dumps(expected, sort_keys=True))
