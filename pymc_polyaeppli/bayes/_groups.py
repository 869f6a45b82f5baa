"""Group effects: non-centred, and correlated across margins and terms."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.data._design import Design
from pymc_polyaeppli.data._formula import Grouping, level_labels

LKJ_SHAPE = 2.0  # A little more weight on weak correlations than the uniform prior's 1.


@dataclass(frozen=True)
class GroupEffects:
    """The effects of one grouping factor, on the margins' own rates or on the shared one."""

    grouping: Grouping
    margins: tuple[str, ...] | None
    """None for the shared rate."""

    def name(self, kind: str) -> str:
        """Return the name of one of the model's variables or dimensions."""
        factor = self.grouping.name.replace("/", "_")  # A DataTree would take a slash for a path.
        return f"{kind}_{'' if self.margins else 'shared_'}{factor}"

    @property
    def core_shape(self) -> tuple[int, int]:
        return len(self.margins or "1"), len(self.grouping.terms.labels)

    def add(self, priors: Priors, sizes: Floats, design: Design) -> TensorVariable:
        """Add the effects to the model in context, and return them by level, margin and term.

        `sizes` says how many events each margin has, in any unit.
        """
        terms, model = self.grouping.terms, pm.modelcontext(None)
        level, term, coefficient, pair = map(self.name, ("level", "term", "coefficient", "pair"))
        labels = list(self.margins or terms.labels)
        if self.margins and len(terms.labels) > 1:
            labels = [f"{margin} {x}" for margin in self.margins for x in terms.labels]
        model.add_coords({level: self.grouping.levels, term: terms.labels, coefficient: labels})
        core = ("margin", term) if self.margins else (term,)
        # By default a typical value of each term moves a log rate by about one.
        scale = 1 / np.sqrt(design.average(terms.matrix**2))
        sd = priors.add(self.name("sd"), lambda: pm.HalfNormal.dist(scale), core)
        z = pm.Normal(self.name("z"), dims=(level, coefficient))
        if len(labels) > 1:
            below = np.tril_indices(len(labels), -1)
            model.add_coord(pair, [f"{labels[j]}, {labels[i]}" for i, j in np.transpose(below)])
            # The order leaves the prior alone. NUTS mixes better if the effects that the data pin
            # down come first, so that a change of correlation moves only the looser ones.
            size = np.repeat(sizes if self.margins else 1.0, len(terms.labels))
            rank = np.argsort(np.argsort(-size, kind="stable"))
            root = _correlation_root(self.name("partial_corr"), len(labels))[rank][:, rank]
            pm.Deterministic(self.name("corr"), (root @ root.T)[below], dims=pair)
            z = z @ root.T
        shape = (len(self.grouping.levels), *self.core_shape)
        effects = (z * sd.ravel()).reshape(shape if self.margins else shape[::2])
        effects = pm.Deterministic(self.name("effect"), effects, dims=(level, *core))
        return effects if self.margins else effects[:, None]

    def level_codes(self, frame: pd.DataFrame) -> tuple[np.ndarray, int]:
        """Return each row's level, and the number of unseen ones, which come after the others."""
        labels, seen = level_labels(frame, self.grouping.factor), self.grouping.levels
        codes = pd.Index(seen).get_indexer(labels.categories)
        unseen = codes < 0
        codes[unseen] = len(seen) + np.arange(unseen.sum())
        return codes[labels.codes], int(unseen.sum())

    def projection(
        self, effects: TensorVariable, frame: pd.DataFrame, regress: Floats
    ) -> TensorVariable:
        """Return the coefficients that `regress` finds in the rows' effects, by margin."""
        matrix, codes = self.grouping.terms.matrix, self.level_codes(frame)[0]
        weights = np.zeros((len(self.grouping.levels), matrix.shape[1], len(regress)))
        np.add.at(weights, codes, matrix[:, :, None] * regress.T[:, None])
        return pt.tensordot(effects, weights, [(0, 2), (0, 1)])

    def draw(self, posterior: Any, unseen: int, rng: np.random.Generator) -> Floats:
        """Return effects by chain, draw, level, margin and term. Unseen levels get new draws."""
        known, sd = (posterior[self.name(kind)].to_numpy() for kind in ("effect", "sd"))
        samples, size = known.shape[:2], int(np.prod(self.core_shape))
        new = rng.normal(size=(*samples, unseen, size))
        if size > 1 and unseen:
            corr = np.tile(np.eye(size), (*samples, 1, 1))
            corr[..., *np.tril_indices(size, -1)] = posterior[self.name("corr")].to_numpy()
            variances, axes = np.linalg.eigh(corr, UPLO="L")
            new = new * np.sqrt(np.maximum(variances, 0))[..., None, :] @ axes.swapaxes(-1, -2)
        both = np.concatenate(
            [known.reshape(*samples, -1, size), new * sd.reshape(*samples, 1, size)], axis=2
        )
        return both.reshape(*samples, -1, *self.core_shape)


def row_effects(effects: Any, codes: np.ndarray, matrix: Floats) -> Any:
    """Return what the effects add to each row's log rates, in NumPy or PyTensor."""
    return sum(effects[..., j][..., codes, :] * matrix[:, j, None] for j in range(matrix.shape[1]))


def _correlation_root(name: str, n: int) -> TensorVariable:
    """Return the Cholesky factor of an LKJ correlation matrix.

    It is built from the partial correlations of a C-vine, which are independent beta variables
    (Lewandowski, Kurowicka and Joe, 2009). That leaves the scales a named prior of their own.
    """
    rows, columns = np.tril_indices(n, -1)
    shape = LKJ_SHAPE + (n - 2 - columns) / 2
    partial = pt.eye(n)[rows, columns].set(2 * pm.Beta(name, shape, shape) - 1)
    log_left = pt.log1p(-((partial * np.tri(n, k=-1)) ** 2)) @ np.tri(n, k=-1).T
    return partial * pt.exp(log_left / 2)
