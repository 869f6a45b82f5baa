"""A model's description: its law, and what its parameters depend on. It holds no row of data."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_polyaeppli._core.laws.at_risk import AT_RISK, AtRisk
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.law import Law
from pymc_polyaeppli._core.laws.registry import get_family
from pymc_polyaeppli._core.laws.top_coding import Limits, TopCoded
from pymc_polyaeppli._core.laws.zeros import ZeroInflated, ZeroTruncated
from pymc_polyaeppli._core.links import LOG, LOGIT
from pymc_polyaeppli._core.matrices import Matrix, side_by_side
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli._core.parameters import Parameters
from pymc_polyaeppli.data.formula._grouping import Grouping
from pymc_polyaeppli.data.formula._terms import Terms
from pymc_polyaeppli.model._covariates import Covariates, Exposure, read_exposure
from pymc_polyaeppli.model.mixing._classes import LatentClasses
from pymc_polyaeppli.model.mixing._factors import LatentFactors
from pymc_polyaeppli.model.mixing._gamma import SharedGamma
from pymc_polyaeppli.model.mixing._mixing import Mixing


@dataclass(frozen=True)
class Predictor:
    """The right side of a formula. `margins` lists those whose own rates it is for, if any."""

    terms: Terms
    groups: tuple[Grouping, ...] = ()
    margins: tuple[str, ...] = ()


@dataclass(frozen=True)
class Specification:
    """The fields are named after the arguments of `fit`. A table has no predictors."""

    margins: tuple[str, ...]
    family: str = "mpa"
    rho_margins: bool = False
    shared: bool = True
    classes: int = 0
    factors: int = 0
    panel: str | None = None
    zero_inflated: bool = False
    zero_truncated: bool = False
    top_coded: Limits = ()
    fixed: dict[str, float] = field(default_factory=dict)
    """Values by label."""
    exposure: Exposure = None
    own_predictors: tuple[Predictor, ...] = ()
    shared_predictor: Predictor | None = None
    psi_predictor: Predictor | None = None
    shared_vanishes: bool = False
    """Whether the shared rate is held at zero, because no row of the data recorded two margins."""

    @property
    def k(self) -> int:
        return len(self.margins)

    @property
    def has_formula(self) -> bool:
        return bool(self.own_predictors)

    @property
    def base(self) -> Family:
        return get_family(self.family)

    @property
    def predictors(self) -> Iterator[Predictor]:
        yield from self.own_predictors
        yield from filter(None, (self.shared_predictor, self.psi_predictor))

    @cached_property
    def term_labels(self) -> tuple[str, ...]:
        """The columns of all margins' own terms. One label always stands for the same column."""
        return tuple(dict.fromkeys(x for own in self.own_predictors for x in own.terms.labels))

    def terms_of(self, margin: str) -> Terms:
        return next(own.terms for own in self.own_predictors if margin in own.margins)

    # The laws. With `at_risk`, they have a parameter that says which margins are at risk.

    def _row_law(self, family: Law, at_risk: bool) -> Law:
        law = AtRisk(family) if at_risk else family
        return ZeroInflated(law) if self.zero_inflated else law

    @cached_property
    def mixing(self) -> Mixing:
        if self.classes or self.factors:
            return LatentClasses(self.classes) if self.classes else LatentFactors(self.factors)
        return SharedGamma() if self.panel is not None and self.base.ties_margins else Mixing()

    def mixing_law(self, at_risk: bool = False) -> Mixture | None:
        """Return the law of a unit's rows, if it sums over nodes."""
        return self.mixing.mixture(self._row_law(self.base, at_risk))

    def population_law(self, at_risk: bool = False) -> Law:
        """Return the law of one row's true counts."""
        return self.mixing.population(self._row_law(self.base, at_risk))

    def as_recorded(self, law: Law) -> Law:
        """Return the law of what is recorded of some true counts."""
        law = ZeroTruncated(law) if self.zero_truncated else law
        return TopCoded(law, self.top_coded) if any(self.top_coded) else law

    def join_own(self, matrices: list[Matrix]) -> Matrix:
        """Return one matrix with the columns of `term_labels`, from one for each own predictor."""
        if len(matrices) == 1:
            return matrices[0]
        labels = [x for own in self.own_predictors for x in own.terms.labels]
        return side_by_side(matrices)[:, [labels.index(x) for x in self.term_labels]]

    def labelled_matrices(self, x: Covariates) -> Iterator[tuple[tuple[str, ...], Matrix]]:
        """Yield the labels and the matrix of each kind of fixed terms."""
        yield self.term_labels, x.own
        for predictor, matrix in ((self.shared_predictor, x.shared), (self.psi_predictor, x.psi)):
            if predictor is not None:
                yield predictor.terms.labels, matrix

    def covariates(self, frame: pd.DataFrame, quiet: bool = False) -> Covariates | None:
        """Return the covariates of new rows. Unless `quiet`, warn of any extrapolation."""
        if not self.has_formula:
            return None
        own = self.join_own([x.terms.evaluate(frame, quiet) for x in self.own_predictors])
        shared, psi = (
            None if x is None else x.terms.evaluate(frame, quiet)
            for x in (self.shared_predictor, self.psi_predictor)
        )
        return Covariates(own, shared, psi, *read_exposure(frame, self.exposure, self.margins))

    def parameters(
        self, variables: Mapping[str, Any], x: Covariates | None, effects: Any = (0.0, 0.0)
    ) -> Parameters:
        """Return the law's parameters from the model's variables, which may have leading axes.

        With covariates, the batch has a further axis for the rows. `effects` is added to the logs
        of the own and the shared rates.
        """
        values = {name: np.asarray(value) for name, value in variables.items()}
        declared = self.population_law().parameters
        arrays = {"lam_shared": np.zeros(())} | values
        arrays["rho"] = values["rho_margins"] if self.rho_margins else values["rho"][..., None]
        arrays |= self.mixing.parameters(values)
        if x is None:
            return Parameters(declared, {p.name: arrays[p.name] for p in declared})
        arrays = {
            p.name: np.expand_dims(arrays[p.name], -1 - len(p.axes))
            for p in declared
            if p.name in arrays
        }
        own, shared = x.log_rates(values["beta"], values.get("beta_shared"))
        arrays["lam"] = LOG.invert(own + effects[0])
        if shared is not None and not self.shared_vanishes:
            arrays["lam_shared"] = LOG.invert(shared + effects[1])
        if x.psi is not None:
            arrays["psi"] = LOGIT.invert(values["beta_psi"] @ x.psi.T)
        parameters = Parameters(declared, arrays)
        return (
            parameters
            if x.at_risk is None
            else parameters.extend({AT_RISK: x.at_risk.astype(float)})
        )
