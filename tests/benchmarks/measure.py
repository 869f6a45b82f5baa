"""Timing, memory and reporting for the benchmarks."""

import json
import os
import subprocess
import sys
import time


def best_times(*functions, seconds=1.5, rounds=3):
    """The best time of each function. They take turns, so a slow spell hits them all."""
    for function in functions:
        function()
    best, stop = [float("inf")] * len(functions), time.perf_counter() + seconds
    while rounds > 0 or time.perf_counter() < stop:
        rounds -= 1
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
    return best


def _status_mb(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def peak_megabytes():
    return _status_mb("VmHWM")


def time_and_memory(function):
    """The seconds that a call takes, and the megabytes that it adds at its peak. Linux only."""
    with open("/proc/self/clear_refs", "w") as file:
        file.write("5")
    before, start = _status_mb("VmRSS"), time.perf_counter()
    function()
    return time.perf_counter() - start, peak_megabytes() - before


def in_new_process(function, *arguments, **environment):
    """Call a benchmark's function in a fresh interpreter, and return what it returns."""
    code = (
        f"import json, {function.__module__} as module;"
        f"print(json.dumps(module.{function.__name__}(*{arguments!r})))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONWARNINGS": "ignore:The fit is on the boundary"} | environment,
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(run.stdout.splitlines()[-1])


def report(label, value, at_most=None, at_least=None, detail=""):
    target = ""
    if at_most is not None:
        target = f"at most {at_most:g}" + ("" if value <= at_most else "  MISSED")
    if at_least is not None:
        target = f"at least {at_least:g}" + ("" if value >= at_least else "  MISSED")
    print(f"{label:<58} {value:8.2f}  {target:<22} {detail}", flush=True)
