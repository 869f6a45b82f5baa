"""One factor of a term, such as ``log(x + 1)``: checked, labelled and evaluated.

Python's parser sees only operators and placeholders, so it sets the precedence and nothing more.
The tree is then walked here, and never passed to `eval`.
"""

import ast
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pymc_polyaeppli._core.arrays import Ints
from pymc_polyaeppli.data.formula._functions import (
    CONSTANTS,
    FUNCTIONS,
    LOOKUPS,
    OPERATORS,
    POOLING,
    SUMMARIES,
    TAKE_LISTS,
    UFUNCS,
)
from pymc_polyaeppli.data.formula._repeated import written_out
from pymc_polyaeppli.data.formula._tokens import NAME, Token, tokenize
from pymc_polyaeppli.data.formula._transforms import CODINGS, CONTRASTS, REMEMBERING, Memory

_SYMBOLS = {*"+-*/%&|~<>=,()[]", "**", "//", "==", "!=", "<=", ">="}
_ALLOWED = (
    "A term may hold arithmetic, comparisons, literals, columns, NumPy's mathematical functions "
    f"and {', '.join(['I', *CODINGS, *REMEMBERING])}. Compute anything else as a column."
)
_SPELLINGS = {
    **dict.fromkeys(("factor", "as.factor", "ordered"), "C(h)"),
    "relevel": "C(h, Treatment('B'))",
    "ns": "bs(x, df=4), or s(x) to learn the smoothness",
    "ifelse": "np.where(x > 0, x, 0)",
}
_WRITING_KEYWORDS = ("out", "overwrite_input", "copy")
_SLOT = 8  # Each token takes so many characters of what Python parses, so an offset finds it.


def _number(text: str) -> int | float:
    return int(text) if text.isdigit() and len(text) < 19 else float(text)


def _arguments(call: ast.Call) -> list[ast.expr]:
    return [*call.args, *(keyword.value for keyword in call.keywords)]


class Expression:
    """A column, or a call on columns.

    `label` is how results name it. `source` also keeps the backquotes, so it can be read again.
    `pools_rows` says that a row's value depends on the other rows, in a way that is not remembered.
    """

    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        for token in tokens:
            if token.kind == "symbol" and token.text not in _SYMBOLS:
                advice = "For a power, write **." if token.text == "^" else _ALLOWED
                raise token.error(f"{token.text!r} is not allowed here. {advice}")
        parts = (x.text if x.kind == "symbol" else f"t{i}" for i, x in enumerate(tokens))
        self._contrasts: set[str] = set()
        try:
            self._tree = ast.parse("".join(x.ljust(_SLOT) for x in parts), mode="eval").body
            self._check(self._tree)
            self.label, self.source = self._show(self._tree), self._show(self._tree, quoted=True)
        except SyntaxError as error:
            at = min(max((error.offset or 1) - 1, 0) // _SLOT, len(tokens) - 1)
            raise tokens[at].error("this is not a valid expression.") from None
        except (RecursionError, MemoryError):
            raise tokens[0].error("this term is nested too deeply.") from None
        self.columns = tuple(dict.fromkeys(self._columns_in(self._tree)))
        self.pools_rows = self._pools(self._tree)

    def _token(self, node: Any) -> Token:
        """Return a node's first token."""
        return self._tokens[node.col_offset // _SLOT]

    def _callee(self, call: ast.Call) -> str:
        return self._token(call.func).text

    def _is_column(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.Name) or node.id in self._contrasts:
            return False
        token = self._token(node)
        return token.kind == "quoted" or (token.kind == "name" and token.text not in CONSTANTS)

    def _columns_in(self, node: ast.AST) -> Iterator[str]:
        if self._is_column(node):
            yield self._token(node).content
        for child in _arguments(node) if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
            yield from self._columns_in(child)

    @property
    def coded_columns(self) -> set[str]:
        """The columns that C, T or S makes categorical."""
        calls = (x for x in ast.walk(self._tree) if isinstance(x, ast.Call))
        subjects = (x.args[0] for x in calls if self._callee(x) in CODINGS and x.args)
        return {self._token(x).content for x in subjects if self._is_column(x)}

    @property
    def uncoded(self) -> "Expression":
        """What is inside any C, T, S or I."""
        node = self._tree
        while isinstance(node, ast.Call) and self._callee(node) in (*CODINGS, "I"):
            named = (x.value for x in node.keywords if self._token(x).text in ("data", "x"))
            if (inner := next(iter([*node.args, *named]), None)) is None:
                break
            node = inner
        return Expression(tokenize(self._show(node, quoted=True)))

    def _check(self, node: ast.expr, list_allowed: bool = False) -> None:
        children: Sequence[ast.expr]
        match node:
            case ast.Name():
                return
            case ast.Call(func=ast.Name()):
                return self._check_call(node)
            case ast.BinOp(op=op) if type(op) in OPERATORS:
                children = [node.left, node.right]
            case ast.UnaryOp():
                children = [node.operand]
            case ast.Compare():
                children = [node.left, *node.comparators]
            case ast.List() | ast.Tuple() if list_allowed and not any(self._columns_in(node)):
                children = node.elts
            case _:
                raise self._token(node).error(f"this is not allowed here. {_ALLOWED}")
        for child in children:
            self._check(child)

    def _check_call(self, call: ast.Call) -> None:
        name, token = self._callee(call), self._token(call.func)
        if name == "offset":
            raise token.error(
                "offset() is a term of its own, as in x + offset(log(z)), and no part of another."
            )
        if name in _SPELLINGS:
            raise token.error(f"for R's {name}(), write {_SPELLINGS[name]}.")
        if name not in FUNCTIONS:
            raise token.error(f"{name} is not a function that a formula may call. {_ALLOWED}")
        if name in UFUNCS and (len(call.args) != UFUNCS[name].nin or call.keywords):
            raise token.error(f"{name} takes {UFUNCS[name].nin} argument(s), and no keyword.")
        keywords = [self._token(keyword).text for keyword in call.keywords]
        for keyword, text in zip(call.keywords, keywords, strict=True):
            if keyword.arg is None or text in _WRITING_KEYWORDS or keywords.count(text) > 1:
                raise self._token(keyword).error("this argument is not allowed here.")
        for position, argument in enumerate(_arguments(call)):
            # Only as C's contrast is a bare Treatment or Sum not a column.
            bare = isinstance(argument, ast.Name) and self._token(argument).text in CONTRASTS
            if name == "C" and position > 0 and bare:
                self._contrasts.add(ast.unparse(argument))
            self._check(argument, list_allowed=name in TAKE_LISTS and position > 0)

    def _pools(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.Call):
            return any(map(self._pools, ast.iter_child_nodes(node)))
        name, arguments = self._callee(node), _arguments(node)
        if name in REMEMBERING and node.args:
            return self._pools(node.args[0])  # What it made of the other arguments is remembered.
        pooled = arguments if name in POOLING else arguments[1:] if name in LOOKUPS else []
        return any(any(self._columns_in(x)) for x in pooled) or any(map(self._pools, arguments))

    def _show(self, node: ast.AST, quoted: bool = False) -> str:
        """Return the text with standard spacing, and with the brackets that its meaning needs."""

        def text(match: re.Match[str]) -> str:
            token = self._tokens[int(match[1])]
            if token.kind == "number":
                return token.text if np.isinf(value := _number(token.text)) else str(value)
            if token.kind == "quoted":
                special = token.content in CONSTANTS or token.content in CONTRASTS
                needed = special or not re.fullmatch(NAME, token.content)
                return token.text if quoted and needed else token.content
            return token.text

        # x ** -1 needs no brackets, though Python's printer adds them.
        shown = re.sub(r"\*\* \(([-+]t\d+)\)(?! \*\*)", r"** \1", ast.unparse(node))
        return re.sub(r"t(\d+)", text, shown)

    def evaluate(
        self,
        columns: Mapping[str, Any],
        learnt: dict[str, Any],
        frequencies: Ints | None,
        notes: list[str],
    ) -> Any:
        """Return the value. `learnt` holds each transform's state, by the source of its call.

        Given the `frequencies` of a fit's rows, the transforms learn that state.
        """

        def call(node: ast.Call) -> Any:
            name = self._callee(node)
            if name in SUMMARIES and frequencies is not None:
                return summary(node, frequencies)
            arguments = [value(x) for x in node.args]
            keywords = {self._token(x).text: value(x.value) for x in node.keywords}
            if name in REMEMBERING and (given := _arguments(node)):
                key = self._show(node, quoted=True)
                state = learnt[key] if frequencies is None else learnt.setdefault(key, {})
                arguments.insert(0, Memory(state, frequencies, self._show(given[0]), notes))
            return FUNCTIONS[name](*arguments, **keywords)

        def summary(node: ast.Call, frequencies: Ints) -> Any:
            def repeated(argument: ast.expr) -> Any:
                found = value(argument)
                return written_out(found, frequencies) if any(self._columns_in(argument)) else found

            keywords = {self._token(x).text: repeated(x.value) for x in node.keywords}
            return SUMMARIES[self._callee(node)](*map(repeated, node.args), **keywords)

        def value(node: Any) -> Any:
            match node:
                case ast.Call():
                    return call(node)
                case ast.BinOp():
                    return OPERATORS[type(node.op)](value(node.left), value(node.right))
                case ast.UnaryOp():
                    return OPERATORS[type(node.op)](value(node.operand))
                case ast.Compare():
                    sides = [value(x) for x in (node.left, *node.comparators)]
                    pairs = zip(node.ops, sides, sides[1:], strict=False)
                    tests = (OPERATORS[type(op)](left, right) for op, left, right in pairs)
                    return functools.reduce(np.logical_and, tests)
                case ast.List() | ast.Tuple():
                    return [value(x) for x in node.elts]
            token = self._token(node)
            if self._is_column(node):
                return columns[token.content]
            if node.id in self._contrasts:
                return CONTRASTS[token.text]()
            if token.kind == "name":
                return CONSTANTS[token.text]
            return _number(token.text) if token.kind == "number" else token.content

        try:
            with np.errstate(all="ignore"):
                return value(self._tree)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise ValueError(f"The term {self.label!r} could not be evaluated: {error}.") from error
