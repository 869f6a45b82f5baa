"""The random variable ops: the compound sampler in stock PyTensor ops, and what PyMC asks of it."""

from typing import Any, ClassVar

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

from pymc_polyaeppli._core.family import CANNOT_DRAW, Family, can_draw
from pymc_polyaeppli._core.limits import MAX_COUNT
from pymc_polyaeppli.distributions._logp import as_counts, row_logp


class _Generator:
    """Offers the methods of a NumPy generator, and threads a PyTensor one through them."""

    def __init__(self, rng: Any) -> None:
        self.rng = rng

    def _draw(self, op: Any, *parameters: Any, **options: Any) -> TensorVariable:
        self.rng, draws = op(*parameters, rng=self.rng, return_next_rng=True, **options)
        return draws

    def poisson(self, rate: Any) -> TensorVariable:
        return self._draw(pt.random.poisson, rate)

    def gamma(self, shape: Any, scale: Any) -> TensorVariable:
        return self._draw(pt.random.gamma, shape.astype("float64"), scale=scale)

    def uniform(self, low: Any, high: Any) -> TensorVariable:
        return self._draw(pt.random.uniform, low, high)


class CountRV(SymbolicRandomVariable):
    """A row of counts from `family`, or a single count if the signature has no margin axis.

    The last axis of rho has one entry for each margin, or one for all.
    """

    family: ClassVar[Family]

    @classmethod
    def row_parameters(cls, *parameters: TensorVariable) -> tuple[TensorVariable, ...]:
        """Return lam, lam_shared, rho and extras, with a margin axis even for a single count."""
        if cls.ndim_supp:
            return parameters
        lam, rho = parameters
        return lam[..., None], pt.zeros((), dtype=lam.dtype), rho[..., None]

    @classmethod
    def _broadcast(cls, size: Any, *parameters: TensorVariable) -> list[TensorVariable]:
        if rv_size_is_none(size):
            size = implicit_size_from_params(*parameters, ndims_params=cls.ndims_params)
        lam, lam_shared, rho, *extras = cls.row_parameters(*parameters)
        lam, rho = (pt.broadcast_to(x, (*size, lam.shape[-1])) for x in (lam, rho))
        lam_shared, *extras = (pt.broadcast_to(x, tuple(size)) for x in (lam_shared, *extras))
        return [x.astype("float64") for x in (lam, lam_shared, rho, *extras)]

    @classmethod
    def rv_op(cls, *parameters: Any, size: Any = None, rng: Any = None) -> TensorVariable:
        inputs = [
            normalize_rng_param(rng),
            normalize_size_param(size),
            *map(pt.as_tensor, parameters),
        ]
        # Fresh inner variables, since the caller may pass one variable as two parameters.
        inner = [*inputs[:2], *(x.type() for x in inputs[2:])]
        lam, lam_shared, rho, *extras = cls._broadcast(*inner[1:])
        # Numba checks nothing, and would return zeros or negative counts.
        valid = [can_draw(lam, lam_shared, rho), *((x > 0).all() for x in extras)]
        lam = CheckAndRaise(ValueError, CANNOT_DRAW)(lam, *valid)
        generator = _Generator(inner[0])
        draws = cls.family.draw(pt, generator, lam, lam_shared, rho, *extras)
        draws = draws if cls.ndim_supp else draws[..., 0]
        return cls(inputs=inner, outputs=[generator.rng, draws])(*inputs)

    def value_as_rows(self, value: TensorVariable) -> TensorVariable:
        return as_counts(value) if self.ndim_supp else as_counts(value)[..., None]

    def node_parameters(self, node: Apply) -> tuple[TensorVariable, ...]:
        return self.row_parameters(*self.dist_params(node))


@_logprob.register(CountRV)
def _logp(op: CountRV, values: Any, rng: Any, size: Any, *parameters: Any, **_: Any) -> Any:
    logp = row_logp(op.family, op.value_as_rows(values[0]), *op.row_parameters(*parameters))
    return maybe_resize(logp, size)


@_change_dist_size.register(CountRV)
def _resize(op: CountRV, rv: TensorVariable, new_size: Any, expand: bool) -> TensorVariable:
    # `size` stays None until it is asked for, so that logp can broadcast past the parameters.
    old = tuple(rv.shape)[: rv.ndim - op.ndim_supp] if expand else ()
    return op.rv_op(*op.dist_params(rv.owner), size=(*new_size, *old))


@_support_point.register(CountRV)
def _typical(op: CountRV, rv: TensorVariable, rng: Any, size: Any, *parameters: Any) -> Any:
    # Rounding the means could give an impossible row. Rounding the clusters cannot.
    lam, lam_shared, rho, *_ = op._broadcast(size, *parameters)
    most = pt.floor(min(MAX_COUNT, op.family.max_total) / lam.shape[-1])
    own, shared = (pt.floor(pt.minimum(x, most / 2)) for x in (lam, lam_shared[..., None]))
    point = pt.floor(pt.minimum((own + shared) / (1 - rho), most)).astype("int64")
    return point if op.ndim_supp else point[..., 0]
