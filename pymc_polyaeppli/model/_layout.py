"""A model's variables, and their places in one vector: labels, ranges and working scales."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Floats, Ints
from pymc_polyaeppli._core.laws.zeros import PSI
from pymc_polyaeppli._core.links import IDENTITY, LOG, RECIPROCAL_ROOT, Link
from pymc_polyaeppli._core.mixing.classes import MULTIPLIERS, WEIGHTS, WEIGHTS_SLACK
from pymc_polyaeppli._core.mixing.factors import LOADINGS
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RHO, Parameter
from pymc_polyaeppli.model._specification import Specification

ABSENT = -1  # The position of a coefficient whose margin lacks that term.

MAX_RHO = 1 - 1e-9  # Clusters of a billion events: far past the largest count.
LEAST_PSI = 1e-12
LOG_ZERO = -40.0  # Stands for the log of a weight or a multiplier that is zero.
MAX_PANEL_SD = 10.0  # Of a unit's gamma multiplier. Its left tail takes ever more nodes.

COEFFICIENT = Parameter("coefficient", (), "finite", -np.inf, np.inf, (False, False))


@dataclass(frozen=True)
class Variable:
    """An array that a fit estimates and a posterior holds."""

    name: str
    parameter: Parameter
    """The law's parameter that it sets, directly or as the coefficients of its terms."""
    dims: tuple[str, ...]
    positions: Ints
    link: Link
    values: Parameter
    """The range of its own values."""

    @property
    def stem(self) -> str:
        """What its labels begin with."""
        return self.name.removesuffix("_margins")

    @property
    def is_coefficient(self) -> bool:
        return self.values == COEFFICIENT

    @property
    def present(self) -> Ints:
        return self.positions[self.positions != ABSENT]


class Layout:
    """`lower` and `upper` bound the working values. They are equal where one is `held`."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.labels = spec, list[str]()
        self.variables: dict[str, Variable] = {}
        self.coords: dict[str, Sequence[Any]] = {"margin": spec.margins}
        self._bounds: list[tuple[float, float]] = []
        self._add_rates()
        by_margin = ("margin",) if spec.rho_margins else ()
        self._add("rho_margins" if by_margin else "rho", RHO, by_margin, (0.0, MAX_RHO))
        if (shape := spec.base.shape) is not None:
            if spec.mixing_law() is not None and shape in spec.mixing_law().adds:  # type: ignore[union-attr]
                self._add(shape.name, shape, (), (0.0, MAX_PANEL_SD), RECIPROCAL_ROOT)
            else:
                self._add(shape.name, shape, shape.axes, (0.0, np.inf), shape.link)
        self._add_latent()
        if spec.psi_predictor is not None:
            self.coords["term_psi"] = spec.psi_predictor.terms.labels
            self._add("beta_psi", PSI, ("term_psi",))
        elif spec.zero_inflated:
            self._add("psi", PSI, (), (LEAST_PSI, 1.0))
        self.lower, self.upper = np.array(self._bounds).T.copy()
        self.held = np.zeros(len(self.labels), dtype=bool)
        if spec.factors:  # Any rotation of the factors gives the same law; this picks one.
            self._hold(self.variables["loading"].positions[np.tri(spec.factors, spec.k, -1) > 0], 0)
        if spec.fixed:
            at, values = [self.labels.index(x) for x in spec.fixed], np.ones(len(self.labels))
            values[at] = list(spec.fixed.values())
            self._hold(at, np.maximum(self.to_working(values)[at], self.lower[at]))

    def _add(
        self,
        name: str,
        parameter: Parameter,
        dims: tuple[str, ...],
        bounds: tuple[float, float] | None = None,
        link: Link = IDENTITY,
        cells: Sequence[tuple[Any, ...]] | None = None,
    ) -> None:
        """Add a variable, which has coefficients if it has no bounds. `cells` lists its entries."""
        axes = [{x: i for i, x in enumerate(self.coords[dim])} for dim in dims]
        positions = np.full([len(axis) for axis in axes], ABSENT)
        values = COEFFICIENT if bounds is None else parameter
        self.variables[name] = variable = Variable(name, parameter, dims, positions, link, values)
        for cell in itertools.product(*axes) if cells is None else cells:
            positions[tuple(axis[x] for axis, x in zip(axes, cell, strict=True))] = len(self.labels)
            self.labels.append(variable.stem + (f"[{', '.join(map(str, cell))}]" if cell else ""))
            self._bounds.append(bounds or (-np.inf, np.inf))

    def _add_rates(self) -> None:
        spec = self.spec
        if not spec.has_formula:
            self._add("lam", LAM, ("margin",), (0.0, np.inf))
            if spec.shared:
                self._add("lam_shared", LAM_SHARED, (), (0.0, np.inf))
            return
        self.coords["term"] = spec.term_labels
        cells = [(name, term) for name in spec.margins for term in spec.terms_of(name).labels]
        self._add("beta", LAM, ("margin", "term"), cells=cells)
        if spec.shared_predictor is not None:
            self.coords["term_shared"] = spec.shared_predictor.terms.labels
            self._add("beta_shared", LAM_SHARED, ("term_shared",))

    def _add_latent(self) -> None:
        spec, logs, limits = self.spec, (LOG_ZERO, np.inf), (LOADINGS.lower, LOADINGS.upper)
        if spec.classes:
            self.coords["class"] = range(1, spec.classes + 1)
            self._add("weight", WEIGHTS, ("class",), logs, LOG)
            self._add("multiplier", MULTIPLIERS, ("class", "margin"), logs, LOG)
            if spec.shared:
                self._add("multiplier_shared", MULTIPLIERS, ("class",), logs, LOG)
        if spec.factors:
            self.coords["factor"] = range(1, spec.factors + 1)
            self._add("loading", LOADINGS, ("factor", "margin"), limits)
            if spec.shared:
                self._add("loading_shared", LOADINGS, ("factor",), limits)

    def _hold(self, positions: Any, working: Any) -> None:
        self.lower[positions] = self.upper[positions] = working
        self.held[positions] = True

    def _through_links(self, method: str, vector: Floats) -> Floats:
        result = np.ones_like(vector) if method == "slope" else np.array(vector, dtype=float)
        for x in self.variables.values():
            if x.link is not IDENTITY:
                result[..., x.present] = getattr(x.link, method)(vector[..., x.present])
        return result

    def to_working(self, values: Floats) -> Floats:
        return self._through_links("apply", values)

    def from_working(self, working: Floats) -> Floats:
        return self._through_links("invert", working)

    def slopes(self, values: Floats) -> Floats:
        """Return the derivative of each value in its working value."""
        return self._through_links("slope", values)

    def report(self, working: Floats) -> Floats:
        """Return the values that users see, in which a log at its floor is exactly zero."""
        values = self.from_working(working)
        for x in self.variables.values():
            if x.link is LOG:
                at_floor = working[..., x.present] <= LOG_ZERO
                values[..., x.present] = np.where(at_floor, 0.0, values[..., x.present])
        return values

    def unpack(self, vector: Floats) -> Arrays:
        """Return the vector's entries by variable. An absent coefficient is zero."""
        padded = np.append(vector, 0.0)
        return {name: padded[x.positions] for name, x in self.variables.items()}

    def positions_of(self, parameter: Parameter) -> Ints:
        """Return where a mixing law's parameter lies, with ABSENT for a missing shared column."""
        own, *shared = (x.positions for x in self.variables.values() if x.parameter == parameter)
        if parameter.axes[-1:] != ("rate",):
            return own
        return np.column_stack([own, *(shared or [np.full(len(own), ABSENT)])])

    def find(self, key: Any, role: str) -> tuple[Variable, Ints]:
        """Return the variable that a name or a label belongs to, and the positions meant."""
        for x in self.variables.values():
            if key in (x.name, x.stem):
                return x, x.positions
        for x in self.variables.values():
            for at in x.present:
                if isinstance(key, str) and self.labels[at] in (key, key.replace(",", ", ", 1)):
                    return x, np.array(at)
        shown = self.labels if len(self.labels) <= 40 else [*self.labels[:40], "..."]
        advice = " For no shared rate, write shared=False." if key == "lam_shared" else ""
        raise ValueError(
            f"{role} names {key!r}, but this model's parameters are {list(self.variables)}, with "
            f"the labels {shown}.{advice}"
        )

    def read_fixed(self, fixed: Any) -> dict[str, float]:
        """Return a user's fixed values by label. A label overrides its variable's name."""
        if not isinstance(fixed, Mapping):
            raise ValueError(
                f"fixed must map names to values, such as {{'rho': 0}}; got {fixed!r}."
            )
        found = [(key, *self.find(key, "fixed")) for key in fixed]
        result = np.full(len(self.labels) + 1, np.nan)
        for key, variable, positions in sorted(found, key=lambda x: -x[2].ndim):
            value = variable.values.check(fixed[key], f"The fixed value of {key}")
            try:
                result[positions] = value
            except (ValueError, TypeError):
                raise ValueError(
                    f"fixed gives {key} the shape {value.shape}, but it has {positions.shape}."
                ) from None
        if self.spec.classes:
            self._check_fixed_classes(result)
        return {x: float(v) for x, v in zip(self.labels, result, strict=False) if not np.isnan(v)}

    def _check_fixed_classes(self, fixed: Floats) -> None:
        weights, multipliers = (fixed[self.positions_of(x)] for x in (WEIGHTS, MULTIPLIERS))
        total, all_fixed = np.nansum(weights), not np.isnan(weights).any()
        if abs(total - 1) > WEIGHTS_SLACK if all_fixed else total >= 1:
            raise ValueError(f"The weights must add up to 1, but the fixed ones give {total:g}.")
        for column in multipliers.T[~np.isnan(multipliers).any(axis=0)]:
            mean = column[0] if np.ptp(column) == 0 else weights @ column
            if not abs(mean - 1) <= WEIGHTS_SLACK:
                raise ValueError(
                    f"A rate's multipliers must have mean 1, which the fixed {column.tolist()} "
                    "need not have. Leave one of them free."
                )
