"""What a model from `build_model` tells its posterior about how it was made.

It is all in the labels of two dimensions of the model's constant data. Those survive `model.copy`,
`pm.do` and freezing, and go wherever the posterior is stored.
"""

import functools
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_polyaeppli._core.matrices import dense
from pymc_polyaeppli._core.mixing.classes import MULTIPLIERS
from pymc_polyaeppli._core.mixing.factors import LOADINGS
from pymc_polyaeppli._core.parameters import Parameter
from pymc_polyaeppli.bayes._latent import MIXING_PRIORS
from pymc_polyaeppli.model._across_margins import pooled_variables
from pymc_polyaeppli.model._design import Design
from pymc_polyaeppli.model._documents import read_document, write_document
from pymc_polyaeppli.model._layout import Layout
from pymc_polyaeppli.model._options import arguments_of
from pymc_polyaeppli.model._predictor import Predictor
from pymc_polyaeppli.model._ranges import Ranges, ranges_of
from pymc_polyaeppli.model._specification import Specification
from pymc_polyaeppli.model._stored import read_specification, write_specification
from pymc_polyaeppli.model.terms._group import Group

SETTING = "setting"
"""Its labels are the settings in words. A posterior from release 0.1 has these alone."""

DOCUMENT = "specification"
"""Its one label is the specification, as JSON."""

_LEARNT = ("learnt", "levels", "omitted")  # What depends on the rows, and not on the arguments.


def _alike(first: Any, second: Any, ignored: tuple[str, ...] = ()) -> bool:
    """Whether two pieces of plain data agree, up to rounding and but for some keys."""
    if isinstance(first, dict) and isinstance(second, dict):
        keys = [key for key in first if key not in ignored]
        return first.keys() == second.keys() and all(
            _alike(first[x], second[x], ignored) for x in keys
        )
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(_alike(a, b, ignored) for a, b in pairs)
    if isinstance(first, float) and isinstance(second, float):
        return bool(np.isclose(first, second, rtol=1e-9, atol=1e-12))
    return bool(first == second)


def _formula_groups(predictor: Predictor, margins: tuple[str, ...]) -> list[Group]:
    """Return the group terms of the formula for some margins, in the order of that formula."""
    groups = [x for x in predictor.terms if isinstance(x, Group) and margins in x.places]
    return sorted(groups, key=lambda group: group.places[margins])


def _fingerprint(design: Design) -> list[float]:
    """Return a few sums that change if any row's covariates do, from which no row can be told."""
    if (x := design.covariates) is None:
        return []
    groups = [
        group.name
        for predictor in design.spec.predictors.values()
        for margins in (predictor.fixed.formulas if predictor.fixed else ())
        for group in _formula_groups(predictor, margins)
    ]
    # Stored posteriors have the sums in this order.
    matrices = [x.matrices[term.name] for term in design.spec.fixed_terms]
    matrices += [x.log_exposure, x.at_risk, *(x.matrices[name] for name in groups)]
    matrices += [x.levels[name][:, None] for name in groups]
    matrices += [x.matrices[t.name] for t in design.spec.random_terms if t.name not in groups]
    weights, sums = np.sin(np.arange(1.0, len(x) + 1)), []
    for matrix in matrices:
        if matrix is not None:
            sizes = np.ones(len(x)) @ abs(1.0 * matrix)
            sums += [sizes, 2 + dense(weights @ matrix) / np.where(sizes > 0, sizes, 1)]
    return np.hstack(sums).tolist()


@dataclass(frozen=True)
class Recipe:
    spec: Specification
    fingerprint: list[float]
    counted_by: dict[str, str] = field(default_factory=dict)
    """As in `Design`."""
    ranges: Ranges | None = None

    @classmethod
    def of_design(cls, design: Design) -> Self:
        return cls(design.spec, _fingerprint(design), design.counted_by, ranges_of(design))

    @staticmethod
    @functools.lru_cache(maxsize=8)
    def _read(text: str) -> "Recipe":
        def build(content: Any) -> Recipe:
            spec = read_specification(content["spec"])
            return Recipe(spec, content["fingerprint"], content["counted_by"], content["ranges"])

        return read_document("model", text, "The posterior's specification", build)

    @staticmethod
    def of_model(model: pm.Model) -> "Recipe | None":
        labels = model.coords.get(DOCUMENT) if SETTING in model.coords else None
        return Recipe._read(str(labels[0])) if labels else None

    @staticmethod
    def of_posterior(idata: xr.DataTree) -> "Recipe | None":
        stored = idata.children.get("constant_data")
        if stored is None or f"{DOCUMENT}_stored" not in stored:
            return None
        return Recipe._read(str(stored[DOCUMENT].to_numpy().ravel()[0]))

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.spec)

    @property
    def meaning(self) -> dict[str, Any]:
        """The specification as plain data, but for the units in which a sampler moves."""
        spec = self.spec
        for term in spec.levelled_terms:
            spec = spec.with_term(term.in_own_units())
        return write_specification(spec)

    @property
    def open_to_priors(self) -> dict[str, Parameter]:
        """The variables whose priors a user may replace, with their ranges."""
        variables = self.layout.variables.items()
        ranges = {name: x.values for name, x in variables if x.parameter != MULTIPLIERS}
        sds = [name for term in self.spec.terms for name in term.prior_names]
        if self.spec.pool:
            loadings = [x for _, x in variables if x.parameter == LOADINGS]
            pooled = [*pooled_variables(self.layout), *loadings]
            ranges = {name: x for name, x in ranges.items() if name not in {y.name for y in pooled}}
            sds += [f"pool_sd_{x.stem.removesuffix('_shared')}" for x in pooled]
        return ranges | dict.fromkeys(sds, Parameter("sd"))

    def variables(self, with_groups: bool = True) -> dict[str, tuple[str, ...]]:
        """Return what is read from a posterior, with its dims. The sampler's own never are."""
        variables = self.layout.variables.items()
        dims = {name: x.dims for name, x in variables if not x.of_effects}
        for term in (x for x in self.spec.random_terms if with_groups or not x.has_levels):
            dims |= term.dims
        return dims

    @property
    def coords(self) -> dict[str, Any]:
        return self.layout.coords | {
            dim: x for term in self.spec.terms for dim, x in term.coords.items()
        }

    @property
    def settings(self) -> list[str]:
        """What changes the meaning of the variables, but not their names or labels."""
        spec = self.spec
        arguments = arguments_of(spec)
        options = {
            "family": spec.family.name,
            "exposure": spec.exposure,
            "shared": None if spec.has_shared_rate else str(spec.has_share),
            **{name: arguments[name] for name in MIXING_PRIORS},
            **{layer.name: layer.option for layer in spec.wrappers},
            "pool": spec.pool,
        }
        groups = sorted(term.name for term in spec.random_terms)
        return [*(f"{name}={value}" for name, value in options.items() if value), *groups]

    @property
    def constants(self) -> list[tuple[str, str, list[str]]]:
        """The name, the dimension and the labels of each of the constant data that carry it."""
        content = {"spec": self.meaning, "fingerprint": self.fingerprint}
        document = write_document(
            "model", content | {"counted_by": self.counted_by, "ranges": self.ranges}
        )
        return [("settings", SETTING, self.settings), (f"{DOCUMENT}_stored", DOCUMENT, [document])]

    def attach(self, model: pm.Model) -> None:
        for name, dim, labels in self.constants:
            model.add_coord(dim, labels)
            model.register_data_var(
                pytensor.shared(np.ones(len(labels), np.int8), name=name), dims=dim
            )

    def require_own(self, idata: xr.DataTree) -> None:
        """Refuse the posterior of a model that `build_model` made with other arguments."""
        advice = "Call build_model with the arguments of the model that was sampled."
        stored = idata.children.get("constant_data")
        if stored is not None and "settings" in stored:
            found = stored["settings"][SETTING].to_numpy().tolist()
            if found != self.settings:
                raise ValueError(
                    f"The posterior is of a model with {found}, but this one has {self.settings}. "
                    + advice
                )
        if (theirs := self.of_posterior(idata)) is not None:
            ours, other = self.meaning, theirs.meaning
            for name in (x for x in ours | other if not _alike(ours.get(x), other.get(x), _LEARNT)):
                what = "other terms" if name == "formula_terms" else f"{name}={other[name]}"
                raise ValueError(f"The posterior is of a model with {what}. {advice}")

    def has_other_rows(self, idata: xr.DataTree) -> bool:
        """Whether the posterior saw other covariates. Refuse it if its terms meant other things."""
        if (theirs := self.of_posterior(idata)) is None:
            return False
        if not _alike(self.meaning, theirs.meaning):
            raise ValueError(
                "The model was built on other rows than the posterior saw, so its transforms or "
                "levels differ. Pass the model that was sampled; for new rows, use pa.score."
            )
        return bool(theirs.fingerprint) and not _alike(self.fingerprint, theirs.fingerprint)
