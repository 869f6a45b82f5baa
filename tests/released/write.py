"""`python -m tests.released.write` stores this release's files, for later releases to open.

Run it once for each new format, and never change the files of an earlier one.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from pymc_polyaeppli.specification._documents import FORMAT
from tests.models import OPTIONS, arguments, fitted, people

FOLDER = Path(__file__).parent
TERMS = "a + b ~ bs(z, df=4) + poly(x, 2) + C(g, Sum) + center(years):binary(g, 'u')"


def answers(fit, rows):
    """Return numbers that depend on all that a saved fit holds."""
    history = {"history": rows[6:]} if "units of" in repr(fit) else {}
    found = [fit.score(rows[:6], **history), fit.summary()[["estimate", "lower"]], [fit.bic]]
    if "beta" in repr(fit):
        found.append(fit.predict_mean(rows[:2], **history))
    return np.concatenate([np.ravel(x) for x in found]).tolist()


if __name__ == "__main__":
    from tests.bayes.test_posteriors import prior_as_posterior

    (folder := FOLDER / f"format{FORMAT}").mkdir()
    rows = arguments("truncated")[0].sort_values("id")[:12]
    pd.concat([rows[::2], rows[1::2]]).to_csv(folder / "rows.csv")
    rows, expected = pd.read_csv(folder / "rows.csv", index_col=0), {}
    fits = {name: fitted(name) for name in OPTIONS} | {"terms": pa.fit(people(), TERMS)}
    for name, fit in fits.items():
        fit.save(folder / (file := f"{name.replace(' ', '_')}.json"))
        expected[file] = answers(fit, rows)
    model = pa.build_model(people(), "a + b ~ scale(z) + (1 + x | g)", family="nb_mpa", classes=2)
    idata = prior_as_posterior(model, 3)
    idata.to_netcdf(folder / "posterior.nc")
    expected["posterior.nc"] = pa.score(idata, rows).tolist()
    (folder / "expected.json").write_text(json.dumps(expected))
