"""A model's variables, and their places in one vector: labels, ranges and working scales."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Arrays, Flags, Floats, Ints
from pymc_polyaeppli._core.correlations import ANGLES
from pymc_polyaeppli._core.differentiation import COMPLEX_STEP, complex_steps
from pymc_polyaeppli._core.links import IDENTITY, LOG
from pymc_polyaeppli._core.parameters import SHARE, Parameter
from pymc_polyaeppli.model import _compatibility as table
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._variable import ABSENT, LOG_ZERO, Variable
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._term import Term

ADVICE = {
    "lam_shared": " For no shared rate, write shared=False.",
    "beta_shared": " For a free shared rate, write shared='~ 1'.",
    "share": " A model has that only with a formula, with shared left out or True, and with no "
    "terms on its share.",
}
"""For a name that the model lacks, how to get what the user probably meant."""


class Layout:
    """`lower` and `upper` bound the working values. They are equal where one is `held`."""

    def __init__(self, spec: Specification) -> None:
        self.spec, self.labels = spec, list[str]()
        self.variables: dict[str, Variable] = {}
        self.coords: dict[str, Sequence[Any]] = {"margin": spec.margins}
        self._bounds: list[tuple[float, float]] = []
        for term in spec.terms:
            self.coords |= term.coords
        self.coords |= spec.mixing.coords
        # The labels keep this order: the family's, the mixing law's, the wrappers', the effects'.
        free = [x for x in spec.predictors.values() if x.parameter not in spec.mixing.adds]
        leading = (*spec.family.parameters, SHARE)
        for variable in itertools.chain(
            *(x.variables() for x in free if x.parameter in leading),
            spec.mixing.variables(spec.shared),
            *(x.variables() for x in free if x.parameter not in leading),
            *(term.variables() for term in spec.random_terms),
        ):
            self._add(variable)
        self.mixing_places = {x.name: self.positions_of(x) for x in spec.mixing.adds}
        self.lower, self.upper = np.array(self._bounds).T.copy()
        self.held = np.zeros(len(self.labels), dtype=bool)
        for name, zeros in spec.mixing.structural_zeros(spec.k).items():
            self._hold(self.mixing_places[name][zeros], 0.0)
        self.from_factors = np.zeros(len(self.labels), dtype=bool)
        """The correlations that follow from a few factors, whose working values are not theirs."""
        for x in (x for x in spec.levelled_terms if x.n_factors is not None):
            places = self.variables[x.named("corr")].present if x.pairs else np.empty(0, int)
            self._hold(places[len(x.start_angles) :], np.pi / 2)
            self.from_factors[places] = x.n_factors != 0
        if spec.fixed:
            at, values = [self.labels.index(x) for x in spec.fixed], np.ones(len(self.labels))
            values[at] = list(spec.fixed.values())
            self._hold(at, np.maximum(self.to_working(values)[at], self.lower[at]))

    def _add(self, variable: Variable) -> None:
        axes = [{x: i for i, x in enumerate(self.coords[dim])} for dim in variable.dims]
        positions = np.full([len(axis) for axis in axes], ABSENT)
        self.variables[variable.name] = replace(variable, positions=positions)
        for cell in variable.cells or itertools.product(*axes):
            positions[tuple(axis[x] for axis, x in zip(axes, cell, strict=True))] = len(self.labels)
            self.labels.append(variable.stem + (f"[{', '.join(map(str, cell))}]" if cell else ""))
            self._bounds.append(variable.bounds or (-np.inf, np.inf))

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

    def positions_by_column(self, term: Fixed) -> Ints:
        """Return where a term's coefficients lie: by margin if it has margins, and by column."""
        return term.for_each_margin(self.variables[term.name].positions)

    def positions_of_term(self, term: Term) -> Ints:
        places = (at for x in term.variables() for at in self.variables[x.name].present)
        return np.fromiter(places, int)

    def value_cov(self, working: Floats, working_cov: Floats, lacking: Flags) -> Floats:
        """Return the covariance of the values; NaN for those that are fixed, or `lacking` one."""
        working_cov = working_cov.copy()
        with np.errstate(invalid="ignore"):
            slopes = self.slopes(self.from_working(working))
        for term in self.spec.random_terms:
            at = self.positions_of_term(term)
            jacobian = term.reported(complex_steps(working[at])).imag / COMPLEX_STEP
            working_cov[at] = jacobian.T @ working_cov[at]
            working_cov[:, at] = working_cov[:, at] @ jacobian
            slopes[at] = 1.0
        slopes[(lacking | self.held) & ~self.from_factors] = np.nan
        return slopes[:, None] * working_cov * slopes

    def report(self, working: Floats) -> Floats:
        """Return the values that users see, in which a log at its floor is exactly zero."""
        values = self.from_working(working)
        for term in self.spec.random_terms:
            at = self.positions_of_term(term)
            values[..., at] = term.reported(working[..., at])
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

    @property
    def shape_positions(self) -> Ints:
        """Where the family's gamma shape lies, if it has one that is a constant."""
        shapes = (x for x in self.variables.values() if x.parameter == self.spec.family.shape)
        return np.array([at for x in shapes if not x.is_coefficient for at in x.present], int)

    @property
    def shared_positions(self) -> Ints:
        """Where the share lies, and all else that acts on shared clusters alone."""
        theirs = (
            x for x in self.variables.values() if x.parameter == SHARE or x.name.endswith("_shared")
        )
        return np.array([at for x in theirs for at in x.present], int)

    def mixing_part(self, vector: Any, absent: Any = 0.0) -> dict[str, Any]:
        """Return the mixing law's entries on the last axis, by the name of their parameter."""
        padded = np.concatenate([vector, np.full((*vector.shape[:-1], 1), absent)], axis=-1)
        return {name: padded[..., at] for name, at in self.mixing_places.items()}

    def with_mixing_part(self, vector: Any, part: Mapping[str, Any]) -> Any:
        """Return a copy of the vector, with the entries of some of those parameters replaced."""
        padded = np.concatenate([vector, np.zeros_like(vector[..., :1])], axis=-1)
        for name, values in part.items():
            padded[..., self.mixing_places[name]] = values
        return padded[..., :-1]

    def standard_form(self, working: Any, held: Flags, mixing: Mixing | None = None) -> Any:
        """Return the one point that stands for all with the same mixing law."""
        part = (mixing or self.spec.mixing).standard_form(
            self.mixing_part(working), self.mixing_part(held, True)
        )
        return self.with_mixing_part(working, part)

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
        advice = ADVICE.get(str(key).partition("[")[0], "")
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
        ranked = {x.named("corr") for x in self.spec.levelled_terms if x.n_factors is not None}
        for x in (x for x in self.variables.values() if x.link is ANGLES):
            given = result[x.present]
            if x.name in ranked and not np.isnan(given).all():
                named = {table.FIXED_CORRELATIONS: f"a fixed {x.name}"}
                table.require_compatible(named, table.RANK)
            if not np.isnan(given).all() and not (
                np.isfinite(given).all() and np.allclose(ANGLES.invert(ANGLES.apply(given)), given)
            ):
                raise ValueError(f"Fix all of {x.name}, at a valid correlation matrix, or none.")
        self.spec.mixing.check_fixed(self.mixing_part(result[:-1], np.nan))
        return {x: float(v) for x, v in zip(self.labels, result, strict=False) if not np.isnan(v)}
