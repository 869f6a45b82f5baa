"""The held-out scores and times of `examples/held_out.py`, beside those of glmmTMB and mgcv."""

import time
import warnings
from functools import partial

from examples.held_out import CASES
from tests.benchmarks.measure import best_times
from tests.benchmarks.peers import has_r, peer


def run(names=CASES):
    with_peers = has_r()
    print("| Data | `fit`: gain | time | `select`: gain | time | The peer | gain | time |")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for name in names:
            train, test = (case := CASES[name]).split()
            base = case.baseline(train).score(test).sum()
            (seconds,) = best_times(partial(case.fit, train))
            cells = [name, f"{case.fit(train).score(test).sum() - base:.1f}", f"{seconds:.2g} s"]
            start, best = time.perf_counter(), case.select(train)
            seconds = time.perf_counter() - start
            cells += [f"{best.score(test).sum() - base:.1f}", f"{seconds:.0f} s"]
            if with_peers:
                package, seconds, converged, score = peer(case, train, test)
                cells += [package + ", not converged" * (not converged), f"{score - base:.1f}"]
                cells += [f"{seconds:.1f} s"]
            print(f"| {' | '.join(cells)} |", repr(best).splitlines()[0], flush=True)
