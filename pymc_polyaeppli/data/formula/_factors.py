"""The columns that one factor adds to a term, and which terms take a factor's every level."""

import functools
import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_polyaeppli._core.matrices import WIDE, Matrix, dense
from pymc_polyaeppli.data.formula._columns import level_codes, levels_of, plain
from pymc_polyaeppli.data.formula._expression import Expression
from pymc_polyaeppli.data.formula._transforms import Categories

type Block = tuple[tuple[int, bool], ...]
"""A product of factors: each one's number, and whether it has a column for every level."""


def _as_categories(value: Any) -> Categories | None:
    if isinstance(value, pd.Categorical) or np.asarray(value).dtype.kind == "U":
        return Categories(value)
    return value if isinstance(value, Categories) else None


@dataclass(frozen=True)
class Factor:
    """An expression with its coding: `width` columns of numbers, or a contrast on `levels`."""

    expression: Expression
    width: int = 1
    levels: tuple[Any, ...] | None = None
    contrast: str = "treatment"
    omitted: int = 0

    @classmethod
    def learn(cls, expression: Expression, value: Any, n_rows: int, least_levels: int) -> Self:
        categories, label = _as_categories(value), expression.label
        values = value if categories is None else categories.values
        shape = getattr(values, "shape", ())
        if shape[:1] != (n_rows,) or len(shape) > (2 if categories is None else 1):
            raise ValueError(f"The term {label!r} does not give one value for each row.")
        if categories is None:
            if values.dtype.kind not in "biuf":
                raise ValueError(f"The term {label!r} gives neither real numbers nor categories.")
            return cls(expression, values.size // n_rows)
        if pd.isna(values).any():
            raise ValueError(f"The term {label!r} is nan in some rows, so they have no level.")
        levels = levels_of(values)
        if categories.levels is not None:
            listed = [plain(x) for x in categories.levels]
            if len(listed) != len(levels) or set(listed) != set(levels):
                raise ValueError(f"In {label!r}, levels must list each of {levels} once.")
            levels.sort(key=listed.index)
        if len(levels) < least_levels:
            raise ValueError(f"The term {label!r} has one level only. Leave it out of the formula.")
        kind, omitted = categories.contrast.kind, categories.contrast.omitted
        if omitted is None:
            omitted = levels[0 if kind == "treatment" else -1]
        if np.ndim(omitted) or omitted not in levels:
            raise ValueError(f"In {label!r}, {omitted!r} is not among the levels {levels}.")
        return cls(expression, 1, tuple(levels), kind, levels.index(omitted))

    def is_level_of(self, name: str) -> bool:
        """Whether its levels are the values of one column, and one of them is the reference."""
        expression = self.expression
        is_column = name == expression.label or name in expression.coded_columns
        is_alone = is_column and len(expression.columns) == 1
        return is_alone and self.levels is not None and self.contrast == "treatment"

    def labels(self, full: bool) -> list[str]:
        name = self.expression.label
        if self.levels is None:
            return [name] if self.width == 1 else [f"{name}[{i}]" for i in range(self.width)]
        shown = [str(level) for level in self.levels]
        if name.endswith(")"):  # C(year) holds floats, and shows 2001.0 as 2001.
            shown = [re.sub(r"^(-?\d+)\.0$", r"\1", level) for level in shown]
        if not full or self.contrast == "sum":
            del shown[self.omitted]
            shown = ["mean", *shown] if full else shown
        return [f"{name}[{level}]" for level in shown]

    def columns(self, value: Any, full: bool, index: pd.Index) -> Matrix:
        if self.levels is None:
            return np.asarray(value, dtype=float).reshape(len(index), self.width)
        values = pd.Series(value.values if isinstance(value, Categories) else value, index)
        codes = level_codes(values, self.levels, f"the term {self.expression.label!r}")
        coding = (
            np.eye(len(self.levels))
            if len(self.levels) < WIDE
            else sparse.eye_array(len(self.levels), format="csr")
        )
        if full and self.contrast == "treatment":
            return coding[codes]
        kept = coding[:, np.delete(np.arange(len(self.levels)), self.omitted)]
        if self.contrast == "sum":
            kept = dense(kept) - dense(coding[:, [self.omitted]])
            kept = np.insert(kept, 0, 1.0, axis=1) if full else kept
        return kept[codes]


@functools.lru_cache(maxsize=256)
def full_rank_blocks(
    terms: tuple[tuple[int, ...], ...], is_categorical: tuple[bool, ...]
) -> tuple[tuple[Block, ...], ...]:
    """Return the blocks that span each term, less what the terms inside it or before it span."""
    if not any(is_categorical):
        return tuple((tuple((i, False) for i in term),) for term in terms)
    from formulaic import Formula

    def numeric(term: tuple[int, ...]) -> set[int]:
        return {i for i in term if not is_categorical[i]}

    order: list[tuple[int, ...]] = []
    for term in terms:
        inside = [set(term) < set(other) and numeric(term) == numeric(other) for other in order]
        order.insert([*inside, True].index(True), term)
    # The choice depends only on which factors are categorical, so two rows stand in for the data.
    stand_in = pd.DataFrame(
        {
            f"f{i}": pd.Categorical(["a", "b"]) if x else [0.0, 1.0]
            for i, x in enumerate(is_categorical)
        }
    )
    formula = Formula([":".join(f"f{i}" for i in term) or "1" for term in order], _ordering="none")
    structure = formula.get_model_matrix(stand_in, output="numpy").model_spec.structure
    blocks = {}
    for term, encoded in zip(order, structure, strict=True):
        found = (
            [(int(x.factor.expr[1:]), not x.reduced) for x in scoped.factors]
            for scoped in encoded.scoped_terms
        )
        # A block that stands in for a missing lower term lists its categorical factors first.
        blocks[term] = tuple(
            tuple(sorted(x, key=lambda pair: len(x) < len(term) and not is_categorical[pair[0]]))
            for x in found
        )
    # Columns come as the terms were written, but a categorical term precedes its interactions.
    shown = [term for term in order if len(numeric(term)) < len(term)]
    for position, term in enumerate(terms):
        if term not in shown:
            shown.insert(position, term)
    return tuple(blocks[term] for term in shown)
