"""Fits, a short NUTS run and a plot, from an install that is read-only and has no extras."""

import importlib.util
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_polyaeppli as pa


def require_a_bare_read_only_install() -> None:
    folder = Path(pa.__file__).parent
    assert "site-packages" in folder.parts
    assert (folder / "py.typed").exists()
    assert not any(importlib.util.find_spec(extra) for extra in ("nutpie", "jax"))
    try:
        (folder / "probe").touch()
    except PermissionError:
        return
    raise AssertionError(f"{folder} can be written to.")


def require_a_hierarchical_fit() -> None:
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.uniform(0, 3, 1200), "g": np.arange(1200) % 40})
    logs = rng.normal(0, 0.5, (40, 2))[frame["g"]] + np.sin(frame[["x"]].to_numpy())
    frame[["a", "b"]] = pa.stats.mpa(np.exp(logs), 0, 0.2).rvs(rng=rng)
    fit = pa.fit(frame, "a + b ~ s(x) + (1 | g)", shared=False)
    assert fit.converged
    assert np.allclose(fit.params.filter(like="sd_g"), 0.5, atol=0.2)


if __name__ == "__main__":
    require_a_bare_read_only_install()
    require_a_hierarchical_fit()
    table = pa.datasets.australian_health()
    fit = pa.fit(table)
    assert round(fit.aic, 2) == 19890.19
    with pa.build_model(table):
        idata = pm.sample(200, tune=300, chains=2, random_seed=1, progressbar=False, quiet=True)
        tables = pa.predictive_frequencies(idata, random_seed=1)
    assert abs(idata.posterior["rho"].mean() - fit.params["rho"]) < fit.std_errors["rho"]
    with tempfile.NamedTemporaryFile(suffix=".png") as file:
        pa.plot_frequencies(tables).savefig(file.name)
        assert file.read(4) == b"\x89PNG"
