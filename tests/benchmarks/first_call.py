"""The wall time of a new process, from its start to its first result, beside release 0.4's."""

import os
import subprocess
import sys
import tempfile
import time

from tests.benchmarks.measure import report
from tests.benchmarks.ratios import released_source
from tests.pages import ROOT
from tests.real_data import arrests

CODE = """
import pandas as pd
import pymc_polyaeppli as pa
pa.{}(pd.read_pickle("rows.pkl"), "nfarr86 + nparr86 ~ qemp86", progressbar=False, {})
"""


def seconds(source, folder, cache, function, options=""):
    settings = {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": f"{folder}/{cache}"}
    start = time.perf_counter()
    command = [sys.executable, "-c", CODE.format(function, options)]
    subprocess.run(command, cwd=folder, env=os.environ | settings, check=True)
    return time.perf_counter() - start


def run():
    with released_source() as released, tempfile.TemporaryDirectory() as folder:
        arrests().to_pickle(f"{folder}/rows.pkl")

        def compare(label, most, *arguments, earlier="", repeats=1):
            times = [
                (seconds(ROOT, folder, *arguments), seconds(released, folder, *arguments, earlier))
                for _ in range(repeats)
            ]
            now, before = map(min, zip(*times, strict=True))
            report(f"{label} / in 0.4", now / before, most, detail=f"{now:.1f} s for {before:.1f}")

        nb = "family='nb_mpa'"
        compare("select, from an empty cache", 0.4, "of select", "select")
        compare("a default fit, from an empty cache", 0.75, "of fit", "fit", earlier=nb)
        compare("the same with a full cache", 0.75, "of fit", "fit", earlier=nb, repeats=5)
