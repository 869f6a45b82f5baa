"""`python -m tests.maxima NAME...` prints floors for the maxima of the real regressions.

The likelihood is written here from the definition, JAX differentiates it, and SciPy's L-BFGS-B
climbs from several starts. The package plays no part. The larger data sets take an hour.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import gammaln, logsumexp
from patsy import dmatrix
from scipy import optimize, special

from tests.real_data import MIXTURES, REGRESSIONS

GRID = np.linspace(-7, 7, 281)


def margin_logpmf(counts, log_lam, logit_rho, log_alpha):
    """Sum over a margin's negative binomial number of clusters z. `log_lam` is by row and node."""
    row = np.repeat(np.arange(len(counts)), np.maximum(counts, 1))
    n = counts[row]
    z = (np.arange(len(row)) - np.searchsorted(row, row) + 1) * (n > 0)
    ways = np.log(special.comb(np.maximum(n - 1, 0), np.maximum(z - 1, 0))) - special.gammaln(z + 1)
    alpha, log_share = jnp.exp(log_alpha), jnp.logaddexp(log_alpha, log_lam)[row]
    events = z * jax.nn.log_sigmoid(-logit_rho) + (n - z) * jax.nn.log_sigmoid(logit_rho)
    terms = (ways + events + gammaln(z + alpha) - gammaln(alpha))[:, None]
    terms += z[:, None] * (log_lam[row] - log_share) + alpha * (log_alpha - log_share)
    top = jax.lax.stop_gradient(jax.ops.segment_max(terms, row, len(counts)))
    return top + jnp.log(jax.ops.segment_sum(jnp.exp(terms - top[row]), row, len(counts)))


def maximum(frame, formula, exposure=None, fixed=None, classes=1, factors=0, panel=None):
    margins, terms = formula.split(" ~ ")
    counts = frame[margins.split(" + ")].to_numpy(int)
    x = np.linalg.qr(dmatrix(terms, frame))[0] * np.sqrt(len(frame))
    offset = np.log(frame[exposure].to_numpy()) if exposure else np.zeros(len(frame))
    unit = pd.factorize(frame[panel])[0] if panel else np.arange(len(frame))

    def loglik(p):
        log_weights, logs = jax.nn.log_softmax(p["weights"]), p["logs"]
        if factors:
            log_weights, logs = jax.nn.log_softmax(-(GRID**2) / 2), GRID[:, None] * logs
        log_lam = (x @ p["beta"] + offset[:, None])[:, None] + logs
        rho = jnp.full(counts.shape[1], -40.0) if fixed else p["rho"]
        each = zip(counts.T, jnp.moveaxis(log_lam, -1, 0), rho, p["alpha"], strict=True)
        given = jax.ops.segment_sum(sum(margin_logpmf(*x) for x in each), unit, unit.max() + 1)
        return logsumexp(given + log_weights, axis=1).sum()

    rng, best, k = np.random.default_rng(0), -np.inf, counts.shape[1]
    level = np.outer(x.mean(axis=0), np.log(counts.sum(axis=0) / np.exp(offset).sum()))
    start = {"beta": level, "rho": np.full(k, -2.0), "alpha": np.zeros(k)}
    start |= {"weights": np.zeros(classes), "logs": np.zeros((classes, k))}
    flat, unflatten = jax.flatten_util.ravel_pytree(start)
    loss = jax.jit(jax.value_and_grad(lambda flat: -loglik(unflatten(flat))))
    for _ in range(2 * classes**2):
        moved, bounds = flat + rng.normal(0, 0.5, len(flat)), [(-15, 15)] * len(flat)
        found = optimize.minimize(loss, moved, jac=True, bounds=bounds, tol=1e-12)
        best = max(best, -found.fun)
    return best


if __name__ == "__main__":
    import jax.flatten_util

    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:]:
        data, formula, options = REGRESSIONS[name]
        print(name, [round(maximum(data(), formula, **options, **x), 2) for x in MIXTURES[name]])
