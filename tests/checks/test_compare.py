import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaln
from statsmodels.tools.numdiff import approx_fprime

import pymc_polyaeppli as pa
from pymc_polyaeppli._core.limits import MISSING
from pymc_polyaeppli.optimize import _newton
from pymc_polyaeppli.validation._rivals import RIVALS, Rival
from tests import real_data, references
from tests.support import frozen, grid

HEALTH, MOTOR = pa.datasets.australian_health(), pa.datasets.spanish_motor()
# Parameters, then AIC on health and on motor, which `tests/references.py` regenerates.
REFERENCE = {
    "mip": (2, 23176.13, 106546.09),
    "minb": (4, 20392.61, 97907.34),
    "mih": (6, 20325.37, 97908.03),
    "mp": (3, 22542.71, 104573.86),
    "mnb": (3, 19940.34, 96635.06),
    "mzip_i": (3, 20565.82, 97267.03),
    "mzinb_i": (5, 19919.92, 96212.03),
    "mzih_i": (7, 19798.42, 96189.91),
    "mzip_ii": (4, 20529.92, 97269.03),
    "mzinb_ii": (4, 19921.15, 96628.88),
    "mzoip": (6, 20173.56, 96795.75),
    "mpa": (4, 19890.19, 96182.76),
    "wmpa": (4, 19879.37, 96187.67),
    "mpa_rho_margins": (5, 19822.31, 96164.66),
    "gamma_mpa": (5, 19815.31, 96089.93),
    "gamma_mpa_rho_margins": (6, 19811.68, 96089.18),
}


@pytest.mark.parametrize(("table", "column"), [(HEALTH, 1), (MOTOR, 2)], ids=["health", "motor"])
def test_every_model_gives_its_reference_aic(table, column):
    ranking = pa.compare(table)
    assert ranking["converged"].all()
    assert ranking["aic"].is_monotonic_increasing
    found = ranking.loc[list(REFERENCE)]
    assert found["n_params"].tolist() == [row[0] for row in REFERENCE.values()]
    assert_allclose(found["aic"], [row[column] for row in REFERENCE.values()], atol=0.02, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_aics_follow_from_the_definitions(name):
    found = [references.aic(data, name) for data in ("health", "motor")]
    assert_allclose(found, REFERENCE[name][1:], atol=0.006, rtol=0)


@pytest.mark.parametrize(
    ("rows", "aics"),
    [
        (
            real_data.doctor_aus()[["doctorco", "prescrib", "nonpresc", "nondocco"]],
            [33124.54, 35216.74, 33713.54, 33217.64, 33443.88, 32974.52],
        ),
        (
            real_data.nmes()[real_data.NMES_COUNTS],
            [63510.26, 85619.20, 66750.51, 64952.08, 65534.76, 63771.11],
        ),
    ],
    ids=["DoctorAUS", "NMES1988"],
)
def test_many_margins_give_their_reference_aics(rows, aics):
    names = ["minb", "mnb", "mpa", "mpa_rho_margins", "gamma_mpa", "gamma_mpa_rho_margins"]
    assert_allclose(pa.compare(rows, names).loc[names, "aic"], aics, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", RIVALS)
def test_each_rival_is_a_law_with_its_score_and_sums_out_a_missing_margin(name):
    cells = np.vstack([grid(45, 45).reshape(-1, 2), [[0, MISSING], [1, MISSING], [3, MISSING]]])
    rival = Rival(name, cells, np.ones(len(cells)))
    theta = np.linspace(0.2, 0.6, len(rival.lower))
    logp, score = rival.rows(theta)
    joint = np.exp(logp[:-3]).reshape(45, 45)
    assert joint.sum() == pytest.approx(1, abs=1e-12)
    assert_allclose(np.exp(logp[-3:]), joint.sum(axis=1)[[0, 1, 3]], rtol=1e-10)
    assert_allclose(
        score, approx_fprime(theta, lambda x: rival.rows(x)[0], centered=True), rtol=1e-6, atol=1e-7
    )


def test_gamma_mpa_without_clusters_is_mnb_and_the_negative_multinomial():
    cells, means = grid(70, 70).reshape(-1, 2), np.array([3.0, 5.0])
    total = cells.sum(axis=1)
    split = gammaln(total + 1) + (cells * np.log(means / 8) - gammaln(cells + 1)).sum(axis=1)
    expected = stats.nbinom.logpmf(total, 2.5, 2.5 / 10.5) + split
    assert_allclose(frozen("gamma_mpa", means, 0, 0, 2.5).logpmf(cells), expected, rtol=1e-11)
    fixed = {"lam": means, "rho": 0, "alpha": 2.5}
    fit = pa.fit(cells, family="gamma_mpa", shared=False, fixed=fixed)
    assert (fit.n_params, fit.loglik) == (0, pytest.approx(expected.sum(), rel=1e-11))


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 0]] * 5,
        [[0, 3], [0, 1], [0, 9]],
        [[2, 2], [2, 3], [3, 2]],
        [[0], [4], [1]],
        [[1, np.nan, 0], [5, 2, 7]],
    ],
    ids=str,
)
def test_awkward_data_leave_no_model_out(rows):
    ranking = pa.compare(rows)
    assert len(ranking) == {1: 15, 2: 19, 3: 18}[len(rows[0])]
    assert ranking["converged"].all()
    assert (
        ranking.loc["mip", "loglik"]
        <= ranking["loglik"]
        .drop(["wmpa", "wmpa_rho_margins", "mih", "mzih_i"], errors="ignore")
        .min()
        + 1e-8
    )


def test_a_model_that_fails_is_marked_and_kept(monkeypatch):
    monkeypatch.setattr(_newton, "MAX_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        ranking = pa.compare(HEALTH, ["mip", "mzinb_i", "wmpa"])
    assert ranking["converged"].to_dict() == {"mip": True, "mzinb_i": False, "wmpa": False}
    with pytest.warns(UserWarning, match="did not converge"):
        assert not pa.fit(HEALTH).converged


def test_an_unknown_or_undefined_model_is_refused():
    with pytest.raises(ValueError, match="With 3 margins, families must be among"):
        pa.compare([[1, 2, 3]], ["mzoip"])
