"""What a script sees of long work, and of compiling."""

import logging
import subprocess
import sys

import pytest

from pymc_polyaeppli._core import progress
from tests.pages import ROOT

SEARCH = """
import pymc_polyaeppli as pa
table = pa.datasets.australian_health()
best = pa.select(table, families=["nb_mpa"], max_classes=2, max_factors=1)
print(best.search["loglik"].tolist(), best.params.tolist())
"""


@pytest.mark.parametrize("shown", [True, False])
def test_long_work_says_so_once_in_a_script_unless_silenced(shown, monkeypatch, caplog):
    for name, value in {"PATIENCE": -1, "PATIENCE_IN_A_SCRIPT": -1, "_said": set()}.items():
        monkeypatch.setattr(progress, name, value)
    with caplog.at_level(logging.WARNING), progress.progress("Fitting", shown=shown) as advance:
        advance(1)
        advance(1)
    assert caplog.messages == ["pymc_polyaeppli is still at work: fitting."] * shown


@pytest.mark.slow
def test_a_search_compiles_once_says_so_once_and_has_the_same_result(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    command = [sys.executable, "-c", SEARCH]
    fresh, cached = (
        subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
        for _ in range(2)
    )
    assert [run.stderr.count("is compiling") for run in (fresh, cached)] == [1, 0]
    assert fresh.stdout == cached.stdout
