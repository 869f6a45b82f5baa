"""The random variable ops: their samplers, and what PyMC asks of it."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import (
    _change_dist_size,
    implicit_size_from_params,
    maybe_resize,
    rv_size_is_none,
)
from pymc.logprob.abstract import _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_polyaeppli._core.laws.family import CANNOT_DRAW, Family
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.top_coding import TopCoded
from pymc_polyaeppli._core.laws.zeros import ZeroTruncated
from pymc_polyaeppli._core.limits import MAX_COUNT
from pymc_polyaeppli.distributions._callback import CheckedRate, LawDraws
from pymc_polyaeppli.distributions._logp import as_counts, core_shape, row_logp


class _Generator:
    """Offers the methods of a NumPy generator, and threads a PyTensor one through them."""

    def __init__(self, rng: Any) -> None:
        self.rng = rng

    def _draw(self, op: Any, *parameters: Any, **options: Any) -> TensorVariable:
        self.rng, draws = op(*parameters, rng=self.rng, return_next_rng=True, **options)
        return draws

    def poisson(self, rate: Any) -> TensorVariable:
        return self._draw(pt.random.poisson, CheckedRate()(rate))

    def gamma(self, shape: Any, scale: Any) -> TensorVariable:
        return self._draw(pt.random.gamma, shape.astype("float64"), scale=scale)

    def uniform(self, low: Any, high: Any) -> TensorVariable:
        return self._draw(pt.random.uniform, low, high)

    def seed(self) -> TensorVariable:
        return self._draw(pt.random.integers, 0, 2**62)


def signature_of(law: Law) -> str:
    """The last axis of rho has one entry for each margin, or one for all."""
    letters = {"margin": "k", "rate": "r", "class": "c", "factor": "f"}
    axes = (
        "j" if x.name == "rho" else ",".join(letters[a] for a in x.axes) for x in law.parameters
    )
    return f"[rng],[size],({'),('.join(axes)})->[rng],(k)"


def broadcast_values(law: Law, size: Any, values: Any) -> dict[str, TensorVariable]:
    """Return a row law's parameters by name, each with the full batch shape."""
    pairs = list(zip(law.parameters, values, strict=True))
    if rv_size_is_none(size):
        size = implicit_size_from_params(*values, ndims_params=[len(x.axes) for x, _ in pairs])
    full = {}
    for x, value in pairs:
        core = core_shape(values[0] if x.axes == ("margin",) else value, len(x.axes))
        full[x.name] = pt.broadcast_to(value, (*size, *core)).astype("float64")
    return full


def _draws(law: Law, generator: _Generator, values: dict[str, TensorVariable]) -> TensorVariable:
    if isinstance(law, Family):
        # Numba checks nothing, and would return zeros or negative counts. JAX skips this check, and
        # the NaN then fails that of `CheckedRate`.
        valid = law.can_draw(values)
        lam = CheckAndRaise(ValueError, CANNOT_DRAW)(pt.where(valid, values["lam"], np.nan), valid)
        return law.draw(pt, generator, values | {"lam": lam})
    pairs = ((values[x.name], len(x.axes)) for x in law.parameters)
    rows = (value.reshape((-1, *core_shape(value, n))) for value, n in pairs)
    return LawDraws(law)(generator.seed(), *rows).reshape(values["lam"].shape)


class CountRV(SymbolicRandomVariable):
    """A row of counts from `law`, or a single count if the signature has no margin axis."""

    law: Law

    @classmethod
    def row_parameters(cls, *parameters: TensorVariable) -> tuple[TensorVariable, ...]:
        """Return the law's parameters, with a margin axis even for a single count."""
        if cls.ndim_supp:
            return parameters
        lam, rho = parameters
        return lam[..., None], pt.zeros((), dtype=lam.dtype), rho[..., None]

    @classmethod
    def rv_op(
        cls, *parameters: Any, size: Any = None, rng: Any = None, law: Law | None = None
    ) -> TensorVariable:
        """A family's class has its law. A wrapper's depends on what it wraps, and is given."""
        inputs = [
            normalize_rng_param(rng),
            normalize_size_param(size),
            *map(pt.as_tensor, parameters),
        ]
        # Fresh inner variables, since the caller may pass one variable as two parameters.
        inner, law = [*inputs[:2], *(x.type() for x in inputs[2:])], law or cls.law
        generator = _Generator(inner[0])
        draws = _draws(
            law, generator, broadcast_values(law, inner[1], cls.row_parameters(*inner[2:]))
        )
        op = cls(
            inputs=inner,
            outputs=[generator.rng, draws if cls.ndim_supp else draws[..., 0]],
            extended_signature=signature_of(law) if cls.ndim_supp else None,
        )
        op.law = law
        return op(*inputs)

    def rebuild_rv(self, *args: Any, **kwargs: Any) -> TensorVariable:
        return self.rv_op(*args, law=self.law, **kwargs)

    def value_as_rows(self, value: TensorVariable) -> TensorVariable:
        return as_counts(value) if self.ndim_supp else as_counts(value)[..., None]

    def node_parameters(self, node: Apply) -> tuple[TensorVariable, ...]:
        return self.row_parameters(*self.dist_params(node))


@_logprob.register(CountRV)
def _logp(op: CountRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    logp = row_logp(op.law, op.value_as_rows(values[0]), *op.row_parameters(*parameters))
    return maybe_resize(logp, size)


@_change_dist_size.register(CountRV)
def _resize(op: CountRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    # `size` stays None until it is asked for, so that logp can broadcast past the parameters.
    old = tuple(rv.shape)[: rv.ndim - op.ndim_supp] if expand else ()
    return op.rebuild_rv(*op.dist_params(rv.owner), size=(*new_size, *old))


@_support_point.register(CountRV)
def _typical(op: CountRV, rv: TensorVariable, rng: Any, size: Any, *parameters: Any) -> Any:
    # Rounding the means could give an impossible row. Rounding the clusters cannot.
    values = broadcast_values(op.law, size, op.row_parameters(*parameters))
    lam, lam_shared, rho = values["lam"], values["lam_shared"], values["rho"]
    most = pt.floor(min(MAX_COUNT, op.law.family.max_total) / lam.shape[-1])
    own, shared = (pt.floor(pt.minimum(x, most / 2)) for x in (lam, lam_shared[..., None]))
    point = pt.floor(pt.minimum((own + shared) / (1 - rho), most)).astype("int64")
    if any(isinstance(layer, ZeroTruncated) for layer in op.law.layers):
        point = pt.maximum(point, lam + lam_shared[..., None] > 0)
    if isinstance(op.law, TopCoded):
        point = pt.minimum(point, [limit or MAX_COUNT for limit in op.law.upper])
    if "at_risk" in values:
        point *= values["at_risk"] > 0
    return point if op.ndim_supp else point[..., 0]
