"""The held-out scores and times of `examples/held_out.py`, beside those of glmmTMB and mgcv."""

import time
import warnings
from functools import partial

import numpy as np

from examples.held_out import CASES
from tests.benchmarks.measure import best_times
from tests.benchmarks.peers import has_r, peers


def _lead(ours, theirs):
    """The difference in score and its standard error, with the rows taken as independent."""
    differences = np.asarray(ours) - theirs
    return f"{differences.sum():+.1f} ± {differences.std(ddof=1) * len(differences) ** 0.5:.1f}"


def _row(case, with_peers):
    train, test = case.split()
    base = case.baseline(train).score(test).sum()
    (seconds,) = best_times(partial(case.fit, train), rounds=1)
    start, best = time.perf_counter(), case.select(train)
    times = seconds, time.perf_counter() - start
    scores = [fit.score(test) for fit in (case.fit(train), best)]
    cells = [f"{x.sum() - base:.1f} in {t:.1f} s" for x, t in zip(scores, times, strict=True)]
    if with_peers:
        results = list(peers(case, train, test))
        peer = max(results, key=lambda x: (x.converged, x.scores.sum()))
        cells += [peer.name + ", not converged" * (not peer.converged)]
        cells += [f"{peer.scores.sum() - base:.1f} in {peer.seconds:.1f} s"]
        cells += [_lead(x, peer.scores) for x in scores]
        cells += [str([(x.name, round(x.scores.sum() - base), x.converged) for x in results])]
    return [*cells, repr(best).splitlines()[0]]


def run(names=CASES):
    with_peers = has_r()
    print("| Data | `fit` | `select` | Peer | Its gain | `fit`'s lead | `select`'s lead | All |")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in names:
            print(f"| {' | '.join([name, *_row(CASES[name], with_peers)])} |", flush=True)
