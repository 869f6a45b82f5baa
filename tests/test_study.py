import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_polyaeppli as pa
from tests.support import frozen

HEALTH = pa.datasets.australian_health()


def replicated(n_jobs):
    options = {"replications": 30, "random_seed": 1, "n_jobs": n_jobs}
    study = pa.simulation_study(pa.stats.wmpa([0.6, 0.6], 0.3, 0.1), [50, 20_000], **options)
    return study, pa.fit(HEALTH).conf_int(method="bootstrap", **options)


def assert_same_as_serial(results):
    for found, expected in zip(results, replicated(1), strict=True):
        assert_frame_equal(found, expected, check_exact=True)


def test_workers_do_not_change_the_numbers():
    assert_same_as_serial(replicated(2))


def test_a_dask_cluster_runs_the_replications_and_counts_a_partitioned_frame():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            results = replicated(-1)
        loaded = client.run(lambda: "pymc_polyaeppli._study" in __import__("sys").modules)
        counts = (
            dd.from_pandas(HEALTH.to_rows(), npartitions=5)
            .groupby(list(HEALTH.names))
            .size()
            .compute()
        )
    assert any(loaded.values())
    assert_same_as_serial(results)
    assert pa.FrequencyTable.from_rows(counts.index.to_frame(), frequencies=counts) == HEALTH


def test_failures_lower_the_success_rate_and_large_samples_are_accurate():
    study = replicated(1)[0]
    assert (study.loc["mle", "success_rate"] == 1).all()
    assert study.loc[("moments", 50, "rho"), "success_rate"] < 1
    large = study.xs(20_000, level="size")
    assert_allclose(large["mean"], large["true"], atol=0.01)
    assert large["coverage"].min() > 0.75


def test_a_family_without_moments_is_studied_by_likelihood_alone():
    study = pa.simulation_study(
        frozen("gamma_mpa", [1, 2], 0.5, (0.1, 0.3)), [2000], 10, random_seed=1
    )
    assert study.index.unique("method").tolist() == ["mle"]
    assert study.index.unique("parameter")[-3:].tolist() == ["rho[y0]", "rho[y1]", "alpha"]
    assert_allclose(study["true"], [1, 2, 0.5, 0.1, 0.3, 1.5])
    assert_allclose(study["mean"], study["true"], rtol=0.1, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "variances"),
    [("mpa", [1.530, 1.530, 0.875, 0.275]), ("wmpa", [1.726, 1.726, 1.016, 0.361])],
)
def test_the_papers_study(family, variances):
    mle = pa.simulation_study(frozen(family, [0.6, 0.6], 0.3, 0.1), random_seed=2024).loc["mle"]
    assert (mle["success_rate"] == 1).all()
    assert_allclose(mle.loc[500, "mse"], np.array(variances) / 500, rtol=0.2)
    assert mle.loc[500, "coverage"].between(0.93, 0.97).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((HEALTH,), "one distribution"),
        ((frozen("mpa"), [0]), "at least 2"),
        ((frozen("mpa"), [9], 1.5), "replications"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pa.simulation_study(*arguments)
