"""What a model from `build_model` remembers about how it was made."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_polyaeppli._core.family import Family
from pymc_polyaeppli.bayes._groups import GroupEffects
from pymc_polyaeppli.data._design import Design

_ATTRIBUTE = "_polyaeppli_recipe"

SETTING = "setting"
"""A dimension of the model's constant data. Its labels go wherever the posterior is stored."""


@dataclass(frozen=True)
class Recipe:
    family: Family
    names: tuple[str, ...]
    rho_name: str
    design: Design | None

    @staticmethod
    def of(model: pm.Model) -> "Recipe | None":
        return getattr(model, _ATTRIBUTE, None)

    @property
    def groups(self) -> list[GroupEffects]:
        if self.design is None:
            return []
        own = [GroupEffects(grouping, self.names) for grouping in self.design.own_groups]
        return own + [GroupEffects(grouping, None) for grouping in self.design.shared_groups]

    @property
    def parameters(self) -> list[str]:
        """The variables whose priors a user may replace."""
        rates = ["lam", "lam_shared"] if self.design is None else ["beta", "beta_shared"]
        scales = (group.name("sd") for group in self.groups)
        return [*rates, self.rho_name, *self.family.extras, *scales]

    def variables(self, model: pm.Model) -> list[str]:
        """Return what is read from a posterior. The sampler's own variables never are."""
        effects = (group.name(kind) for group in self.groups for kind in ("effect", "corr"))
        return [*self.parameters, *(name for name in effects if name in model.named_vars)]

    @property
    def settings(self) -> list[str]:
        """What changes the meaning of the variables, but not their names or labels."""
        exposure = self.design and self.design.exposure
        groups = sorted(group.name("effect") for group in self.groups)
        return [f"family={self.family.name}", *[f"exposure={exposure}"] * bool(exposure), *groups]

    def attach(self, model: pm.Model) -> None:
        setattr(model, _ATTRIBUTE, self)
        model.add_coord(SETTING, self.settings)
        in_force = pytensor.shared(np.ones(len(self.settings), dtype=np.int8), name="settings")
        model.register_data_var(in_force, dims=SETTING)

    def require_own(self, idata: xr.DataTree) -> None:
        """Refuse the posterior of a model that `build_model` made with other settings."""
        stored = idata.children.get("constant_data")
        if stored is not None and "settings" in stored:
            found = stored["settings"][SETTING].to_numpy().tolist()
            if found != self.settings:
                raise ValueError(
                    f"The posterior is of a model with {found}, but this one has {self.settings}. "
                    "Call build_model with the arguments of the model that was sampled."
                )
