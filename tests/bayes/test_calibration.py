"""Simulation-based calibration (Talts and others, 2018): true values rank uniformly among draws."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats

import pymc_polyaeppli as pa
from tests.support import FALSE_ALARM, every_family, extras, pymc_class, replications

pytestmark = pytest.mark.slow


@every_family
def test_nuts_is_calibrated(family):
    sizes = {name: np.shape(value) for name, value in extras(family).items()}
    with pm.Model() as model:
        lam, shared, rho = (
            pm.Gamma("lam", 4, 4, shape=2),
            pm.Gamma("lam_shared", 3, 6),
            pm.Beta("rho", 3, 7),
        )
        alpha = {name: pm.Gamma(name, 6, 2, shape=size) for name, size in sizes.items()}
        counts = pm.Data("counts", np.zeros((60, 2), dtype="int32"))
        pymc_class(family)("y", lam, shared, rho, **alpha, observed=counts)
    compiled, rng, ranks = nutpie.compile_pymc_model(model), np.random.default_rng(1), []
    for seed in range(replications(300)):
        truth = {
            "lam": rng.gamma(4, 1 / 4, 2),
            "lam_shared": rng.gamma(3, 1 / 6),
            "rho": rng.beta(3, 7),
        }
        truth |= {name: rng.gamma(6, 1 / 2, size) for name, size in sizes.items()}
        source = getattr(pa.stats, family)(**truth)
        rows = source.rvs(60, rng=rng).astype("int32")
        trace = nutpie.sample(
            compiled.with_data(counts=rows),
            draws=495,
            tune=300,
            chains=1,
            seed=seed,
            progress_bar=False,
        )
        thinned = trace.posterior.isel(chain=0, draw=slice(None, None, 5))
        ranks.append(
            np.hstack([(thinned[name] < value).sum("draw") for name, value in truth.items()])
        )
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column // 10, minlength=10)).pvalue > FALSE_ALARM
