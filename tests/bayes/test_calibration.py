"""Simulation-based calibration (Talts and others, 2018): true values rank uniformly among draws."""

import numpy as np
import nutpie
import pymc as pm
import pytest
from scipy import stats

from tests.support import FALSE_ALARM, every_family, extras, frozen, pymc_class

pytestmark = pytest.mark.slow


@every_family
def test_nuts_is_calibrated(family):
    with pm.Model() as model:
        lam, shared, rho = (
            pm.Gamma("lam", 4, 4, shape=2),
            pm.Gamma("shared", 3, 6),
            pm.Beta("rho", 3, 7),
        )
        alpha = {name: pm.Gamma(name, 6, 2) for name in extras(family)}
        counts = pm.Data("counts", np.zeros((60, 2), dtype="int32"))
        pymc_class(family)("y", lam, shared, rho, **alpha, observed=counts)
    compiled, rng, ranks = nutpie.compile_pymc_model(model), np.random.default_rng(1), []
    for seed in range(300):
        truth = {
            "lam": rng.gamma(4, 1 / 4, 2),
            "shared": rng.gamma(3, 1 / 6),
            "rho": rng.beta(3, 7),
        }
        truth |= {name: rng.gamma(6, 1 / 2) for name in alpha}
        rows = frozen(family, *truth.values()).rvs(60, rng=rng).astype("int32")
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
