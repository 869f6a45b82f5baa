"""A fit's results as the plain data of its file. Each stored field is named here, on both sides.

Estimates are stored by label. `working` and its covariance are on these scales: the logs of weights
and multipliers, 1 / alpha, 1 / sqrt(alpha) for a panel's multiplier, and the rest as they are.
"""

import numpy as np

from pymc_polyaeppli.fitting._results import Results
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._stored import Stored, read_specification, write_specification


def write_results(results: Results) -> Stored:
    return {
        "spec": write_specification(results.spec),
        "labels": results.layout.labels,
        "values": results.values,
        "working": results.working,
        "working_cov": results.working_cov[np.tril_indices(len(results.values))],
        "runaway": results.runaway,
        "on_boundary": results.on_boundary,
        "loglik": results.loglik,
        "n": results.n,
        "n_units": results.n_units,
        "n_params": results.n_params,
        "converged": results.converged,
        "method": results.method,
        "errors": results.errors,
        "weighted": results.weighted,
        "digest": results.digest,
        "counted_by": results.counted_by,
        "notes": results.notes,
        "df": results.df,
        "unmeasured": results.unmeasured,
        "fingerprint": results.fingerprint,
    }


def read_results(stored: Stored) -> Results:
    spec, n = read_specification(stored["spec"]), len(stored["labels"])
    if Layout(spec).labels != stored["labels"]:
        raise ValueError("its estimates are not those of its model.")
    cov = np.zeros((n, n))
    cov[np.tril_indices(n)] = cov.T[np.tril_indices(n)] = stored["working_cov"]
    return Results(
        spec=spec,
        values=np.array(stored["values"], float).reshape(n),
        working=np.array(stored["working"], float).reshape(n),
        working_cov=cov,
        runaway=np.reshape(stored["runaway"], (n, -1)),
        on_boundary=np.array(stored["on_boundary"], bool).reshape(n),
        loglik=stored["loglik"],
        n=stored["n"],
        n_units=stored["n_units"],
        n_params=stored["n_params"],
        converged=stored["converged"],
        method=stored["method"],
        errors=stored["errors"],
        weighted=stored["weighted"],
        digest=stored["digest"],
        counted_by=stored["counted_by"],
        # Format 2 added the fields below.
        notes=tuple(stored.get("notes", ())),
        df=stored.get("df", np.inf),
        unmeasured=np.reshape(stored.get("unmeasured", [[]] * n), (n, -1)),
        fingerprint=stored.get("fingerprint", {}),
    )
