"""What a parameter is, and batches of values for a law's parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats
from pymc_polyaeppli._core.links import IDENTITY, RECIPROCAL, Link


@dataclass(frozen=True)
class Parameter:
    name: str
    axes: tuple[str, ...] = ()
    """Its own axes, after the batch's: "margin", "rate" (the margins, then the shared rate),
    "class" or "factor"."""
    rule: str = "finite and at least 0"
    lower: float = 0.0
    upper: float = np.inf
    closed: tuple[bool, bool] = (True, False)
    """Whether the lower and the upper end belong to the range."""
    link: Link = IDENTITY
    """The scale on which kernels take it, and give its score."""
    off: float | None = 0.0
    """The value at which it has no effect, and leaves a smaller model."""
    inset: tuple[float, float] = (0.0, 0.0)
    """How far a fit keeps from the lower and the upper end."""
    pole: float | None = None
    """If the means are a power of its distance from one end of its range: that end."""
    prior: tuple[Any, ...] = ()
    """Its default prior as a constant: the name of a PyMC distribution, and its arguments."""
    level: tuple[float, float] = (0.0, 1.5)
    """With terms: the default prior's mean and sd for a typical row's linear predictor."""
    stem: str = ""
    """What users call it, if not by its name."""

    @property
    def suffix(self) -> str:
        """What its variables' names end in, as in beta_shared and beta_alpha."""
        stem = self.stem or self.name.removesuffix("_margins")
        return stem.removeprefix("lam") if stem.startswith("lam") else f"_{stem}"

    def allows(self, x: Any) -> Any:
        """Return where values are in range, for NumPy or PyTensor."""
        above = x >= self.lower if self.closed[0] else x > self.lower
        return above & (x <= self.upper if self.closed[1] else x < self.upper)

    def check(self, value: Any, name: str | None = None) -> Floats:
        """Return a user's value as an array, or say what is wrong with it."""
        name = name or self.name
        try:
            if np.iscomplexobj(value):
                raise TypeError
            array = np.array(np.ma.filled(np.ma.array(value, dtype=float), np.nan))
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be numeric, and real; got {value!r}.") from None
        if not (valid := self.allows(array)).all():
            raise ValueError(f"{name} must be {self.rule}; got {array[~valid][0]}.")
        return array


def gamma_shape(name: str, axes: tuple[str, ...] = ()) -> Parameter:
    """The shape of a gamma multiplier. Kernels take its variance, for which 0 switches it off."""
    shape = Parameter(name, axes, "above 0", closed=(False, True), link=RECIPROCAL, off=np.inf)
    return replace(shape, prior=("LogNormal", 1, 2), level=(1.0, 2.0))


def probability(name: str, axes: tuple[str, ...] = (), off: float = 0.0) -> Parameter:
    return Parameter(name, axes, "between 0 and 1", upper=1.0, closed=(True, True), off=off)


LAM = Parameter("lam", ("margin",))
LAM_SHARED = Parameter("lam_shared", level=(0.0, 2.0))
RATES = LAM, LAM_SHARED
MU = Parameter("mu", ("margin",))
SHARE = replace(probability("share"), prior=("Beta", 1, 1), level=(-1.0, 1.5))
RHO = Parameter(
    "rho",
    ("margin",),
    "at least 0 and less than 1",
    upper=1.0,
    inset=(0.0, 1e-9),  # Clusters of a billion events are far past the largest count.
    pole=1.0,
    prior=("Beta", 1, 1.5),
    level=(-0.5, 1.5),
)


def scale_rates(values: Mapping[str, Any], multipliers: Any) -> dict[str, Any]:
    """Return the values with their rates times k + 1 multipliers, of which the shared is last."""
    lam, lam_shared = values["lam"], values["lam_shared"]
    scaled = {"lam": lam * multipliers[..., :-1], "lam_shared": lam_shared * multipliers[..., -1]}
    return {**values, **scaled}


@dataclass(frozen=True)
class Parameters:
    """An array for each of the `declared` parameters. Their leading axes broadcast."""

    declared: tuple[Parameter, ...]
    arrays: Arrays

    def __getitem__(self, name: str) -> Floats:
        return self.arrays[name]

    def replace(self, **arrays: Any) -> "Parameters":
        return Parameters(self.declared, self.arrays | arrays)

    def extend(self, more: Mapping[Parameter, Floats]) -> "Parameters":
        arrays = {parameter.name: value for parameter, value in more.items()}
        return Parameters((*self.declared, *more), self.arrays | arrays)

    def only(self, declared: tuple[Parameter, ...]) -> "Parameters":
        return Parameters(declared, {x.name: self[x.name] for x in declared})

    @property
    def k(self) -> int:
        return self["lam"].shape[-1]

    @cached_property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = ((np.shape(self[x.name]), len(x.axes)) for x in self.declared)
        return np.broadcast_shapes(*(shape[: len(shape) - core] for shape, core in shapes))

    @property
    def rates(self) -> Floats:
        """All k + 1 cluster rates, the shared one last."""
        rates = np.empty((*self.batch_shape, self.k + 1))
        rates[..., :-1], rates[..., -1] = self["lam"], self["lam_shared"]
        return rates

    @property
    def log_rates(self) -> Floats:
        """Their logs, with the axes reversed. A rate of 0 gives a very low finite value."""
        return np.log(np.maximum(self.rates, 1e-300)).T

    def map(self, function: Callable[[Floats, tuple[int, ...]], Floats]) -> "Parameters":
        """Apply `function(array, the full shape of its own axes)` to every array."""
        arrays = {}
        for x in self.declared:
            array = np.asarray(self[x.name])
            core = (self.k,) if x.axes == ("margin",) else array.shape[array.ndim - len(x.axes) :]
            arrays[x.name] = function(array, core)
        return Parameters(self.declared, arrays)

    def broadcast_to(self, batch_shape: tuple[int, ...]) -> "Parameters":
        return self.map(lambda value, core: np.broadcast_to(value, batch_shape + core))

    def reshape(self, batch_shape: tuple[int, ...]) -> "Parameters":
        full = self.broadcast_to(self.batch_shape)
        return full.map(lambda value, core: value.reshape(batch_shape + core))

    def flatten(self, batch_shape: tuple[int, ...]) -> "Parameters":
        """Broadcast to `batch_shape`, and merge its axes into one."""
        return self.broadcast_to(batch_shape).reshape((-1,))

    def with_new_axis(self) -> "Parameters":
        """Append a batch axis of length one."""
        return self.map(lambda value, core: np.expand_dims(value, -1 - len(core)))

    def take(self, index: Any) -> "Parameters":
        """Index the batch axes."""
        return self.broadcast_to(self.batch_shape).map(lambda value, _: value[index])

    def select(self, margins: Sequence[int]) -> "Parameters":
        """Keep some margins, in the given order."""
        full = self.broadcast_to(self.batch_shape)
        places: dict[Any, Any] = {("margin",): list(margins), ("rate",): [*margins, -1]}
        by_margin = (x for x in self.declared if x.axes[-1:] in places)
        return full.replace(**{x.name: full[x.name][..., places[x.axes[-1:]]] for x in by_margin})

    def inputs(self, batch_shape: tuple[int, ...]) -> Arrays:
        """Return the arrays as `Law.scores` takes them, for a batch flattened into rows."""

        def as_rows(value: Floats, core: tuple[int, ...]) -> Floats:
            batch = value.ndim - len(core)
            if value.size and not any(value.strides[:batch]):  # The same values for all rows.
                return value[(0,) * batch][None]
            return value.reshape((-1, *core))

        rows = self.broadcast_to(batch_shape).map(as_rows)
        return {x.name: x.link.apply(rows[x.name]) for x in self.declared}
