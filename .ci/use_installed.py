"""A fit, a short NUTS run and a plot, from an install that is read-only and has no extras."""

import importlib.util
import tempfile
from pathlib import Path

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


if __name__ == "__main__":
    require_a_bare_read_only_install()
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
