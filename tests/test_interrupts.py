"""Ctrl-C stops long work."""

import signal
import subprocess
import sys
import time

import pytest

SETUP = """
import numpy as np, pymc_polyaeppli as pa
rows = pa.stats.gamma_mpa([900, 700], 200, 0.3, alpha=4).rvs(20_000, rng=1)
pa.stats.gamma_mpa([1, 1], 1, 0.3, alpha=4).logpmf([1, 1])
d = pa.stats.mpa(np.random.default_rng(1).uniform(8000, 9000, (300, 2)), 3000, 0.3)
pa.stats.mpa([1, 1], 1, 0.3).total().ppf(0.99)
print(flush=True)
while True:
    """


@pytest.mark.slow
@pytest.mark.parametrize("work", ["pa.fit(rows, family='gamma_mpa')", "d.total().ppf(0.99)"])
def test_an_interrupt_arrives_as_itself(work):
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SETUP + work
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        try:
            process.stdout.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=10)[1]  # The work itself would take minutes.
        finally:
            process.kill()
    assert errors.splitlines()[-1] == "KeyboardInterrupt"
