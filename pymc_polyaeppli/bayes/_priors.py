"""The user's priors: checking them, and adding them to a model."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

from pymc_polyaeppli._core.arrays import Floats
from pymc_polyaeppli._core.correlations import sds_and_unit_root
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._variable import ABSENT
from pymc_polyaeppli.model.terms._random import CORRELATION

LKJ_SHAPE = 2.0  # A little more weight on weak correlations than the uniform prior's 1.

NARROWING = 0.2
"""Samplers jitter each start by about 1, which could flip a loading's sign and strand the chain.
Their variables are therefore the loadings over this."""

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


def check_priors(priors: Any, names: Mapping[str, Parameter], layout: Layout) -> dict[str, Any]:
    """Return the priors, if each is an unnamed distribution on the range that `names` gives it.

    A key may be the label of one entry of such a variable. Correlations take LKJ's concentration.
    """
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must map names to distributions, {_EXAMPLE}; got {priors!r}.")
    for key, prior in priors.items():
        name = layout.find(key, "priors")[0].name if "[" in str(key) else key
        if name not in names:
            raise ValueError(
                f"priors names {key!r}, but this model's parameters are {list(names)}."
            )
        if names[name] == CORRELATION:
            if key != name or not (isinstance(prior, int | float) and prior > 0):
                raise ValueError(
                    f"{name} takes one number above 0, the concentration of its LKJ prior; got "
                    f"{prior!r} for {key!r}."
                )
            continue
        is_rv = (
            isinstance(prior, TensorVariable)
            and prior.owner
            and isinstance(prior.owner.op, MeasurableOp)
        )
        if not is_rv or not prior.dtype.startswith("float"):
            raise ValueError(
                f"The prior of {name} must be a continuous distribution, {_EXAMPLE}; got {prior!r}."
            )
        allowed = names[name]
        if allowed.lower == 0 and not prior.owner.op.ndim_supp:
            lower, upper = support(prior)
            if (lower < 0).any() or (upper > allowed.upper).any():
                raise ValueError(
                    f"The prior of {name} runs from {lower.min():g} to {upper.max():g}, but {name} "
                    f"lies between 0 and {allowed.upper:g}. Try pm.Truncated.dist."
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


def times(rows: Any, matrix: Floats) -> Any:
    """Return each row times a matrix, of which there is one for all rows or one for each."""
    return rows @ matrix if matrix.ndim == 2 else (rows[..., None] * matrix).sum(axis=-2)


class Priors:
    """Adds parameters to the model in context, each with the user's prior or else a default."""

    def __init__(self, priors: Any, names: Mapping[str, Parameter], layout: Layout) -> None:
        self.given, self.layout = check_priors(priors, names, layout), layout
        self._by_label = {int(layout.find(x, "priors")[1]): x for x in self.given if "[" in x}

    def _of_label(self, position: int) -> TensorVariable:
        """Return the variable that an entry's own prior gives it."""
        model, name, label = pm.modelcontext(None), f"labelled_{position}", self._by_label[position]
        if self.layout.held[position]:
            raise ValueError(f"{label} is fixed, so it takes no prior.")
        if name not in model:
            model.register_rv(resized(label, self.given[label], ()), name)
        return model[name]

    def held(self, name: str) -> tuple[np.ndarray, Any]:
        """Return which entries of a variable are absent, fixed or have a prior of their own, and
        their values."""
        layout = self.layout
        if name not in layout.variables:
            return np.array(False), np.array(0.0)
        at = layout.variables[name].positions
        fixed = [layout.spec.fixed.get(label, 0.0) for label in layout.labels]
        held, values = (at == ABSENT) | layout.held[at], np.append(fixed, 0.0)[at]
        for position in np.intersect1d(at, list(self._by_label)).astype(int):
            held = held | (at == position)
            values = pt.where(at == position, self._of_label(position), values)
        return held, values

    def named(self, name: str, value: Any, dims: tuple[str, ...]) -> TensorVariable:
        """Add a variable that is computed from others, with any fixed entries put in."""
        held, values = self.held(name)
        value = pt.where(held, values, value) if held.any() else value
        return pm.Deterministic(
            name, pt.as_tensor(values if held.all() else value), dims=dims or None
        )

    def coefficients(self, name: str, mean: Any, sd: Floats, to_beta: Floats) -> TensorVariable:
        """Add coefficients that are some independent normal variables times `to_beta`."""
        dims, (held, values) = self.layout.variables[name].dims, self.held(name)
        scaled = pm.Normal(f"{name}_scaled", 0, sd, dims=dims) + mean
        if held.any():
            scaled = pt.where(held, values / np.linalg.diagonal(to_beta), scaled)
        return self.named(name, times(scaled, to_beta), dims)

    def standard_normal(self, name: str, dims: tuple[str, ...]) -> TensorVariable:
        return pm.Normal(name, dims=dims)

    def correlation_root(self, name: str, size: int, rank: int | None) -> TensorVariable:
        """Return the Cholesky factor of an LKJ correlation matrix.

        It is built from the partial correlations of a C-vine, which are independent beta variables
        (Lewandowski, Kurowicka and Joe, 2009). That leaves the scales a named prior of their own.
        With a `rank`, each loading is standard normal beside a variable's own sd of 1.
        """
        if rank is not None and name in self.given:
            raise ValueError(f"{name} has a rank, so it takes no LKJ prior. Leave one out.")
        if rank == 0:
            return pt.eye(size)
        if rank is not None:
            below = np.tril_indices(size, -1, rank)
            loadings = pt.eye(size, rank) * pm.HalfNormal(f"leading_{name}", shape=rank)
            loadings = loadings[below].set(pm.Normal(f"loading_{name}", shape=len(below[0])))
            return sds_and_unit_root(pt.linalg.cholesky(pt.eye(size) + loadings @ loadings.T))[1]
        if self.held(name)[0].any():
            raise ValueError(f"build_model cannot fix {name}. pa.fit can.")
        rows, columns = np.tril_indices(size, -1)
        shape = self.given.get(name, LKJ_SHAPE) + (size - 2 - columns) / 2
        partial = pt.eye(size)[rows, columns].set(2 * pm.Beta(f"partial_{name}", shape, shape) - 1)
        log_left = pt.log1p(-((partial * np.tri(size, k=-1)) ** 2)) @ np.tri(size, k=-1).T
        return partial * pt.exp(log_left / 2)

    def add(
        self, name: str, default: Callable[[], TensorVariable], dims: tuple[str, ...] = ()
    ) -> TensorVariable:
        model, held = pm.modelcontext(None), self.held(name)[0]
        if held.all():
            return self.named(name, 0.0, dims)
        shape = tuple(len(model.coords[dim]) for dim in dims)
        prior = resized(name, self.given[name] if name in self.given else default(), shape)
        if not held.any():
            return model.register_rv(prior, name, dims=dims or None)
        return self.named(name, model.register_rv(prior, f"{name}_free", dims=dims), dims)
