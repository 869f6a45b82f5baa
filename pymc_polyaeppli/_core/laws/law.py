"""What every law offers. A law holds no data: its methods take the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pymc_polyaeppli._core.arguments import check_flag
from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.laws.components import Components
from pymc_polyaeppli._core.parameters import Parameter, Parameters

CHUNK = 2**18  # Counts in one call of `scores`, which also fills arrays of gradients.
KERNEL_CHANCE = "chance"  # The lattice kernel's name for the chance that a row is no extra zero.

type Limits = tuple[int | None, ...]
"""Each margin's limit, or None if it has none."""


def take_rows(inputs: Arrays, rows: Any) -> Arrays:
    """Return the inputs of some rows. One that serves all rows stays as it is."""
    return {name: x if len(x) == 1 else x.take(rows, axis=0) for name, x in inputs.items()}


def by_row(values: np.ndarray, like: Floats) -> Floats:
    """Shape one value for each row so that it broadcasts against an array with those rows."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Law(ABC):
    """The law of a row of counts. All have the parameters lam, lam_shared and rho.

    Each layer declares what it is. Where it is silent, what would rely on that is refused.
    """

    name: str
    ties_margins: ClassVar[bool] = True
    """Whether this layer makes the margins dependent, even with no shared clusters."""
    keeps_margins: ClassVar[bool] = True
    """Whether some margins alone follow this law, with those margins' parameters."""
    takes_factors: bool = False
    """For a family, whether the lattice kernel knows its clusters. For a wrapper, whether it
    commutes with multipliers on the rates, as `for_lattice` tells that kernel."""

    def mean_factor(self, inputs: Arrays) -> Any:
        """Return each margin's mean over its rate, with no shared clusters; None if the two are
        not proportional. It is a product, with at most one factor for each input. Those may be
        complex, for derivatives."""
        return None

    def for_lattice(self, inputs: Arrays) -> Arrays:
        """Return the inputs as the lattice kernel takes them. It knows those of the family, and
        `KERNEL_CHANCE`."""
        return inputs

    def limits(self, k: int) -> Limits:
        """Return the count from which on each margin is recorded as "or more"."""
        return (None,) * k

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
    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        """`multiplier_cov` is that of further multipliers, of mean 1, on the k + 1 rates."""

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
    """A law made from another, `base`, and the parameters that it `adds`.

    One that the registry lists is an option of `fit`, under its `name`.
    """

    base: Law

    adds: ClassVar[tuple[Parameter, ...]] = ()
    label: ClassVar[str] = ""
    """What a printed fit calls it."""
    adds_zeros: ClassVar[bool] = False
    """Whether it only adds rows with no event."""

    @classmethod
    def from_option(cls, base: Law, value: Any, margins: tuple[str, ...]) -> Law:
        """Return the law that a user's option asks for. Text is the terms of what it adds."""
        has_terms = bool(cls.adds) and isinstance(value, str)
        return cls(base) if has_terms or check_flag(cls.name, value) else base

    @classmethod
    def option_off(cls, k: int) -> Any:
        """Return the option that leaves it out."""
        return False

    @property
    def option(self) -> Any:
        """The option that gives this law, as plain data."""
        return True

    def starts(self, counts: Ints, weights: Floats) -> list[tuple[dict[str, float], float]]:
        """Return guesses at what it adds, best first, each with its factor on the base's mean."""
        return [({}, 1.0)]

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (*self.base.parameters, *self.adds)

    @property
    def layers(self) -> tuple[Law, ...]:
        return (self, *self.base.layers)

    def for_lattice(self, inputs: Arrays) -> Arrays:
        return self.base.for_lattice(inputs)

    def around(self, inner: Law) -> Law:
        return replace(self, base=self.base.around(inner))

    def inner(self, parameters: Parameters) -> Parameters:
        """Return the parameters of `base`, in a batch of the same shape."""
        return parameters.broadcast_to(parameters.batch_shape).only(self.base.parameters)


class Reparametrised(Wrapper):
    """The base law in other parameters, which `inner` turns into the base's own."""

    def mean(self, parameters: Parameters) -> Floats:
        return self.base.mean(self.inner(parameters))

    def cov(self, parameters: Parameters, multiplier_cov: Floats | None = None) -> Floats:
        """Any multipliers act on the base's own rates."""
        return self.base.cov(self.inner(parameters), multiplier_cov)

    def sample(self, parameters: Parameters, rng: np.random.Generator) -> Ints:
        return self.base.sample(self.inner(parameters), rng)

    def components(self, parameters: Parameters, sizes: Floats) -> Components:
        return self.base.components(self.inner(parameters), sizes)


class Recording(Wrapper):
    """How true counts come to be recorded. It lies outside any mixing, and adds no parameter.

    A row's probability is that of an event under the base law, over that of a condition.
    """

    keeps_margins = False
    refusal: ClassVar[str] = ""
    """What is wrong with a row that it `rules_out`."""
    drops_zeros: ClassVar[bool] = False
    """Whether rows with no event go unrecorded."""

    @abstractmethod
    def events(self, counts: Ints) -> tuple[Ints, Ints | None]:
        """Return each row's event, and one row for any condition, in the codes of `limits`."""

    def rules_out(self, counts: Ints, at_risk: Flags) -> Flags:
        """Return the rows that cannot have been recorded."""
        return np.zeros(len(counts), dtype=bool)

    def scores(self, counts: Ints, inputs: Arrays) -> tuple[Floats, Arrays]:
        event, condition = self.events(counts)
        logp, scores = self.base.scores(event, inputs)
        if condition is None:
            return logp, scores
        n_rows = max(map(len, inputs.values()))
        log_given, given_scores = self.base.scores(np.repeat(condition, n_rows, axis=0), inputs)
        possible = (logp > -np.inf) & (log_given > -np.inf)
        logp = np.where(possible, logp - np.where(possible, log_given, 0), -np.inf)
        return logp, {
            name: np.where(by_row(possible, score), score - given_scores[name], 0.0)
            for name, score in scores.items()
        }
