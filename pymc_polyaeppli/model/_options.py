"""The arguments that choose a model, and the combinations that are refused."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arguments import check_count, check_flag
from pymc_polyaeppli._core.laws.registry import get_family
from pymc_polyaeppli._core.laws.top_coding import Limits, check_upper
from pymc_polyaeppli._core.mixing.factors import FACTOR_FAMILIES, MAX_FACTORS
from pymc_polyaeppli.model._covariates import Exposure
from pymc_polyaeppli.model.mixing._classes import MAX_CLASSES


@dataclass(frozen=True)
class Options:
    """As the user gave them to `fit`, `select` or `build_model`."""

    formula: Any = None
    family: Any = "mpa"
    rho_margins: Any = False
    shared: Any = None
    exposure: Any = None
    frequencies: Any = None
    weights: Any = None
    fixed: Any = None
    classes: Any = None
    factors: Any = None
    panel: Any = None
    zero_inflated: Any = False
    zero_truncated: Any = False
    top_coded: Any = None

    def law_fields(self) -> dict[str, Any]:
        """Return the specification's fields that need no data, or refuse their combination."""
        family = get_family(self.family)
        classes = check_count(
            "classes", 1 if self.classes is None else self.classes, 1, MAX_CLASSES
        )
        factors = check_count("factors", self.factors or 0, 0, MAX_FACTORS)
        inflated = isinstance(self.zero_inflated, str) or check_flag(
            "zero_inflated", self.zero_inflated
        )
        truncated = check_flag("zero_truncated", self.zero_truncated)
        is_panel, is_mixed = self.panel is not None, classes > 1 or factors > 0
        for refused, message in (
            (
                classes > 1 and factors,
                "Give classes= or factors=, not both. pa.select tries each kind.",
            ),
            (
                factors and family.name not in FACTOR_FAMILIES,
                f"factors= goes with family='mpa' or 'nb_mpa', not {family.name!r}. Write one of "
                "those, or use classes=.",
            ),
            (
                is_panel and not (is_mixed or family.ties_margins),
                "panel= needs something that a unit's rows share. Add factors=1, classes=2 or "
                "family='gamma_mpa'. For standard errors alone, write cluster= instead.",
            ),
            (
                is_panel and is_mixed and family.ties_margins,
                "panel= takes classes or the gamma multiplier, not both. Write family='nb_mpa' "
                "with classes=, or leave classes= out.",
            ),
            (
                inflated and truncated,
                "Zero-truncated data cannot show extra zeros. Leave zero_inflated= out.",
            ),
            (
                is_panel and truncated,
                "panel= needs each unit's rows with no event too. Add those rows, or write "
                "cluster= in place of panel=.",
            ),
        ):
            if refused:
                raise ValueError(message)
        return {
            "family": family.name,
            "rho_margins": check_flag("rho_margins", self.rho_margins),
            "classes": classes if classes > 1 else 0,
            "factors": factors,
            "panel": self.panel,
            "zero_inflated": inflated,
            "zero_truncated": truncated,
        }

    @property
    def shared_terms(self) -> str | None:
        """The text of the shared rate's terms, or None if there is no shared rate."""
        if self.shared is None or isinstance(self.shared, bool | np.bool):
            return "1" if self.shared is None or self.shared else None
        if not isinstance(self.shared, str):
            raise ValueError(
                f"shared must be terms such as '~ x + z', or False; got {self.shared!r}."
            )
        return self.shared.strip().removeprefix("~")

    def limits(self, margins: tuple[str, ...]) -> Limits:
        given = self.top_coded
        if isinstance(given, Mapping):
            by_margin = _by_margin("top_coded", given, margins)
            given = [by_margin.get(name) for name in margins]
        elif np.ndim(given) == 0:
            given = [given] * len(margins)
        if len(given) != len(margins):
            raise ValueError(
                f"top_coded must give limits by margin, such as {{{margins[0]!r}: 8}}."
            )
        return tuple(check_upper("A limit in top_coded", limit) for limit in given)

    def exposures(self, margins: tuple[str, ...]) -> Exposure:
        if isinstance(self.exposure, Mapping):
            return _by_margin("exposure", self.exposure, margins)
        return self.exposure


def _by_margin(role: str, given: Mapping[Any, Any], margins: tuple[str, ...]) -> dict[str, Any]:
    for name in given:
        if str(name) not in margins:
            raise ValueError(f"{role} names {name!r}, but the margins are {list(margins)}.")
    by_name = {str(name): value for name, value in given.items()}
    return {name: by_name[name] for name in margins if name in by_name}
