"""The user's priors: checking them, and adding them to a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

_EXAMPLE = "such as pm.Gamma.dist(2, 1)"


def support(prior: TensorVariable) -> tuple[np.ndarray, np.ndarray]:
    """Return the ends of a prior's support, which are those of the transform that PyMC gives it."""
    transform = _default_transform(prior.owner.op, prior)
    if transform is None:
        return np.array(-np.inf), np.array(np.inf)
    with np.errstate(all="ignore"):
        lower, upper = (
            transform.backward(pt.full(prior.shape, end), *prior.owner.inputs).eval(
                mode="FAST_COMPILE"
            )
            for end in (np.float64(-1e300), np.float64(1e300))
        )
    return np.where(lower < -1e290, -np.inf, lower), np.where(upper > 1e290, np.inf, upper)


def check_priors(priors: Any, names: Sequence[str]) -> dict[str, TensorVariable]:
    """Return the priors, if each is an unnamed distribution on the range of one of `names`."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must map names to distributions, {_EXAMPLE}; got {priors!r}.")
    for name, prior in priors.items():
        if name not in names:
            raise ValueError(
                f"priors names {name!r}, but this model's parameters are {list(names)}."
            )
        is_rv = (
            isinstance(prior, TensorVariable)
            and prior.owner
            and isinstance(prior.owner.op, MeasurableOp)
        )
        if not is_rv or not prior.dtype.startswith("float"):
            raise ValueError(
                f"The prior of {name} must be a continuous distribution, {_EXAMPLE}; got {prior!r}."
            )
        if not name.startswith("beta"):
            lower, upper = support(prior)
            most = 1 if name in ("rho", "rho_margins") else np.inf
            if (lower < 0).any() or (upper > most).any():
                raise ValueError(
                    f"The prior of {name} runs from {lower.min():g} to {upper.max():g}, but {name} "
                    f"lies between 0 and {most:g}. Choose another, or use pm.Truncated.dist."
                )
    return dict(priors)


def resized(name: str, prior: TensorVariable, shape: tuple[int, ...]) -> TensorVariable:
    """Return a new variable of the given shape with the prior's law."""
    given = tuple(prior.shape.eval(mode="FAST_COMPILE").tolist())
    if len(given) > len(shape) or any(
        n not in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"The prior of {name} has shape {given}, but {name} has shape {shape}.")
    return change_dist_size(prior, shape[: len(shape) - prior.owner.op.ndim_supp])


class Priors:
    """Adds parameters to the model in context, each with the user's prior or else a default."""

    def __init__(self, priors: Any, names: Sequence[str]) -> None:
        self.given = check_priors(priors, names)

    def add(
        self, name: str, default: Callable[[], TensorVariable], dims: tuple[str, ...] = ()
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        prior = self.given[name] if name in self.given else default()
        return model.register_rv(resized(name, prior, shape), name, dims=dims or None)
