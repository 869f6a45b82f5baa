"""The reading of a saved fit."""

from pathlib import Path
from typing import Any

import numpy as np

from pymc_polyaeppli._fit import fit
from pymc_polyaeppli._result import Fit
from pymc_polyaeppli.model._documents import read_document
from pymc_polyaeppli.report._stored import read_call, read_results


def load(path: str | Path) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or Path
        The file. One that is damaged, not a saved fit, or of a later format is a ValueError.

    Returns
    -------
    Fit
        It predicts, scores and summarises as the original did, but has no training rows.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     pa.fit(pa.datasets.australian_health()).save(f"{folder}/health.json")
    ...     round(pa.load(f"{folder}/health.json").aic, 2)
    19890.19
    """

    def build(content: dict[str, Any]) -> Fit:
        ends = content["intervals"] and np.array(content["intervals"], dtype=float)
        call = read_call(content["call"])
        return Fit(read_results(content["results"]), _saved_ends=ends, _call=call, _fit=fit)

    return read_document("fit", Path(path).expanduser().read_bytes(), repr(str(path)), build)
