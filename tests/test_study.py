import functools

import dask.dataframe as dd
import joblib
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_polyaeppli as pa
from tests.support import frozen

HEALTH = pa.datasets.australian_health()


@functools.cache
def serial():
    return replicated(1)


def replicated(n_jobs):
    options = {"replications": 30, "random_seed": 1, "n_jobs": n_jobs}
    study = pa.simulation_study(pa.stats.wmpa([0.6, 0.6], 0.3, 0.1), [50, 20_000], **options)
    search = pa.select(HEALTH, max_classes=2, max_factors=0, n_jobs=n_jobs).search
    return study, pa.fit(HEALTH).conf_int(method="bootstrap", **options), search


def assert_same_as_serial(results):
    for found, expected in zip(results, serial(), strict=True):
        assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.slow
def test_workers_do_not_change_the_numbers():
    assert_same_as_serial(replicated(2))


@pytest.mark.slow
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
        loaded = client.run(
            lambda: "pymc_polyaeppli.validation._study" in __import__("sys").modules
        )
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
    study = serial()[0]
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


@pytest.mark.parametrize("backend", ["threading", "multiprocessing"])
@pytest.mark.slow
def test_every_joblib_backend_gives_the_same_numbers_and_leaves_blas_alone(backend):
    d = pa.stats.mpa([0.6, 0.6], 0.3, 0.1)
    expected = pa.simulation_study(d, [60], 60, random_seed=1)
    with threadpool_limits(2), joblib.parallel_config(backend):
        before = threadpool_info()
        assert pa.simulation_study(d, [60], 60, random_seed=1, n_jobs=2).equals(expected)
        assert pa.select(d.rvs(200, rng=1), max_classes=1, max_factors=0, n_jobs=2).converged
        assert threadpool_info() == before
