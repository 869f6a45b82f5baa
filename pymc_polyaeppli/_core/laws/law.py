"""What every law offers. A law holds no data: its methods take the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.parameters import Parameter, Parameters

CHUNK = 2**18  # Counts in one call of `scores`, which also fills arrays of gradients.


def take_rows(inputs: Arrays, rows: Any) -> Arrays:
    """Return the inputs of some rows. One that serves all rows stays as it is."""
    return {name: x if len(x) == 1 else x.take(rows, axis=0) for name, x in inputs.items()}


def by_row(values: np.ndarray, like: Floats) -> Floats:
    """Shape one value for each row so that it broadcasts against an array with those rows."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Law(ABC):
    """The law of a row of counts. All have the parameters lam, lam_shared and rho."""

    name: str
    keeps_margins: ClassVar[bool] = True
    """Whether some margins alone follow this law, with those margins' parameters."""

    @property
    def family(self) -> Any:
        """The `Family` inside any wrappers."""
        return self.layers[-1]

    @property
    @abstractmethod
    def parameters(self) -> tuple[Parameter, ...]: ...

    @abstractmethod
    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        """Return each row's log-probability, and its derivatives in the inputs.

        An input is a parameter on the scale of its link. Its first axis has an entry for each row,
        or one for all. The derivatives have one for each row. The counts may hold the codes of
        `limits`.
        """

    @abstractmethod
    def mean(self, parameters: Parameters) -> Floats: ...

    @abstractmethod
    def cov(self, parameters: Parameters, spread: Floats | None = None) -> Floats:
        """`spread` is the covariance of further multipliers, of mean 1, on the k + 1 rates."""

    @abstractmethod
    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        """Draw one row for each entry of a flat batch of parameters."""

    @abstractmethod
    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        """Return the law as a finite mixture. Where that takes quadrature, it is accurate for
        counts up to `sizes`, which has an entry for each margin."""

    @property
    def layers(self) -> tuple["Law", ...]:
        """This law, then each one inside it."""
        return (self,)

    def around(self, inner: "Law") -> "Law":
        """Return the same wrappers, with another law in place of the family."""
        return inner

    def logpmf(self, counts: Ints, parameters: Parameters) -> Floats:
        """Return log P(counts), broadcasting the leading axes."""
        shape = np.broadcast_shapes(counts.shape[:-1], parameters.batch_shape)
        rows, k = shape or (1,), parameters.k
        counts, full = np.broadcast_to(counts, (*rows, k)), parameters.broadcast_to(rows)
        result = np.empty(rows)
        step = max(1, CHUNK // max(1, counts[:1].size))
        for start in range(0, len(result) if result.size else 0, step):
            part = slice(start, start + step)
            inputs = full.take(part).inputs(result[part].shape)
            logp = self.scores(counts[part].reshape(-1, k), inputs)[0]
            result[part] = logp.reshape(result[part].shape)
        return result.reshape(shape)

    def draws(
        self, parameters: Parameters, shape: tuple[int, ...], rng: np.random.Generator
    ) -> Ints:
        """Draw rows, in a batch of the given shape."""
        return self.sample(parameters.flatten(shape), rng).reshape((*shape, parameters.k))


@dataclass(frozen=True)
class Wrapper(Law):
    """A law made from another, `base`, and the parameters that it `adds`."""

    base: Law

    adds: ClassVar[tuple[Parameter, ...]] = ()

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.base.parameters, *self.adds)

    @property
    def layers(self) -> tuple[Law, ...]:
        return (self, *self.base.layers)

    def around(self, inner: Law) -> Law:
        return replace(self, base=self.base.around(inner))

    def inner(self, parameters: Parameters) -> Parameters:
        """Return the parameters of `base`, in a batch of the same shape."""
        return parameters.broadcast_to(parameters.batch_shape).only(self.base.parameters)
