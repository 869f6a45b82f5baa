"""A model: a law, and a predictor for each of its parameters. It holds no row of data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.laws.at_risk import AT_RISK, AtRisk
from pymc_polyaeppli._core.laws.by_mean import ByMean
from pymc_polyaeppli._core.laws.family import Family
from pymc_polyaeppli._core.laws.law import Law, Limits, Recording, Wrapper
from pymc_polyaeppli._core.laws.split import Split
from pymc_polyaeppli._core.laws.top_coding import open_at
from pymc_polyaeppli._core.matrices import Matrix
from pymc_polyaeppli._core.mixing.classes import WEIGHTS
from pymc_polyaeppli._core.mixing.mixture import Mixture
from pymc_polyaeppli._core.parameters import LAM, LAM_SHARED, RATES, SHARE, Parameter, Parameters
from pymc_polyaeppli.model._covariates import Covariates, Exposure, read_exposure
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model.mixing._mixing import Mixing
from pymc_polyaeppli.model.mixing._regressed_classes import ODDS
from pymc_polyaeppli.model.terms._fixed import Fixed
from pymc_polyaeppli.model.terms._offset import Offset
from pymc_polyaeppli.model.terms._random import Levelled
from pymc_polyaeppli.model.terms._term import Term


@dataclass(frozen=True)
class Specification:
    margins: tuple[str, ...]
    law: Law
    """The family in its wrappers. The mixing goes round all but those that record the counts."""
    predictors: dict[str, Predictor]
    """By the name of the law's parameter. One that has none is switched off."""
    mixing: Mixing = field(default_factory=Mixing)
    panel: str | None = None
    """The column of the units for which the mixing is drawn once."""
    exposure: Exposure = None
    fixed: dict[str, float] = field(default_factory=dict)
    """Values by label."""
    shared_vanishes: bool = False
    """Whether shared clusters are held at zero. A share is, where the data show none. A free rate
    is, where no row recorded two margins."""
    pool: bool = False
    """Whether the margins' own values are normal across margins."""
    history_shift: tuple[float, ...] = ()
    """By margin: what a balanced fit adds to the effects that a history gives a unit."""

    @property
    def k(self) -> int:
        return len(self.margins)

    @property
    def family(self) -> Family:
        return self.law.family

    @property
    def has_share(self) -> bool:
        """Whether the formula gives whole cluster rates, of which a share is shared."""
        return SHARE.name in self.predictors

    @property
    def has_shared_rate(self) -> bool:
        """Whether the formula gives own cluster rates, beside a free shared rate."""
        return LAM_SHARED.name in self.predictors

    @property
    def shared(self) -> bool:
        """Whether the model has parameters for shared clusters, of either kind."""
        return self.has_share or self.has_shared_rate

    @property
    def is_split(self) -> bool:
        """Whether the formula's rates must be split. With a share held at 0 they need not be."""
        return self.has_share and not self.shared_vanishes

    @property
    def shares_clusters(self) -> bool:
        """Whether the likelihood must sum over shared clusters."""
        return self.is_split or self.has_shared_rate

    @property
    def share_moves_means(self) -> bool:
        """It does where shared clusters count for more or less than own ones in a row's mean."""
        return self.is_split and bool(self.family.clusters.weighted or ODDS.name in self.predictors)

    @property
    def has_tying_layer(self) -> bool:
        """Whether the family or a wrapper makes margins dependent, shared clusters apart."""
        return any(layer.ties_margins for layer in (*self.row_law().layers, *self.recordings))

    @property
    def is_by_mean(self) -> bool:
        return any(isinstance(layer, ByMean) for layer in self.wrappers)

    @property
    def upper(self) -> Limits:
        return self.law.limits(self.k)

    @property
    def wrappers(self) -> list[Wrapper]:
        """From the inside out."""
        return [layer for layer in reversed(self.law.layers) if isinstance(layer, Wrapper)]

    @property
    def recordings(self) -> list[Recording]:
        return [layer for layer in self.wrappers if isinstance(layer, Recording)]

    @cached_property
    def terms(self) -> list[Term]:
        return [term for predictor in self.predictors.values() for term in predictor.terms]

    @property
    def fixed_terms(self) -> list[Fixed]:
        return [term for term in self.terms if isinstance(term, Fixed)]

    @property
    def own_terms(self) -> list[Fixed]:
        """The fixed terms, apart from those that are common to margins. A predictor has one."""
        return [x.fixed for x in self.predictors.values() if x.fixed is not None]

    @property
    def idle_in_means(self) -> list[Parameter | None]:
        """The parameters on which no mean depends."""
        return [self.family.shape] if self.share_moves_means else [self.family.shape, SHARE]

    @property
    def mean_terms(self) -> list[Fixed]:
        """The fixed terms that act on the means."""
        if self.is_by_mean:
            return [x for x in self.fixed_terms if x.parameter in RATES]
        return [x for x in self.fixed_terms if x.parameter not in self.idle_in_means]

    @property
    def covariate_terms(self) -> list[Term]:
        """All through which covariates act on the means, but for those with levels."""
        others = (x for x in self.terms if not (x.has_levels or isinstance(x, Fixed)))
        return [*self.mean_terms, *others]

    @property
    def random_terms(self) -> list[Any]:
        return [term for term in self.terms if term.is_random]

    @property
    def levelled_terms(self) -> list[Levelled]:
        return [term for term in self.terms if isinstance(term, Levelled)]

    @property
    def unit_terms(self) -> list[Levelled]:
        """Those that a history acts on: that with the most levels, and any others of its unit."""
        terms = sorted(self.levelled_terms, key=lambda term: -term.n_levels)
        return [term for term in terms if term.unit == terms[0].unit]

    @property
    def covariate_levels(self) -> dict[str, list[Any] | None]:
        """The levels of each column that the terms read as a covariate; None for a number."""
        every = [terms for term in self.terms for terms in term.covariates]
        numbers = dict.fromkeys(name for terms in every for name in terms.columns)
        return numbers | {name: x for terms in every for name, x in terms.levels.items()}

    @property
    def has_formula(self) -> bool:
        return bool(self.terms)

    def option_of(self, parameter: Parameter) -> str:
        """Return what messages call the argument that gives a parameter its terms."""
        names = {LAM: "the formula", LAM_SHARED: "shared"}
        names |= {added: layer.name for layer in self.wrappers for added in layer.adds}
        return names.get(parameter, f"terms[{parameter.suffix[1:]!r}]")

    def with_term(self, term: Term) -> "Specification":
        """Return the model with this term in place of the one of its name."""
        predictors = {
            name: replace(x, terms=tuple(term if y.name == term.name else y for y in x.terms))
            for name, x in self.predictors.items()
        }
        return replace(self, predictors=predictors)

    def without(self, is_dropped: Callable[[Term], bool]) -> "Specification":
        """Return the model in which all effects of some random terms are zero."""
        predictors = {
            name: replace(
                x,
                terms=tuple(filterfalse(is_dropped, x.terms)),
                joined=tuple(filterfalse(is_dropped, x.joined)),
            )
            for name, x in self.predictors.items()
        }
        return replace(self, predictors=predictors)

    def without_random_terms(self) -> "Specification":
        theirs = {x.stem for term in self.random_terms for x in term.variables()}
        fixed = {x: value for x, value in self.fixed.items() if x.partition("[")[0] not in theirs}
        return replace(self.without(lambda term: term.is_random), fixed=fixed)

    def without_levels(self) -> "Specification":
        return self.without(lambda term: term.has_levels)

    # The laws. If the rows `x` say which margins are at risk, they have a parameter for that.

    def row_law(self, x: Covariates | None = None) -> Law:
        """Return the law of one row's true counts, before any mixing."""
        law = self.law.layers[len(self.recordings)]
        if self.is_split and isinstance(law, ByMean):
            law = law.base  # Means become rates before the split.
        return law if x is None or x.at_risk is None else law.around(AtRisk(self.family))

    def mixture(self, x: Covariates | None = None) -> Mixture | None:
        """Return the law of a unit's rows, if it sums over nodes."""
        return self.mixing.mixture(self.row_law(x))

    def population_law(self, x: Covariates | None = None) -> Law:
        """Return the law of one row's true counts."""
        return self.mixing.population(self.row_law(x))

    def before_split(self, law: Law, kind: type[Split] = Split) -> Law:
        """Return a law of own and shared rates as one of what the formula predicts."""
        if not self.is_split:
            return law
        return ByMean(kind(law)) if self.is_by_mean else kind(law)

    def predicted_law(self, x: Covariates | None = None) -> Law:
        """Return the population law, as it takes the parameters that are `predicted`."""
        return self.before_split(self.population_law(x))

    def coded(self, counts: Ints) -> Ints:
        """Return recorded counts as the law of the true ones takes them: limits are open."""
        return open_at(counts, self.upper)

    def as_recorded(self, law: Law) -> Law:
        """Return the law of what is recorded of some true counts."""
        for recording in self.recordings:
            law = replace(recording, base=law)
        return law

    def covariates(
        self,
        frame: pd.DataFrame,
        quiet: bool = False,
        matrices: dict[str, Matrix] | None = None,
        unseen: Sequence[Levelled] = (),
    ) -> Covariates | None:
        """Return the covariates of some rows. Unless `quiet`, warn of any extrapolation.

        The rows are of new levels in the terms that are `unseen`, and need no columns for those.
        """
        if not self.has_formula:
            return None
        frames = dict.fromkeys((term.name for term in self.terms), frame)
        for term in unseen:
            absent = {name: x for name, x in term.placeholders.items() if name not in frame.columns}
            frames[term.name] = frame.assign(**absent)
        matrices = matrices or {x.name: x.matrix(frames[x.name], quiet) for x in self.terms}
        codes = {term.name: term.level_codes(frames[term.name]) for term in self.terms}
        levels = {name: x for name, x in codes.items() if x is not None}
        x = self._with_exposure(frame, matrices, levels)
        for term in unseen:
            x = term.as_unseen(x)
        return x

    def changed(self, x: Covariates, frame: pd.DataFrame) -> Covariates:
        """Return the rows `x` with the covariates of a frame. They stay in their levels."""
        matrices = {term.name: term.changed(x, frame) for term in self.terms}
        return self._with_exposure(frame, matrices, x.levels)

    def _with_exposure(
        self, frame: pd.DataFrame, matrices: dict[str, Matrix], levels: dict[str, Ints]
    ) -> Covariates:
        logs, at_risk = read_exposure(frame, self.exposure, self.margins)
        return Covariates(matrices, levels, logs + self.offsets(matrices), at_risk)

    def offsets(self, matrices: Mapping[str, Matrix]) -> Any:
        """Return what any `offset()` adds to each row's k + 1 log rates."""
        terms = (term for term in self.terms if isinstance(term, Offset))
        return sum(term.on_rates(matrices, self.margins) for term in terms)

    def parameters(self, variables: Mapping[str, Any], x: Covariates | None) -> Parameters:
        """Return the population law's parameters from the model's variables.

        Those may have leading axes. With covariates, the batch has a further axis for the rows.
        """
        return self.after_split(self.predicted(variables, x), x)

    def after_split(self, predicted: Parameters, x: Covariates | None) -> Parameters:
        """Return the population law's parameters, with own and shared rates."""
        law = self.population_law(x)
        for layer in self.before_split(law).layers[: -len(law.layers)]:
            assert isinstance(layer, Wrapper)
            predicted = layer.inner(predicted)
        return predicted

    def predicted(self, variables: Mapping[str, Any], x: Covariates | None) -> Parameters:
        """Return the parameters as the predictors give them. Random effects act on these."""
        values = {name: np.asarray(value) for name, value in variables.items()}
        arrays = self.mixing.parameters(values) | {LAM_SHARED.name: np.zeros(())}
        declared = self.predicted_law(x).parameters
        for parameter in declared:
            name, predictor = parameter.name, self.predictors.get(parameter.name)
            if parameter == LAM_SHARED and self.shared_vanishes:
                predictor = None
            if x is not None and predictor is not None and predictor.terms:
                array = predictor.value(values, x, predictor.inverse_link)
            elif x is not None and parameter == WEIGHTS and ODDS.name in self.predictors:
                array = self.predictors[ODDS.name].value(values, x, partial(softmax, axis=-2)).mT
            elif x is not None and parameter == AT_RISK:
                array = np.asarray(x.at_risk, dtype=float)
            else:
                array = arrays[name] if predictor is None else values[predictor.name]
                own_axes = len(parameter.axes) if predictor is None else bool(predictor.margins)
                array = array if x is None else np.expand_dims(array, -1 - own_axes)
            is_common = predictor is not None and parameter.axes and not predictor.margins
            arrays[name] = array[..., None] if is_common else array
        return Parameters(declared, {x.name: arrays[x.name] for x in declared})
