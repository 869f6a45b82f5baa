"""Latent factors in a model. The working values are the loadings themselves."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.errors import Unsupported
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.mixing.factors import LOADINGS, Factors
from pymc_polyaeppli.model._variable import Variable
from pymc_polyaeppli.model.mixing._mixing import (
    Attempt,
    Masks,
    Mixing,
    Start,
    by_rate,
    principal_loadings,
)

FAINT = 0.02  # A factor whose loadings are all smaller may be on its way to zero.


class LatentFactors(Mixing):
    option, adds = "factors", Factors.adds

    @property
    def label(self) -> str:
        return f"{self.size} factor{'s' if self.size > 1 else ''}"

    @property
    def is_costly(self) -> bool:
        return self.size > 1

    def mixture(self, row_law: Law) -> Factors:
        return Factors(row_law)

    @property
    def coords(self) -> dict[str, range]:
        return {"factor": range(1, self.size + 1)}

    def variables(self, shared: bool) -> Iterator[Variable]:
        limits = LOADINGS.lower, LOADINGS.upper
        yield Variable("loading", LOADINGS, ("factor", "margin"), limits)
        if shared:
            yield Variable("loading_shared", LOADINGS, ("factor",), limits)

    def parameters(self, values: Mapping[str, Any]) -> Arrays:
        return {"loadings": by_rate(values, "loading", 0.0)}

    def structural_zeros(self, k: int) -> Masks:
        """Any rotation of the factors gives the same law, and a triangle of zeros picks one."""
        if self.size > k:
            raise Unsupported(f"{k} margins cannot carry factors={self.size}. Use fewer.")
        return {"loadings": np.tri(self.size, k + 1, -1, dtype=bool)}

    def natural(self, working: Arrays, held: Masks) -> tuple[Any, Any, Any]:
        loadings, offsets = Factors.loadings(working)
        nothing = offsets[:, :0]
        return np.concatenate([loadings, offsets[:, None]], axis=1), nothing, nothing

    def natural_derivatives(self, working: Arrays, gradient: Floats) -> tuple[Matrix, Floats]:
        """The loadings are natural parameters, and each offset depends on its own rate's alone."""
        loadings = working["loadings"]
        of_offsets = sparse.hstack([sparse.diags_array(-row) for row in loadings])
        jacobian = sparse.vstack([sparse.eye_array(loadings.size), of_offsets], format="csr")
        return jacobian, np.diag(np.tile(-gradient[loadings.size :], self.size))

    def standard_form(self, working: Arrays, held: Masks) -> Arrays:
        """Each factor's first loading that is free and not zero is positive."""
        loadings = working["loadings"]
        first = ((loadings != 0) & ~held["loadings"]).argmax(axis=-1)[..., None]
        pinned = ((loadings != 0) & held["loadings"]).any(axis=-1, keepdims=True)
        flip = (np.take_along_axis(loadings, first, axis=-1) < 0) & ~pinned
        return {"loadings": np.where(flip, -loadings, loadings) + 0.0}

    def smaller(self) -> Mixing:
        return LatentFactors(self.size - 1) if self.size > 1 else Mixing()

    def nested(self, previous: Arrays, k: int) -> Arrays:
        return {"loadings": np.vstack([*previous.get("loadings", ()), np.zeros(k + 1)])}

    def starts(self, previous: Arrays, cov: Floats) -> Iterator[Start]:
        k = len(cov)
        before = previous.get("loadings", np.empty((0, k + 1)))
        left = cov - before[:, :k].T @ before[:, :k]
        between = left - np.diag(left.diagonal())
        # A factor may explain the covariances, or take over the largest variances as well.
        modest = np.minimum(np.abs(between).max(axis=1), np.abs(left.diagonal()))
        common, strong = principal_loadings(between + np.diag(modest)), principal_loadings(left)
        plans = [(common[0], 0.9, 0.5), (strong[0], 0.5, 0.1)]
        plans += [(second, 0.9, 0.5) for second in strong[1:2]]
        for new, rho_share, variance_share in plans:
            loadings = np.vstack([before, np.append(np.clip(new, -1.5, 1.5), new.mean())])
            rotation = np.linalg.qr(loadings[:, : len(loadings)])[0]
            yield Start({"loadings": rotation.T @ loadings}, rho_share, variance_share)

    def to_boundary(self, working: Arrays, live: Flags, attempt: Attempt) -> None:
        for factor in np.flatnonzero(np.abs(working["loadings"]).max(axis=1) < FAINT):
            its_own = working["loadings"] * (np.arange(self.size) == factor)[:, None]
            others = working["loadings"] - its_own
            working = attempt({"loadings": others}, {"loadings": others + its_own / 3})

    def matched(self, working: Arrays, reference: Arrays) -> Arrays:
        loadings = working["loadings"]
        agreement = (loadings * reference["loadings"]).sum(axis=-1, keepdims=True)
        return {"loadings": np.where(agreement < 0, -loadings, loadings)}

    def switched_off(self, working: Arrays) -> Masks:
        return {"loadings": ~working["loadings"].any(axis=1)}

    def boundary_notes(self, values: Arrays, lost: Masks, labels: Arrays) -> Iterator[str]:
        rows = zip(np.nan_to_num(values["loadings"]), lost["loadings"], strict=True)
        for number, (loadings, on_boundary) in enumerate(rows, 1):
            if on_boundary.any() and not loadings.any():
                yield f"Factor {number} has no loadings: it gains nothing. Use fewer factors."
            elif loadings[on_boundary].any():
                yield (
                    f"A loading of factor {number} is at the end of its range. Try classes instead."
                )


class PooledFactors(LatentFactors):
    """With pooled margins no loading is held at zero, since the margins' order must not matter.
    The fit picks the rotation and the signs."""

    def structural_zeros(self, k: int) -> Masks:
        return {"loadings": np.zeros_like(super().structural_zeros(k)["loadings"])}

    def standard_form(self, working: Arrays, held: Masks) -> Arrays:
        return working
