"""Log-probability and gradient of a regression, against independent negative binomial margins."""

import tempfile
import time

import numpy as np
import pymc as pm

import pymc_polyaeppli as pa
from tests import real_data
from tests.benchmarks.measure import best_times, in_new_process, report, time_and_memory

OURS = {"MPA": pa.MPA, "WMPA": pa.WMPA, "GammaMPA": pa.GammaMPA, "NegBinMPA": pa.NegBinMPA}


def simulated(rows, mean):
    return pa.stats.mpa([0.56 * mean] * 3, 0.14 * mean, 0.3).rvs(rows, rng=1)


def doctor_aus():
    return real_data.doctor_aus()[["doctorco", "prescrib"]].to_numpy()


def with_mixing(dist, k, counts, classes=0, factors=0):
    """Observe a mixture of a distribution, with loadings and multipliers of a realistic size."""
    if factors:
        start = np.array([np.linspace(1.0, 0.6, k), 0.5 * (-1) ** np.arange(k)])[:factors]
        loadings = pm.Normal("loadings", start, shape=start.shape)
        return pa.LatentFactors("y", dist, loadings, observed=counts)
    multipliers = pm.LogNormal(
        "multipliers", np.linspace(-1, 0.5, classes)[:, None], shape=(classes, k)
    )
    weights = pm.Dirichlet("weights", np.ones(classes))
    return pa.LatentClasses("y", dist, weights, multipliers, observed=counts)


def gradient_function(name, counts, shared=True, **mixing):
    """Six coefficients for each margin, evaluated where the model's means match the data's."""
    rng = np.random.default_rng(0)
    n, k = counts.shape
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 5))])
    mean = counts.mean(axis=0)
    with pm.Model() as model:
        rate = pm.math.exp(x @ pm.Normal("beta", shape=(6, k)))
        if name == "Poisson":
            pm.Poisson("y", rate, observed=counts)
        elif name == "NegativeBinomial":
            pm.NegativeBinomial("y", mu=rate, alpha=pm.HalfNormal("a", shape=k), observed=counts)
        elif name == "the default":
            rho, alpha = pm.Beta("rho", 3, 7, shape=k), pm.HalfNormal("a", 3, shape=k)
            shapes = {"rho_margins": rho, "alpha_margins": alpha}
            pa.NegBinMPA("y", mu=rate, share=pm.Beta("share", 1, 4), **shapes, observed=counts)
        else:
            extra = {"alpha": pm.HalfNormal("alpha", 3)} if name == "GammaMPA" else {}
            extra |= (
                {"alpha_margins": pm.HalfNormal("a", 3, shape=k)} if name == "NegBinMPA" else {}
            )
            lam_shared = pm.HalfNormal("shared", 0.14 * mean.min()) if shared else 0.0
            arguments = rate, lam_shared, pm.Beta("rho", 3, 7)
            if mixing:
                with_mixing(OURS[name].dist(*arguments, **extra), k, counts, **mixing)
            else:
                OURS[name]("y", *arguments, observed=counts, **extra)
    point = model.initial_point()
    point["beta"] = np.vstack(
        [np.log(mean * (0.56 if name in OURS else 1)), rng.normal(0, 0.05, (5, k))]
    )
    function = model.logp_dlogp_function(ravel_inputs=True, initial_point=point)
    function.set_extra_values({})
    vector = np.concatenate([point[v.name].ravel() for v in model.value_vars])
    return lambda: function(vector)


def first_gradient_seconds(name, options):
    counts, start = doctor_aus(), time.perf_counter()
    gradient_function(name, counts, **options)()
    return time.perf_counter() - start


def warm_gradient_megabytes(rows, mean):
    function = gradient_function("MPA", simulated(rows, mean))
    function()
    return time_and_memory(function)[1]


def run():
    works = {
        "DoctorAUS, 5,190 x 2": (doctor_aus(), (0.35, 0.5, 1.5, 0.8, 0.5)),
        "NMES1988, 4,406 x 6": (
            real_data.nmes()[real_data.NMES_COUNTS].to_numpy(),
            (0.35, 0.5, 4, 0.8, 0.5),
        ),
        "simulated 2,000 x 3, mean 50": (simulated(2000, 50), (2, 2.5, 20, None, None)),
    }
    for work, (counts, targets) in works.items():
        names = ["NegativeBinomial", "Poisson", *OURS, "the default"]
        baseline, *times = best_times(*(gradient_function(name, counts) for name in names))
        for name, seconds, target in zip(names[1:], times, (None, *targets), strict=True):
            report(
                f"{work}: {name} / NB", seconds / baseline, target, detail=f"{1e3 * seconds:.2f} ms"
            )


def run_mixtures():
    works = {
        "DoctorAUS x 4": real_data.doctor_aus()[["doctorco", "prescrib", "nonpresc", "nondocco"]],
        "NMES1988": real_data.nmes()[real_data.NMES_COUNTS],
    }
    for work, frame in works.items():
        baseline = gradient_function("NegativeBinomial", counts := frame.to_numpy())
        for name, shared in (("MPA", False), ("NegBinMPA", False), ("MPA", True)):
            for mixing, target in (
                ({"factors": 1}, 3),
                ({"factors": 2}, 25),
                ({"classes": 3}, 0.9),
            ):
                theirs, ours = best_times(
                    baseline, gradient_function(name, counts, shared, **mixing)
                )
                label = f"{work}: {name}{', shared' * shared}, {mixing} / NB"
                report(label, ours / theirs, target if (name, shared) == ("MPA", False) else None)
    counts = simulated(2000, 50)
    names = "NegativeBinomial", "GammaMPA"
    theirs, ours = best_times(*(gradient_function(name, counts, shared=False) for name in names))
    report("mean 50: GammaMPA, no shared clusters / NB", ours / theirs, 15)


def run_scaling():
    for name in OURS:
        sizes = [(200, 500), (2000, 500), (200, 5000)]  # The series needs scales at all three.
        base, rows, counts = best_times(*(gradient_function(name, simulated(*s)) for s in sizes))
        report(f"{name}: time of 10 x the rows", rows / base, 12)
        report(f"{name}: time of 10 x the counts", counts / base, 30 if name == "GammaMPA" else 12)
    # Large enough to stand out from the interpreter's own memory, which the setting makes exact.
    small, large, huge_counts = (
        in_new_process(warm_gradient_megabytes, *size, MALLOC_MMAP_THRESHOLD_="65536")
        for size in [(50_000, 2), (500_000, 2), (4, 5e5)]
    )
    report("MPA: memory of 10 x the rows", large / small, 12, detail=f"{large:.0f} MB")
    report("MPA: megabytes for counts of 500,000", huge_counts, 1)


def run_cold():
    models = {name: (name, {}) for name in ("NegativeBinomial", *OURS)}
    for mixing in ({"factors": 1}, {"classes": 3}):
        models[f"MPA, {mixing}"] = "MPA", {"shared": False} | mixing
    seconds = dict.fromkeys(models, np.inf)
    for name in [*models] * 2:
        with tempfile.TemporaryDirectory() as cache:
            caches = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
            taken = in_new_process(first_gradient_seconds, *models[name], **caches)
        seconds[name] = min(seconds[name], taken)
    for name, target in zip([*models][1:], (1.5, 1.5, None, None, 2, 2), strict=True):
        ratio = seconds[name] / seconds["NegativeBinomial"]
        report(f"first gradient, cold: {name} / NB", ratio, target, detail=f"{seconds[name]:.1f} s")
