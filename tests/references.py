"""`python -m tests.references` prints the stored maxima of the paper's two tables.

Each likelihood follows its definition in SciPy's laws, and SciPy maximises it. The package gives
only the data.
"""

import numpy as np
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import pymc_polyaeppli as pa

TABLES = {"health": pa.datasets.australian_health(), "motor": pa.datasets.spanish_motor()}


def poisson(n, mean):
    return stats.poisson.pmf(n, mean)


def negbin(n, mean, alpha):
    return stats.nbinom.pmf(n, alpha, alpha / (alpha + mean))


def hurdles(n, positive, mean, alpha):
    return np.where(n == 0, 1 - positive, positive * negbin(n - 1, mean, alpha)).prod(axis=1)


def clustered(n, rates, rho, kind="mpa", alpha=None):
    """Sum over the own and the shared numbers of clusters, z[0], z[1] and z[2]."""
    z = np.indices([n.max() + 1] * 3).reshape(3, -1).T
    if kind == "gamma":
        total = z.sum(axis=1)
        split = stats.multinomial.pmf(z, total, rates / rates.sum())
        chances = negbin(total, rates.sum(), alpha) * split
    elif kind == "wmpa":
        chances = (poisson(z + 1, rates) / -np.expm1(-rates)).prod(axis=1)
    else:
        chances = poisson(z, rates).prod(axis=1)
    events, j = np.indices([n.max() + 1, 2 * n.max() + 1])
    for i, p in enumerate(np.broadcast_to(rho, 2)):
        given = np.where(j == 0, events == 0, stats.nbinom.pmf(events - j, np.maximum(j, 1), 1 - p))
        chances = chances * given[n[:, i]][:, z[:, i] + z[:, 2]]
    return chances.sum(axis=1)


def zeros_and_ones(n, x, p):
    extra = np.append(x[2:], 1) / (x[2:].sum() + 1)
    cells = [(n == cell).all(axis=1) for cell in ([0, 0], [1, 0], [0, 1], [1, 1])]
    return extra[:4] @ cells + extra[4] * poisson(n, x[:2]).prod(axis=1)


# Each model has a number of positive parameters x and of probabilities p, and its pmf.
MODELS = {
    "mip": (2, 0, lambda n, x, p: poisson(n, x).prod(axis=1)),
    "minb": (4, 0, lambda n, x, p: negbin(n, x[:2], x[2:]).prod(axis=1)),
    "mih": (4, 2, lambda n, x, p: hurdles(n, p[:2], x[:2], x[2:])),
    "mp": (3, 0, lambda n, x, p: clustered(n, x, 0)),
    "mnb": (3, 0, lambda n, x, p: clustered(n, x * [1, 1, 0], 0, "gamma", x[2])),
    "mzoip": (6, 0, zeros_and_ones),
    "mpa": (3, 1, lambda n, x, p: clustered(n, x, p)),
    "wmpa": (3, 1, lambda n, x, p: clustered(n, x, p, "wmpa")),
    "mpa_rho_margins": (3, 2, lambda n, x, p: clustered(n, x, p)),
    "gamma_mpa": (4, 1, lambda n, x, p: clustered(n, x[:3], p, "gamma", x[3])),
    "gamma_mpa_rho_margins": (4, 2, lambda n, x, p: clustered(n, x[:3], p, "gamma", x[3])),
}


def inflated(n_positive, n_chances, pmf):
    def mixed(n, x, p):
        return p[-1] * pmf(n, x, p[:-1]) + np.where(n.any(axis=1), 0, 1 - p[-1])

    return n_positive, n_chances + 1, mixed


BASES = {"mzip_i": "mip", "mzinb_i": "minb", "mzih_i": "mih", "mzip_ii": "mp", "mzinb_ii": "mnb"}
MODELS |= {name: inflated(*MODELS[base]) for name, base in BASES.items()}


def maximum(data, model):
    """Return the estimates, their standard errors and the log-likelihood."""
    table, (n_positive, n_chances, pmf) = TABLES[data], MODELS[model]

    def loglik(values):
        return table.frequencies @ np.log(pmf(table.cells, *np.split(values, [n_positive])))

    def natural(free):
        return np.append(np.exp(free[:n_positive]), special.expit(free[n_positive:]))

    size = n_positive + n_chances
    with np.errstate(all="ignore"):
        found = [
            optimize.minimize(
                lambda x: -loglik(natural(x)) / table.n, np.full(size, start), tol=1e-9
            )
            for start in (-1.0, 0.5)
        ]
        values = natural(min(found, key=lambda x: np.nan_to_num(x.fun, nan=np.inf)).x)
        information = np.nan_to_num(-approx_hess(values, loglik))
        return values, np.sqrt(np.diag(np.linalg.pinv(information))), loglik(values)


def aic(data, model):
    values, _, loglik = maximum(data, model)
    return 2 * len(values) - 2 * loglik


if __name__ == "__main__":
    for model in MODELS:
        print(model, *(f"{aic(data, model):.2f}" for data in TABLES))
    for data in TABLES:
        for model in ("mpa", "wmpa"):
            print(data, model, *(np.round(x, 6) for x in maximum(data, model)))
