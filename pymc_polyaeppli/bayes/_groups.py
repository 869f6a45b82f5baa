"""Group effects: non-centred, and correlated across margins and terms."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli.bayes._priors import Priors
from pymc_polyaeppli.data.formula._grouping import Grouping
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._specification import Specification

LKJ_SHAPE = 2.0  # A little more weight on weak correlations than the uniform prior's 1.


@dataclass(frozen=True)
class GroupEffects:
    """The effects of one grouping factor, on the margins' own rates or on the shared one."""

    grouping: Grouping
    margins: tuple[str, ...] | None
    """None for the shared rate."""
    all_margins: tuple[str, ...]
    source: int
    """Which of a design's `group_matrices` holds its terms."""

    @property
    def placement(self) -> Floats:
        """Maps its own margins to all k + 1 rates."""
        places = [self.all_margins.index(x) for x in self.margins] if self.margins else [-1]
        return np.eye(len(self.all_margins) + 1)[places]

    def name(self, kind: str) -> str:
        """Return the name of one of the model's variables or dimensions."""
        factor = self.grouping.name.replace("/", "_")  # A DataTree would take a slash for a path.
        return f"{kind}_{'' if self.margins else 'shared_'}{factor}"

    @property
    def core_shape(self) -> tuple[int, int]:
        return len(self.margins or "1"), len(self.grouping.terms.labels)

    @property
    def _labels(self) -> list[str]:
        terms = self.grouping.terms.labels
        if self.margins and len(terms) > 1:
            return [f"{margin} {x}" for margin in self.margins for x in terms]
        return list(self.margins or terms)

    @property
    def _core_dims(self) -> tuple[str, ...]:
        margin = "margin" if self.margins == self.all_margins else self.name("margin")
        return (margin, self.name("term")) if self.margins else (self.name("term"),)

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dims of the variables that predictions read."""
        dims = {"effect": (self.name("level"), *self._core_dims), "sd": self._core_dims}
        dims |= {"corr": (self.name("pair"),)} if len(self._labels) > 1 else {}
        return {self.name(kind): theirs for kind, theirs in dims.items()}

    @property
    def coords(self) -> dict[str, Any]:
        labels, grouping = self._labels, self.grouping
        pairs = [
            f"{labels[j]}, {labels[i]}" for i, j in np.transpose(np.tril_indices(len(labels), -1))
        ]
        coords = {
            "level": grouping.levels,
            "term": grouping.terms.labels,
            "coefficient": labels,
            "pair": pairs,
        }
        named = {self.name(kind): x for kind, x in coords.items() if x}
        return named | ({self._core_dims[0]: self.margins} if self.margins else {})

    def add(self, priors: Priors, sizes: Floats, design: Design) -> TensorVariable:
        """Add the effects to the model in context, and return them by level, margin and term.

        `sizes` says how many events each margin has, in any unit.
        """
        terms, labels, core = self.grouping.terms, self._labels, self._core_dims
        level, coefficient, pair = map(self.name, ("level", "coefficient", "pair"))
        pm.modelcontext(None).add_coords(self.coords)
        # By default a typical value of each term moves a log rate by about one.
        scale = 1 / np.sqrt(design.average(dense(design.group_matrices[self.source]) ** 2))
        sd = priors.add(self.name("sd"), lambda: pm.HalfNormal.dist(scale), core)
        z = pm.Normal(self.name("z"), dims=(level, coefficient))
        if len(labels) > 1:
            below = np.tril_indices(len(labels), -1)
            # The order leaves the prior alone. NUTS mixes better if the effects that the data pin
            # down come first, so that a change of correlation moves only the looser ones.
            size = np.repeat(
                self.placement[:, :-1] @ sizes if self.margins else 1.0, len(terms.labels)
            )
            rank = np.argsort(np.argsort(-size, kind="stable"))
            root = _correlation_root(self.name("partial_corr"), len(labels))[rank][:, rank]
            pm.Deterministic(self.name("corr"), (root @ root.T)[below], dims=pair)
            z = z @ root.T
        shape = (len(self.grouping.levels), *self.core_shape)
        effects = (z * sd.ravel()).reshape(shape if self.margins else shape[::2])
        effects = pm.Deterministic(self.name("effect"), effects, dims=(level, *core))
        return effects if self.margins else effects[:, None]

    def projection(
        self, effects: TensorVariable, design: Design, regress: Floats
    ) -> TensorVariable:
        """Return the coefficients that `regress` finds in the rows' effects, by its own margins."""
        matrix = dense(design.group_matrices[self.source])
        codes = self.grouping.level_codes(design.frame)[0]
        weights = np.zeros((len(self.grouping.levels), matrix.shape[1], len(regress)))
        np.add.at(weights, codes, matrix[:, :, None] * regress.T[:, None])
        return pt.tensordot(effects, weights, [(0, 2), (0, 1)])

    def draw(self, posterior: Any, unseen: int, rng: np.random.Generator) -> Floats:
        """Return effects by chain, draw, level, margin and term. Unseen levels get new draws."""
        known, sd = (posterior[self.name(kind)] for kind in ("effect", "sd"))
        samples, size = known.shape[:2], int(np.prod(self.core_shape))
        new = rng.normal(size=(*samples, unseen, size))
        if size > 1 and unseen:
            corr = np.tile(np.eye(size), (*samples, 1, 1))
            corr[..., *np.tril_indices(size, -1)] = posterior[self.name("corr")]
            variances, axes = np.linalg.eigh(corr, UPLO="L")
            new = new * np.sqrt(np.maximum(variances, 0))[..., None, :] @ axes.swapaxes(-1, -2)
        both = np.concatenate(
            [known.reshape(*samples, -1, size), new * sd.reshape(*samples, 1, size)], axis=2
        )
        return both.reshape(*samples, -1, *self.core_shape)


def group_effects(spec: Specification) -> list[GroupEffects]:
    """Return one set of effects for each factor on the own rates, and each on the shared rate."""
    found: dict[tuple[str, bool], GroupEffects] = {}
    groups = ((x.margins, group) for x in spec.predictors for group in x.groups)
    for source, (margins, group) in enumerate(groups):
        effects = GroupEffects(group, margins or None, spec.margins, source)
        if (before := found.get(key := (group.name, not margins))) is not None:
            if before.grouping.terms.labels != group.terms.labels:
                raise ValueError(f"Give the factor {group.name!r} the same terms in each formula.")
            effects = replace(before, margins=(*(before.margins or ()), *margins))
        found[key] = effects
    return list(found.values())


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
