"""The search among models, and NUTS on mixtures."""

import pymc_polyaeppli as pa
from tests.benchmarks.measure import best_times, report
from tests.real_data import REGRESSIONS
from tests.support import build_mpa


def run_select():
    (seconds,) = best_times(lambda: pa.select(pa.datasets.australian_health()))
    report("seconds for select on the health table", seconds, 10)


def run_sampling():
    import arviz as az  # Here, so that these do not count towards the memory of select.
    import pymc as pm

    data, formula, _ = REGRESSIONS["DoctorAUS (2)"]
    for options in ({"classes": 2}, {"factors": 1}):
        model = build_mpa(data(), formula, **options)
        idata = pm.sample(chains=4, cores=2, model=model, random_seed=1, progressbar=False)
        table = az.summary(idata, kind="diagnostics", round_to="none")
        report(f"seconds for NUTS with {options}", idata.posterior.attrs["sampling_time"])
        report("  divergences", int(idata.sample_stats["diverging"].sum()), 0)
        report("  largest R-hat", table["r_hat"].max(), 1.02, detail=f"{table['r_hat'].max():.4f}")
