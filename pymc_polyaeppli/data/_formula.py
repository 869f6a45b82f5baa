"""The right side of a formula, as matrices. The parsing and coding are those of `formulae`."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulae import model_description
from formulae.categorical import ENCODINGS
from formulae.environment import Environment
from formulae.matrices import DesignMatrices
from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner
from formulae.terms import Model

from pymc_polyaeppli._core.series import Floats
from pymc_polyaeppli.data._counts import reject, show, to_numbers

INTERCEPT = "Intercept"

# A formula sees its frame and these, and never the caller's variables. So a misspelt column is an
# error, and a fit can be pickled.
_FUNCTIONS = {"np": np, "log": np.log, "log1p": np.log1p, "exp": np.exp, "sqrt": np.sqrt}
_CODINGS = ("C", "T", "S")  # Calls that make a column categorical.
_NEVER_DROPPED = "No row is dropped for you: fill in or drop such rows yourself."


def split_formula(formula: Any) -> tuple[list[str], str]:
    """Return the columns on the left of ``a + b ~ terms``, and the text on its right."""
    name = r"\s*(?:`[^`]+`|[^`~+]+?)\s*"
    match = isinstance(formula, str) and re.fullmatch(
        rf"({name}(?:\+{name})*)~(.*\S.*)", formula, re.S
    )
    if not match:
        raise ValueError(f"formula must look like 'a + b ~ x + z'; got {formula!r}.")
    parts = re.findall(r"\s*`[^`]+`|[^`+]*[^`+\s]", match[1])
    return [part.strip().strip("`") for part in parts], match[2]


def get_column(frame: pd.DataFrame, name: Any, role: str) -> pd.Series:
    if not isinstance(name, str):
        raise ValueError(f"{role} must be the name of a column; got {type(name).__name__}.")
    if name not in frame.columns:
        raise ValueError(
            f"{role} names {name!r}, which is not among the columns {list(frame.columns)}. "
            "In a formula, put backquotes round a name with spaces or symbols."
        )
    if not isinstance(column := frame[name], pd.Series):
        raise ValueError(f"The frame has more than one column named {name!r}.")
    return column


def complete_column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    column = get_column(frame, name, role)
    rule = "Only counts may be missing"
    reject(column.isna().to_numpy(), column, rule, f"column {name!r}", _NEVER_DROPPED)
    return column


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column.infer_objects())


def _columns(model: Any) -> list[str]:
    """Return the columns that terms use. formulae also lists literals, as "", and contrasts."""
    return sorted(model.var_names - {"", *ENCODINGS})


def _calls(terms: list[Any]) -> list[Any]:
    parts = (part for term in terms for part in getattr(term, "components", ()))
    return [part for part in parts if hasattr(part, "call")]


class Terms:
    """Terms with their coding, learnt from a frame. `levels` lists each categorical column's."""

    def __init__(self, terms: list[Any], frame: pd.DataFrame) -> None:
        self._source = (terms, frame)
        model = Model(*copy.deepcopy(terms))
        self.columns = _columns(model)
        if any(part.call.callee == "offset" for part in _calls(terms)):
            raise ValueError(
                "offset() is not supported. Name the column in exposure=, without the log."
            )
        coded = {
            getattr(part.call.args[0], "name", None)
            for part in _calls(terms)
            if part.call.callee in _CODINGS and part.call.args
        }
        # A number in C() has levels, but it stays a number for the other terms.
        self._categorical: list[str] = []
        self.levels: dict[str, pd.Index] = {}
        for name in self.columns:
            column = complete_column(frame, name, "The formula")
            if pd.api.types.is_datetime64_any_dtype(column) and name not in coded:
                raise ValueError(
                    f"Column {name!r} holds dates. Turn them into numbers or categories."
                )
            if not _is_numeric(column):
                self._categorical.append(name)
            if name in coded or name in self._categorical:
                self.levels[name] = pd.Categorical(column).remove_unused_categories().categories
                if len(self.levels[name]) < 2:
                    raise ValueError(
                        f"Column {name!r} has one level only. Leave it out of the formula."
                    )
        clean = self._clean(frame)
        try:
            with np.errstate(all="ignore"):
                self._coding = DesignMatrices(model, clean, Environment([_FUNCTIONS])).common
        except (KeyError, AttributeError, TypeError) as error:
            raise ValueError(
                f"The formula could not be evaluated ({error}). It may call {list(_FUNCTIONS)} and "
                "the transforms of the formulae package; compute anything else as a column."
            ) from error
        labels = (label for term in self._coding.terms.values() for label in term.labels)
        self.labels = tuple(re.sub(r"(?<=\))\[(-?\d+)\.0\]", r"[\1]", label) for label in labels)
        self.matrix = self._finite(self._coding.design_matrix, frame)

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, self._source  # The objects of formulae do not pickle once they have data.

    def _clean(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return floats, in which powers cannot overflow, and categoricals in the user's order."""
        clean = pd.DataFrame(index=range(len(frame)))
        for name in self.columns:
            column, where = complete_column(frame, name, "The formula"), f"column {name!r}"
            if name in self.levels:
                codes = self.levels[name].get_indexer(pd.Index(column))
                rule = "A fixed effect has no coefficient for a level that the fit did not see"
                reject(codes < 0, column, rule, where, f"It saw {self.levels[name].tolist()}.")
            if name in self._categorical:
                clean[name] = pd.Categorical.from_codes(codes, self.levels[name], ordered=True)
            else:
                clean[name] = to_numbers(column, "Numeric covariates", where)
        return clean

    def _finite(self, matrix: Any, frame: pd.DataFrame) -> Floats:
        matrix = np.asarray(matrix, dtype=float)
        if not (finite := np.isfinite(matrix)).all():
            row, term = np.argwhere(~finite)[0]
            raise ValueError(
                f"The term {self.labels[term]!r} is {matrix[row, term]} in row "
                f"{show(frame.index[row])}. {_NEVER_DROPPED}"
            )
        return matrix

    def _code(self, frame: pd.DataFrame) -> Floats:
        # As categoricals, formulae would insist that new rows hold every level.
        clean = self._clean(frame).astype(dict.fromkeys(self._categorical, object))
        with np.errstate(all="ignore"):
            return self._coding.evaluate_new_data(clean).design_matrix

    def evaluate(self, frame: pd.DataFrame) -> Floats:
        """Return the matrix for new rows."""
        training = self._source[1]
        for row in (0, -1):
            if not np.allclose(self._code(training.iloc[[row]]), self.matrix[row], rtol=1e-7):
                raise ValueError(
                    "A term depends on other rows than its own, as x - np.mean(x) does, so it "
                    "would change its meaning on new rows. Use center(), scale() or a new column."
                )
        return self._finite(self._code(frame), frame)


@dataclass(frozen=True)
class Grouping:
    """The terms whose coefficients vary between the levels of a factor, as in ``(1 + x | g)``."""

    factor: tuple[str, ...]
    terms: Terms
    levels: tuple[str, ...]

    @property
    def name(self) -> str:
        return ":".join(self.factor)


def level_labels(frame: pd.DataFrame, factor: tuple[str, ...]) -> pd.Categorical:
    """Return each row's level as text. 7 and 7.0 are one level, whichever a frame holds."""
    columns = [complete_column(frame, name, "The formula").astype(object) for name in factor]
    codes, combinations = pd.MultiIndex.from_arrays(columns).factorize(sort=True)
    labels = [
        ":".join(str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in combination)
        for combination in combinations
    ]
    return pd.Categorical.from_codes(codes, labels)


def _written_factors(node: Any) -> Iterator[str]:
    """Yield the factors of each ``(terms | factor)`` in a parsed formula."""
    if getattr(getattr(node, "operator", None), "kind", None) == "PIPE":
        yield from {term.factor.name for term in (Model() + Resolver(node).resolve()).group_terms}
        return
    for side in ("left", "right", "expression"):
        if hasattr(node, side):
            yield from _written_factors(getattr(node, side))


def read_terms(text: str, frame: pd.DataFrame) -> tuple[Terms, tuple[Grouping, ...]]:
    """Return the fixed terms and the group terms of a formula's right side."""
    try:
        description = model_description(text)
    except Exception as error:  # formulae's parser has several error types of its own.
        raise ValueError(f"The terms {text.strip()!r} could not be read: {error}") from error
    if description.response is not None or not description.common_terms:
        raise ValueError(f"The terms {text.strip()!r} need a fixed term, such as 1, and no '~'.")
    written = [*_written_factors(Parser(Scanner(text).scan()).parse())] if "|" in text else []
    if len(set(written)) < len(written):
        raise ValueError(
            "Write each grouping factor once, as in (1 + x | g). All its effects are correlated; "
            "independent ones, as (1 | g) + (0 + x | g) asks for, are not supported."
        )
    columns = {name: get_column(frame, name, "The formula") for name in _columns(description)}
    frame = pd.DataFrame(
        {name: column.array for name, column in columns.items()}, index=frame.index
    )
    by_factor: dict[tuple[str, ...], list[Any]] = {}
    for term in description.group_terms:
        if _calls([term.factor]):
            raise ValueError(
                f"A group must be a column, as in (1 | region); got {term.factor.name}."
            )
        factor = tuple(part.name for part in term.factor.components)
        by_factor.setdefault(factor, []).append(term.expr)
    groups = (
        Grouping(factor, Terms(terms, frame), tuple(level_labels(frame, factor).categories))
        for factor, terms in by_factor.items()
    )
    return Terms(description.common_terms, frame), tuple(groups)
