"""Ordinary calls that could take far longer than their size explains."""

from functools import partial

import matplotlib.pyplot as plt

import pymc_polyaeppli as pa
from tests.benchmarks.measure import best_times, report
from tests.sizes import curves_by_level, in_groups, large_counts


def run():
    plt.switch_backend("agg")
    formula = "a + b ~ g + s(x, by=g)"
    fits = (partial(pa.fit, curves_by_level(n), formula, progressbar=False) for n in (10, 50))
    few, many = best_times(*fits, rounds=1)
    report("s(x, by=g): 50 levels / 10", many / few, 8, detail=f"{many:.1f} s")

    fits = (partial(pa.fit, large_counts(x), "a + b ~ x", shared=False) for x in (3e3, 3e5))
    small, large = best_times(*fits)
    report(
        "no shared clusters: means of 300,000 / 3,000", large / small, 2, detail=f"{large:.2f} s"
    )

    fit_it = partial(pa.fit, in_groups(), "a + b ~ x + f + (1 | g)")
    fit = fit_it()

    def plot():
        pa.plot_effects(fit, ["x", "f"])
        plt.close()

    of_fit, of_plot, of_table = best_times(fit_it, plot, fit.relativities)
    report("beside groups: plot_effects / the fit", of_plot / of_fit, 2, detail=f"{of_plot:.2f} s")
    report("  relativities / the fit", of_table / of_fit, 2, detail=f"{of_table:.2f} s")
