"""Simulated rows that are large in one way each, for tests and benchmarks."""

import numpy as np
import pandas as pd

from tests.calibration import with_counts


def curves_by_level(n_levels, n_each=100):
    rng = np.random.default_rng(1)
    level = np.repeat(np.arange(n_levels), n_each)
    frame = pd.DataFrame({"x": rng.uniform(-2, 2, len(level)), "g": [f"g{i}" for i in level]})
    phases = rng.normal(size=(n_levels, 2))[level]
    return with_counts(
        frame, 1 + 0.6 * np.sin(1.5 * frame[["x"]].to_numpy() + phases), rng, alpha=5
    )


def large_counts(mean):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=100)})
    return with_counts(frame, np.log(mean) + 0.1 * frame[["x", "x"]].to_numpy(), rng, alpha=50)


def in_groups(n_rows=3000, n_levels=100):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(size=n_rows), "f": rng.choice(list("uvwz"), n_rows)})
    frame["g"] = rng.integers(n_levels, size=n_rows)
    effects = rng.normal(0, 0.5, (n_levels, 2))[frame["g"]]
    return with_counts(frame, 0.5 + 0.3 * frame[["x"]].to_numpy() + effects, rng, alpha=5)
