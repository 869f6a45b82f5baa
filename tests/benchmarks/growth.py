"""How time and memory grow with ten times the rows, margins, levels or units."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd

import pymc_polyaeppli as pa
from tests.support import as_posterior, build_mpa, fit_mpa

BASE = {"rows": 2000, "margins": 2, "levels": 5, "classes": 1, "panel": False}
PAIRS = {
    "rows": ({}, {"rows": 20_000}),
    "margins": ({}, {"margins": 20}),
    "levels": ({"levels": 20}, {"levels": 200}),
    "units": ({"classes": 2, "panel": True}, {"classes": 2, "panel": True, "rows": 20_000}),
}
DRAWS = 200


def simulated(rows, margins, levels, classes, panel):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": rng.integers(levels, size=rows), "x": rng.normal(size=rows)})
    frame["id"] = np.arange(rows) // (5 if panel else 1)
    logs = rng.normal(0, 0.3, (levels, margins))[frame["g"]] + 0.2 * frame[["x"]].to_numpy()
    logs += rng.normal(0, 0.7, (classes, margins))[frame["id"] % classes]
    names = [f"y{i}" for i in range(margins)]
    frame[names] = pa.stats.mpa(np.exp(logs), 0.3, 0.3).rvs(rng=rng)
    return frame, {"formula": f"{' + '.join(names)} ~ C(g) + x", "classes": classes}


def measured(function):
    """Seconds, then the peak of Python's and NumPy's allocations in a second call."""
    start = time.perf_counter()
    function()
    seconds = time.perf_counter() - start
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 2**20


def costs(settings):
    frame, options = simulated(**settings)
    fits = []
    panel = "id" if settings["panel"] else None
    works = {"fit": lambda: fits.append(fit_mpa(frame, panel=panel, **options))}
    works["tables"] = lambda: pa.predictive_frequencies(fits[0], replications=DRAWS, random_seed=1)
    works["goodness"] = lambda: pa.goodness_of_fit(fits[0], replications=3, random_seed=1)
    if panel is None:
        model = build_mpa(frame, **options)
        names = [x.name for x in (*model.free_RVs, *model.deterministics)]
        values = model.compile_fn(
            model.replace_rvs_by_values([model[x] for x in names]),
            inputs=model.value_vars,
            mode="FAST_COMPILE",
        )
        rng, centre = np.random.default_rng(1), model.initial_point()
        points = [
            values({name: x + rng.normal(0, 0.01, x.shape) for name, x in centre.items()})
            for _ in range(DRAWS)
        ]
        draws = (np.reshape(x, (2, -1, *x[0].shape)) for x in zip(*points, strict=True))
        idata = as_posterior(model, **dict(zip(names, draws, strict=True)))
        works["loo"] = lambda: pa.loo(idata, model=model)
    return pd.DataFrame({name: measured(x) for name, x in works.items()}, ["time", "memory"]).T


def run():
    warnings.simplefilter("ignore")
    costs(BASE | {"classes": 2})  # This loads the kernels and the libraries.
    for what, (small, large) in PAIRS.items():
        before, after = costs(BASE | small), costs(BASE | large)
        table = (after / before).assign(seconds=after["time"], megabytes=after["memory"])
        print(f"Ten times the {what}\n{table.round(1).to_string()}", flush=True)
