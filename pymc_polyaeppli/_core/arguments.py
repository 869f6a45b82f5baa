"""Checks on a user's arguments that several public functions share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli._core.parameters import (
    LAM,
    LAM_SHARED,
    MU,
    RATES,
    RHO,
    SHARE,
    Parameters,
)
from pymc_polyaeppli._core.share import rates_of_means

if TYPE_CHECKING:  # The laws check their own options with this module.
    from pymc_polyaeppli._core.laws.family import Family


def require_one_rho(rho: object, rho_margins: object) -> None:
    if (rho is None) == (rho_margins is None):
        raise ValueError(
            "Give either rho, one value for all margins, or rho_margins, one for each margin; "
            f"got {'neither' if rho is None else 'both'}."
        )


def takes_means(
    family: "Family", lam: object, lam_shared: object, mu: object, share: object
) -> bool:
    """Return whether a user gave means and a share, in place of rates. Refuse any mix of them."""
    arguments = {"lam": lam, "lam_shared": lam_shared, "mu": mu, "share": share}
    given = [name for name, value in arguments.items() if value is not None]
    if given == ["lam", "lam_shared"]:
        return False
    if family.clusters.weighted:
        raise ValueError(
            f"{family.label} takes lam and lam_shared, since its means are not proportional to its "
            f"rates; got {given}. The other families also take mu and share."
        )
    if given != ["mu", "share"]:
        raise ValueError(
            "Give either lam and lam_shared, the rates of own and shared clusters, or mu and "
            f"share, the means and the share of their clusters that is shared; got {given}."
        )
    return True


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


def check_parameters(
    family: "Family",
    lam: ArrayLike | None,
    lam_shared: ArrayLike | None,
    rho: ArrayLike | None,
    rho_margins: ArrayLike | None = None,
    mu: ArrayLike | None = None,
    share: ArrayLike | None = None,
    **others: ArrayLike,
) -> Parameters:
    """Turn a user's arguments for a family into `Parameters`, or say what is wrong with them."""
    by_means = takes_means(family, lam, lam_shared, mu, share)
    require_one_rho(rho, rho_margins)
    given = {MU: mu, SHARE: share} if by_means else {LAM: lam, LAM_SHARED: lam_shared}
    arrays = {x.name: x.check(value) for x, value in given.items()}
    first, noun = (MU, "mean") if by_means else (LAM, "rate")
    if arrays[first.name].ndim == 0 or (k := arrays[first.name].shape[-1]) == 0:
        raise ValueError(
            f"{first.name} must list one {noun} for each margin; got {given[first]!r}."
        )
    arrays |= {x.name: x.check(others[x.name]) for x in family.parameters if x.name in others}
    if rho_margins is None:
        arrays["rho"] = np.repeat(RHO.check(rho)[..., None], k, axis=-1)
    else:
        arrays["rho"] = RHO.check(rho_margins, "rho_margins")
    batches = {}
    for x in (*given, *(x for x in family.parameters if x not in RATES)):
        name = "rho_margins" if x == RHO and rho is None else x.name
        shape = arrays[x.name].shape
        if x.axes and shape[-1:] != (k,):
            raise wrong_margins(name, f"shape {shape}", k)
        batches[name] = shape[:-1] if x.axes else shape
    check_batches(k, batches)
    if by_means:
        rates = rates_of_means(np, arrays.pop("mu"), arrays.pop("share"), arrays["rho"])
        arrays["lam"], arrays["lam_shared"] = rates
    return Parameters(family.parameters, arrays)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool):
        raise ValueError(f"{name} must be True or False here; got {value!r}.")
    return bool(value)


def check_count(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        limits = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number, {limits}; got {value!r}.")
    return int(value)


def margin_positions(chosen: Any, names: Sequence[str]) -> list[int]:
    """Return the places of one margin or a list of them, by name."""
    listed = [str(x) for x in ([chosen] if isinstance(chosen, str) else np.ravel(chosen).tolist())]
    if not listed or not set(listed) <= set(names):
        raise ValueError(f"margins must name some of {list(names)}; got {chosen!r}.")
    return [names.index(x) for x in dict.fromkeys(listed)]


def by_margin(role: str, given: Mapping[Any, Any], margins: tuple[str, ...]) -> dict[str, Any]:
    """Return an argument that names margins, in their order."""
    for name in given:
        if str(name) not in margins:
            raise ValueError(f"{role} names {name!r}, but the margins are {list(margins)}.")
    by_name = {str(name): value for name, value in given.items()}
    return {name: by_name[name] for name in margins if name in by_name}
