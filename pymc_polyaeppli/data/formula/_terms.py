"""Terms with all that they learnt from a frame, as plain data that hold none of its rows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli._core.matrices import Matrix, is_sparse, row_products, side_by_side
from pymc_polyaeppli._core.messages import warn
from pymc_polyaeppli.data._counts import show, to_numbers
from pymc_polyaeppli.data.formula._calls import Term
from pymc_polyaeppli.data.formula._columns import (
    NEVER_DROPPED,
    complete_column,
    kind_of,
    level_codes,
    levels_of,
)
from pymc_polyaeppli.data.formula._factors import Block, Factor, full_rank_blocks
from pymc_polyaeppli.data.formula._suspects import warn_of_lookalikes, warn_of_numbers_as_text

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Column:
    """How a column is read. A number in C() has levels, but stays a number for other terms."""

    numeric: bool
    levels: list[Any] | None = None

    @classmethod
    def learn(cls, frame: pd.DataFrame, name: str, coded: bool, least_levels: int) -> Self:
        column = complete_column(frame, name, "The formula")
        if (kind := kind_of(column)) == "time" and not coded:
            raise ValueError(
                f"Column {name!r} holds dates or times. Turn them into numbers or categories."
            )
        levels = levels_of(column) if coded or kind != "number" else None
        if levels is not None and len(levels) < least_levels:
            raise ValueError(f"Column {name!r} has one level only. Leave it out of the formula.")
        if kind == "category" and not (coded or isinstance(column.dtype, pd.CategoricalDtype)):
            warn_of_numbers_as_text(column)
        warn_of_lookalikes(name, levels or ())
        return cls(kind == "number", levels)

    def read(self, frame: pd.DataFrame, name: str) -> Any:
        """Return floats that cannot be changed, or a categorical in the order of the levels."""
        column, where = complete_column(frame, name, "The formula"), f"column {name!r}"
        if self.levels is not None:
            codes = level_codes(column, self.levels, where)
            if not self.numeric:
                return pd.Categorical.from_codes(codes, self.levels, ordered=True)
        numbers = to_numbers(column, "Numeric covariates", where).view()
        numbers.flags.writeable = False
        return numbers


@dataclass(frozen=True)
class Terms:
    """`blocks` lists each term's products of `factors`; `learnt` has each transform's state."""

    columns: dict[str, Column]
    factors: tuple[Factor, ...]
    blocks: tuple[tuple[Block, ...], ...]
    learnt: dict[str, Any]

    @classmethod
    def learn(
        cls,
        terms: Sequence[Term],
        frame: pd.DataFrame,
        frequencies: Ints | None = None,
        *,
        contrasts: bool = True,
        least_levels: int = 2,
    ) -> tuple[Self, Matrix]:
        """Return the terms as a frame defines them, and their matrix in that frame.

        Transforms learn from each row as often as `frequencies` says, which by default is once.
        Without `contrasts`, a factor's columns mark its levels, however it was coded.
        A factor with fewer than `least_levels` levels is refused.
        """
        if frequencies is None:
            frequencies = np.ones(len(frame), dtype=np.int64)
        expressions = list(dict.fromkeys(x for term in terms for x in term))
        if any(x.label == INTERCEPT for x in expressions):
            raise ValueError(f"{INTERCEPT!r} is the label of the constant term. Rename the column.")
        coded = {name for x in expressions for name in x.coded_columns}
        names = dict.fromkeys(name for x in expressions for name in x.columns)
        columns = {name: Column.learn(frame, name, name in coded, least_levels) for name in names}
        learnt: dict[str, Any] = {}
        notes: list[str] = []
        data = {name: column.read(frame, name) for name, column in columns.items()}
        values = [x.evaluate(data, learnt, frequencies, notes) for x in expressions]
        factors = tuple(
            Factor.learn(x, value, len(frame), least_levels)
            for x, value in zip(expressions, values, strict=True)
        )
        if not contrasts:
            factors = tuple(replace(x, contrast="treatment") for x in factors)
        blocks = full_rank_blocks(
            tuple(tuple(map(expressions.index, term)) for term in terms),
            tuple(factor.levels is not None for factor in factors),
        )
        result = cls(columns, factors, blocks, learnt)
        if (repeated := pd.Index(result.labels).duplicated()).any():
            label = result.labels[repeated.argmax()]
            raise ValueError(f"Two terms have the label {label!r}. Rename a column or a level.")
        return result, result._matrix(values, frame.index, notes)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names of the matrix's columns. In an interaction, the last factor varies fastest."""
        return tuple(
            ":".join(parts) or INTERCEPT
            for block in itertools.chain(*self.blocks)
            for parts in itertools.product(*(self.factors[i].labels(full) for i, full in block))
        )

    @property
    def by_term(self) -> dict[str, list[str]]:
        """The labels of the columns that each term makes, by the term as it was written."""
        labels, result = iter(self.labels), {}
        for blocks in filter(None, self.blocks):
            widths = ([len(self.factors[i].labels(full)) for i, full in block] for block in blocks)
            name = ":".join(self.factors[i].expression.label for i, _ in max(blocks, key=len))
            result[name or INTERCEPT] = list(itertools.islice(labels, sum(map(math.prod, widths))))
        return result

    @property
    def in_place_of_intercept(self) -> str | None:
        """The term, as in ``0 + g``, that has a column for each level and no reference level."""
        for name, blocks in zip(self.by_term, filter(None, self.blocks), strict=True):
            for block in filter(None, blocks):
                if all(full and self.factors[i].levels is not None for i, full in block):
                    return name
        return None

    @property
    def levels(self) -> dict[str, list[Any]]:
        return {name: x.levels for name, x in self.columns.items() if x.levels is not None}

    def _matrix(self, values: Sequence[Any], index: pd.Index, notes: Sequence[str]) -> Matrix:
        parts = []
        for block in itertools.chain(*self.blocks):
            product = np.ones((len(index), 1))
            for position, (i, full) in enumerate(block):
                columns = self.factors[i].columns(values[i], full, index)
                with np.errstate(all="ignore"):
                    product = row_products(product, columns) if position else columns
            parts.append(product)
        matrix = side_by_side(parts)
        if not np.isfinite(matrix.data if is_sparse(matrix) else matrix).all():
            entries = sparse.coo_array(matrix)
            at, rows = np.isfinite(entries.data).argmin(), entries.row[~np.isfinite(entries.data)]
            in_all = f" There are {len(set(rows)):,} such rows." if len(set(rows)) > 1 else ""
            raise ValueError(
                f"The term {self.labels[entries.col[at]]!r} is {entries.data[at]} in row "
                f"{show(index[entries.row[at]])}.{in_all} {NEVER_DROPPED}"
            )
        for note in dict.fromkeys(notes):
            warn(note)
        return matrix

    def require_rowwise(self) -> None:
        """Refuse a term that would mean something else on other rows."""
        for factor in self.factors:
            if factor.expression.pools_rows:
                raise ValueError(
                    f"The term {factor.expression.label!r} depends on other rows than its own, so "
                    "it would change its meaning on new rows. Use center(), scale() or a column."
                )

    def evaluate(self, frame: pd.DataFrame, quiet: bool = False) -> Matrix:
        """Return the matrix for new rows. Unless `quiet`, warn of any extrapolation."""
        self.require_rowwise()
        notes: list[str] = []
        data = {name: column.read(frame, name) for name, column in self.columns.items()}
        values = [x.expression.evaluate(data, self.learnt, None, notes) for x in self.factors]
        return self._matrix(values, frame.index, [] if quiet else notes)
