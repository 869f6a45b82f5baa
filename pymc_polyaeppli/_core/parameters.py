"""The parameters that every family has, and the checks on them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.series import Floats


@dataclass(frozen=True)
class Parameters:
    """Parameter arrays whose leading axes broadcast. `lam` and `rho` end in the margin axis."""

    lam: Floats
    lam_shared: Floats
    rho: Floats
    extras: tuple[Floats, ...] = ()

    @property
    def k(self) -> int:
        return self.lam.shape[-1]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        scalars = (np.shape(value) for value in (self.lam_shared, *self.extras))
        return np.broadcast_shapes(self.lam.shape[:-1], self.rho.shape[:-1], *scalars)

    @property
    def rates(self) -> Floats:
        """All k + 1 cluster rates, the shared one last."""
        full = self.broadcast_to(self.batch_shape)
        return np.concatenate([full.lam, full.lam_shared[..., None]], axis=-1)

    def map(self, function: Callable[[Floats, tuple[int, ...]], Floats]) -> "Parameters":
        """Apply `function(array, its core shape)` to every array."""
        return Parameters(
            function(self.lam, (self.k,)),
            function(self.lam_shared, ()),
            function(self.rho, (self.k,)),
            tuple(function(extra, ()) for extra in self.extras),
        )

    def broadcast_to(self, batch_shape: tuple[int, ...]) -> "Parameters":
        return self.map(lambda value, core: np.broadcast_to(value, batch_shape + core))

    def flatten(self, batch_shape: tuple[int, ...]) -> "Parameters":
        """Broadcast to `batch_shape`, and merge its axes into one."""
        return self.broadcast_to(batch_shape).map(lambda value, core: value.reshape((-1, *core)))

    def with_new_axis(self) -> "Parameters":
        """Append a batch axis of length one."""
        return self.map(lambda value, core: np.expand_dims(value, -1 - len(core)))

    def take(self, index: Any) -> "Parameters":
        """Index the batch axes."""
        return self.broadcast_to(self.batch_shape).map(lambda value, _: value[index])

    def select(self, margins: Sequence[int]) -> "Parameters":
        return replace(self, lam=self.lam[..., list(margins)], rho=self.rho[..., list(margins)])


def require_one_rho(rho: object, rho_margins: object) -> None:
    if (rho is None) == (rho_margins is None):
        raise ValueError(
            "Give either rho, one value for all margins, or rho_margins, one for each margin; "
            f"got {'neither' if rho is None else 'both'}."
        )


def wrong_margins(name: str, found: object, k: object) -> ValueError:
    return ValueError(
        f"{name} must have one entry for each of the {k} margins on its last axis; it has {found}."
    )


def check_batches(k: int | None, shapes: Mapping[str, tuple[int | None, ...]]) -> None:
    """Check that batch shapes broadcast, and catch a `rho` meant as `rho_margins`.

    A length of None is not known yet.
    """
    known = {name: tuple(1 if n is None else n for n in shape) for name, shape in shapes.items()}
    per_margin = k is not None and k > 1 and known.get("rho", ())[-1:] == (k,)
    hint = " rho is one value for all margins; for one in each, use rho_margins=." * per_margin
    try:
        np.broadcast_shapes(*known.values())
    except ValueError:
        found = ", ".join(f"{name} has {shape}" for name, shape in shapes.items())
        raise ValueError(f"The leading axes do not broadcast: {found}.{hint}") from None
    if per_margin and not any(shape for name, shape in shapes.items() if name != "rho"):
        warn(f"These {k} values of rho make a batch of {k} distributions.{hint}")


def _checked(name: str, value: Any, rule: str, holds: Callable[[Floats], Any]) -> Floats:
    try:
        array = np.array(np.ma.filled(np.ma.array(value, dtype=float), np.nan))
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be numeric; got {value!r}.") from None
    if not (valid := holds(array)).all():
        raise ValueError(f"{name} must be {rule}; got {array[~valid][0]}.")
    return array


def check_rate(name: str, value: ArrayLike) -> Floats:
    return _checked(name, value, "finite and at least 0", lambda x: (x >= 0) & np.isfinite(x))


def check_rho(name: str, value: ArrayLike | None) -> Floats:
    return _checked(name, value, "at least 0 and less than 1", lambda x: (x >= 0) & (x < 1))


def check_parameters(
    lam: ArrayLike,
    lam_shared: ArrayLike,
    rho: ArrayLike | None,
    rho_margins: ArrayLike | None = None,
    **extras: ArrayLike,
) -> Parameters:
    """Turn a user's arguments into `Parameters`, or say what is wrong with them."""
    require_one_rho(rho, rho_margins)
    rates, shared = check_rate("lam", lam), check_rate("lam_shared", lam_shared)
    if rates.ndim == 0 or rates.shape[-1] == 0:
        raise ValueError(f"lam must list one rate for each margin; got {lam!r}.")
    k = rates.shape[-1]
    others = tuple(_checked(name, x, "above 0", lambda x: x > 0) for name, x in extras.items())
    shapes = {"lam": rates.shape[:-1], "lam_shared": shared.shape}
    shapes |= {name: x.shape for name, x in zip(extras, others, strict=True)}
    if rho_margins is None:
        each = np.repeat(check_rho("rho", rho)[..., None], k, axis=-1)
    elif (each := check_rho("rho_margins", rho_margins)).shape[-1:] != (k,):
        raise wrong_margins("rho_margins", f"shape {each.shape}", k)
    check_batches(k, shapes | {"rho" if rho_margins is None else "rho_margins": each.shape[:-1]})
    parameters = Parameters(rates, shared, each, others)
    return parameters.broadcast_to(parameters.batch_shape)


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool):
        raise ValueError(f"{name} must be True or False here; got {value!r}.")
