"""A fit's results as the plain data of its file. Each stored field is named here, on both sides.

Estimates are stored by label. `working` and its covariance are on these scales: the logs of weights
and multipliers, 1 / alpha, 1 / sqrt(alpha) for a panel's multiplier, and the rest as they are.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.chains import Recursion
from pymc_polyaeppli.data.formula._stored import Stored
from pymc_polyaeppli.integration._blocks import Root
from pymc_polyaeppli.integration._effects import Effects
from pymc_polyaeppli.integration._parts import parts_of
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._stored import read_specification, write_specification
from pymc_polyaeppli.prediction._choice import of_estimate
from pymc_polyaeppli.report._earlier_pooling import WithRateErrors
from pymc_polyaeppli.report._point import ChiSquare, PointFit
from pymc_polyaeppli.report.intervals._few_levels import FewLevels


def _write_effects(effects: Effects) -> Stored:
    """The effects come term by term, those of the term with the most levels first."""
    root = {"own": effects.root.own, "link": effects.root.link, "rest": effects.root.rest}
    if (recursion := effects.root.recursion) is not None:
        root |= {"gains": recursion.gains, "scale": effects.root.scale}
    return {
        "mean": effects.mean,
        "slopes": effects.jacobian,
        "root": root,
        "of_smoothness": effects.of_smoothness,
        "rule": effects.rule,
    }


def _read_effects(stored: Stored, layout: Layout) -> Effects:
    own, link, rest = (np.array(stored["root"][name], float) for name in ("own", "link", "rest"))
    root = Root(own, link, rest.reshape(len(rest), len(rest)))
    if "gains" in stored["root"]:
        gains, scale = (np.array(stored["root"][name], float) for name in ("gains", "scale"))
        root = root._replace(recursion=Recursion(gains), scale=scale)
    mean, slopes = (np.array(stored[name], float) for name in ("mean", "slopes"))
    of_smoothness = np.reshape(stored["of_smoothness"], (len(mean), -1))
    return Effects(parts_of(layout), mean, root, slopes, of_smoothness, stored["rule"])


def _write_symmetric(matrix: Floats) -> Floats:
    return matrix[np.tril_indices(len(matrix))]


def _read_symmetric(stored: list[float], n: int) -> Floats:
    matrix = np.zeros((n, n))
    matrix[np.tril_indices(n)] = matrix.T[np.tril_indices(n)] = stored
    return matrix


def _write_few_levels(term: FewLevels) -> Stored:
    return {
        "term": term.name,
        "cov": term.cov,
        "noise": term.noise,
        "of_precision": term.of_precision,
        "dfs": term.dfs,
        "directions": term.directions,
    }


def _read_few_levels(stored: Stored) -> FewLevels:
    names = "cov", "noise", "of_precision", "dfs", "directions"
    return FewLevels(stored["term"], *(np.array(stored[name], float) for name in names))


def _as_plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_plain(x) for key, x in value.items()}
    return np.asarray(value).tolist()


def write_call(call: dict[str, Any] | None) -> Stored | None:
    """PyMC's priors are no plain data, and an array of weights is part of the training rows."""
    if call is None:
        return None
    omitted = [
        x for x in ("priors", "frequencies", "weights") if not isinstance(call.get(x, ""), str)
    ]
    return {"given": _as_plain({x: call[x] for x in call if x not in omitted}), "omitted": omitted}


def read_call(stored: Stored | None) -> dict[str, Any] | None:
    return None if stored is None else stored["given"] | dict.fromkeys(stored["omitted"], ...)


def write_results(fitted: PointFit) -> Stored:
    effects = fitted.conditional.effects
    return {
        "spec": write_specification(fitted.spec),
        "labels": fitted.layout.labels,
        "values": fitted.values,
        "working": fitted.working,
        "working_cov": _write_symmetric(fitted.working_cov),
        "runaway": fitted.separation,
        "on_boundary": fitted.on_boundary,
        "loglik": fitted.loglik,
        "n": fitted.n,
        "n_units": fitted.n_units,
        "n_params": fitted.n_params,
        "converged": fitted.converged,
        "method": fitted.method,
        "errors": fitted.errors,
        "weighted": fitted.weighted,
        "digest": fitted.digest,
        "counted_by": fitted.counted_by,
        "notes": fitted.notes,
        "df": fitted.df,
        "unmeasured": fitted.unmeasured,
        "fingerprint": fitted.fingerprint,
        "effects": None if effects is None else _write_effects(effects),
        "spreads": fitted.sds_across_margins,
        "dispersions": fitted.dispersions,
        "ranges": fitted.ranges,
        "adds_rate_errors": isinstance(fitted, WithRateErrors),
        "empty_limits": fitted.saved_limits,
        "model_cov": None if fitted.model_cov is None else _write_symmetric(fitted.model_cov),
        "few_levels": [_write_few_levels(term) for term in fitted.few_levels],
        "tests": {name: [test.statistic, test.df] for name, test in fitted.tests.items()},
    }


def read_results(stored: Stored) -> PointFit:
    spec, n = read_specification(stored["spec"]), len(stored["labels"])
    if (layout := Layout(spec)).labels != stored["labels"]:
        raise ValueError("its estimates are not those of its model.")
    model_cov = stored["model_cov"]
    working = np.array(stored["working"], float).reshape(n)
    effects = _read_effects(stored["effects"], layout) if spec.random_terms else None
    kind = WithRateErrors if stored["adds_rate_errors"] else PointFit
    return kind(
        conditional=of_estimate(spec, layout, working, effects),
        layout=layout,
        values=np.array(stored["values"], float).reshape(n),
        working=working,
        working_cov=_read_symmetric(stored["working_cov"], n),
        separation=np.reshape(stored["runaway"], (n, -1)),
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
        notes=tuple(stored["notes"]),
        df=stored["df"],
        unmeasured=np.reshape(stored["unmeasured"], (n, -1)),
        fingerprint=stored["fingerprint"],
        sds_across_margins=stored["spreads"],
        dispersions=stored["dispersions"],
        ranges=stored["ranges"],
        saved_limits=stored["empty_limits"],
        model_cov=None if model_cov is None else _read_symmetric(model_cov, n),
        few_levels=tuple(map(_read_few_levels, stored["few_levels"])),
        tests={name: ChiSquare(*test) for name, test in stored["tests"].items()},
    )
