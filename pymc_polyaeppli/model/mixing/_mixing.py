"""The interface of a mixing law in a model. The base class is the case of no mixing."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.model._variable import Variable

type Masks = dict[str, Flags]


class Start(NamedTuple):
    """A starting point: the smaller model's maximum, with these changes."""

    working: Arrays
    rho_share: float = 1.0
    variance_share: float = 1.0
    """What is kept of rho and of 1 / alpha, since the mixing takes over some of their variance."""


class Attempt(Protocol):
    def __call__(self, moved: Arrays, nearly: Arrays | None = None, slack: float = 0.0) -> Arrays:
        """Go to `moved` unless that loses more than `slack`, or `nearly` is better still. Return
        the point that is then current."""


def principal_loadings(cov: Floats) -> list[Floats]:
    """Return loadings along the principal axes of a covariance, the strongest first."""
    variances, axes = np.linalg.eigh(cov)
    return list((axes * np.sqrt(np.maximum(variances, 0.01))).T[::-1])


def by_rate(values: Mapping[str, Any], name: str, off: float | None) -> Floats:
    """Join a variable of the margins and its twin for the shared rate, which may be absent."""
    shared = values.get(f"{name}_shared", np.full(values[name].shape[:-1], off))
    return np.concatenate([values[name], shared[..., None]], axis=-1)


@dataclass(frozen=True)
class Mixing:
    """Methods take the `working` values of the parameters that the law `adds`, by name. Those with
    a column for each rate have one for the shared rate too, which is zero if the model lacks it."""

    size: int = 0
    """The number of classes or factors."""

    option: ClassVar[str] = ""
    """The argument of `fit` that gives the size."""
    adds: ClassVar[tuple[Parameter, ...]] = ()
    longest_step: ClassVar[float] = 1.0
    """How far one Newton step may move a working value."""

    @property
    def label(self) -> str:
        """What a printed fit calls it."""
        return ""

    @property
    def is_costly(self) -> bool:
        """Whether a step takes so long that only a few starts can be followed."""
        return False

    # The model.

    def mixture(self, row_law: Law) -> Mixture | None:
        """Return the law of a unit's rows, as a sum over nodes."""
        return None

    def population(self, row_law: Law) -> Law:
        """Return the law of one row by itself."""
        return self.mixture(row_law) or row_law

    @property
    def coords(self) -> dict[str, range]:
        """The labels of its own dimension, which are also those of a unit's latent state."""
        return {}

    def variables(self, shared: bool) -> Iterator[Variable]:
        return iter(())

    def parameters(self, values: Mapping[str, Any]) -> Arrays:
        """Return the law's parameters from the variables' values, which may have leading axes."""
        return {x.name: values[x.name] for x in self.adds}

    def structural_zeros(self, k: int) -> Masks:
        """Return the entries that are held at zero so that the rest are identified."""
        return {}

    def check_fixed(self, fixed: Arrays) -> None:
        """Refuse fixed values that break a constraint. Those that are free are NaN."""

    # The constraints.

    def natural(self, working: Arrays, held: Masks) -> tuple[Any, Any, Any]:
        """Return the two natural parameters of `Mixture`, and how far each constraint is missed.

        The values have one batch axis, and may be complex. Those that are `held` are not rescaled.
        """
        return np.empty((1, 0, 1)), np.empty((1, 0)), np.empty((1, 0))

    def natural_derivatives(self, working: Arrays, gradient: Floats) -> tuple[Any, Floats] | None:
        """Return the Jacobian of the natural parameters in the flattened working values, and the
        Hessian of their product with `gradient`. With None, both are found by differences."""
        return None

    def standard_form(self, working: Arrays, held: Masks) -> Arrays:
        """Return the one set of working values that stands for all that give the same law."""
        return working

    # The search.

    def smaller(self) -> "Mixing":
        """Return the mixing law from whose maximum this one grows."""
        return Mixing()

    def nested(self, previous: Arrays, k: int) -> Arrays:
        """Return the smaller law's working values as values of this one."""
        return {}

    def starts(self, previous: Arrays, cov: Floats) -> Iterator[Start]:
        """Yield starts, given the covariance of log multipliers that the data's moments suggest."""
        return iter(())

    def to_boundary(self, working: Arrays, live: Flags, attempt: Attempt) -> None:
        """Attempt the boundary points that Newton's method only approaches. `live` says which of
        the k + 1 rates are not zero."""

    # The result.

    def ordered(self, working: Arrays, mean_total: Callable[[Floats], Floats]) -> Arrays:
        """Return the same law in its standard order. `mean_total` takes the rates' multipliers."""
        return working

    def matched(self, working: Arrays, reference: Arrays) -> Arrays:
        """Return the same law, labelled as another point's is.

        The standard order would differ between samples where its rule is a close call.
        """
        return working

    def unidentified(self, working: Arrays) -> Masks:
        """Return the values that have no effect."""
        return {}

    def switched_off(self, working: Arrays) -> Masks:
        """Return the values that are on the boundary of the model, though inside their range."""
        return {}

    def boundary_notes(self, values: Arrays, lost: Masks, labels: Arrays) -> Iterator[str]:
        """Say what it means that the `lost` values are on the boundary."""
        return iter(())
