"""Pooled margins against the reduced-rank model of R's glmmTMB, and how the fit grows."""

import time
from functools import partial

import pymc_polyaeppli as pa
from examples.held_out import Case
from tests.benchmarks.measure import best_times, in_new_process, peak_megabytes, report
from tests.benchmarks.peers import has_r, peers
from tests.benchmarks.ratios import cpu_time
from tests.fitting.test_margins import POOLED, species
from tests.support import fit_mpa

fit = partial(fit_mpa, factors=2, progressbar=False, **POOLED)


def cost(n, k):
    fit(*species(50, 5))
    frame, formula = species(n, k)
    start = time.perf_counter()
    assert fit(frame, formula).converged
    return time.perf_counter() - start, peak_megabytes()


def run_search():
    frame, formula = species(50, 20)
    pa.select(*species(30, 4), progressbar=False)
    seconds = cpu_time(pa.select, frame, formula, pool=True, progressbar=False)
    report("seconds for a pooled search of 20 margins and 50 rows", seconds, 30)


def run():
    run_search()
    frame, formula = species(100, 50)
    (ours,) = best_times(partial(fit, frame, formula))
    report("seconds for 100 rows of 50 pooled margins, two factors", ours)
    if has_r():
        case = Case(lambda: frame, formula, peers_factors=2)
        theirs = next(peers(case, frame, frame[:2])).seconds
        report("  over glmmTMB's rr(d = 2)", ours / theirs, 0.2, detail=f"{theirs:.0f} s")
    (small, _), (large, megabytes) = (in_new_process(cost, 1000, k) for k in (20, 200))
    report("megabytes for 1,000 rows of 200 margins", megabytes, 2000, detail=f"{large:.0f} s")
    report("  time over that of 20 margins", large / small, 30)
