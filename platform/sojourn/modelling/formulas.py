"""Formulas: formulaic's grammar, with arithmetic and a fixed list of functions, and no other code."""

import ast
import functools
import operator
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor as FormulaicFactor

from sojourn.modelling.names import column_of, masked, set_apart, unmasked
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.tables import Column, Kind
from sojourn.statistics.arrays import Array

FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "I": lambda values: values,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
}
_OPERATORS: dict[type[ast.AST], Callable[..., Array]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


@dataclass(frozen=True)
class Factor:
    """One multiplicand of a term: `price`, `log(price)` or `C(brand)`."""

    text: str
    tree: ast.expr  # what to evaluate; for `C(x)`, just `x`
    columns: dict[str, Kind]  # the columns that it reads, and as what
    categorical: bool  # marked with C(); a bare column is categorical too if it holds text
    base: str | None = None  # the level that the others are compared with, if not the first

    def evaluate(self, data: Mapping[str, Array]) -> Array:
        """Its value in each row. `data` holds numbers as float arrays and text as object arrays."""
        with np.errstate(all="ignore"):
            values: Array = _evaluate(self.tree, data)
        return values


@dataclass(frozen=True)
class Formula:
    """A checked formula; `key` is where it stands in the job file."""

    key: str
    terms: tuple[tuple[Factor, ...], ...]  # the intercept has no factors

    @property
    def factors(self) -> dict[str, Factor]:
        """The distinct factors of all terms, by their text."""
        return {factor.text: factor for term in self.terms for factor in term}

    def columns(self) -> dict[str, Column]:
        """What the reader must supply."""
        kinds: dict[str, set[Kind]] = {}
        for factor in self.factors.values():
            for name, kind in factor.columns.items():
                kinds.setdefault(name, set()).add(kind)
        preference: list[Kind] = ["number", "auto", "text"]
        return {name: Column(min(found, key=preference.index), asked_by=self.key) for name, found in kinds.items()}


@functools.cache
def parse(text: str, key: str) -> Formula:
    """Check a formula and take it apart. `key` is where it stands in the job file."""
    terms = []
    for term in masked_terms(text, key):
        has_literal = any(factor.eval_method.value == "literal" for factor in term)
        if has_literal and (shown := unmasked(":".join(factor.expr for factor in term))) != "1":
            raise InputError(
                f'{key}: "{shown}" multiplies by a constant. Put arithmetic inside I(), as in I(2 * x), '
                "and a column whose name is a number in backticks."
            )
        terms.append(() if has_literal else term)
    # Columns come last, so that it is a column called "log(x)" that gives way to the log of x.
    parts = sorted(dict.fromkeys(part for term in terms for part in term), key=lambda part: part.expr.isidentifier())
    factors = [_factor(part, key) for part in parts]
    texts = set_apart((factor.text for factor in factors), ())
    made = {part: replace(factor, text=text) for part, factor, text in zip(parts, factors, texts, strict=True)}
    return Formula(key, tuple(tuple(made[part] for part in term) for term in terms))


def masked_terms(text: str, key: str) -> list[tuple[FormulaicFactor, ...]]:
    """The factors of each term as formulaic reads them, with their columns `masked`."""
    try:
        parsed = formulaic.Formula(" ".join(masked(text).split("\n")).strip() or "1")
    except (FormulaicError, SyntaxError, ValueError, LookupError, AttributeError, TypeError, RecursionError) as error:
        reason = unmasked(str(error).strip().partition("\n")[0].rstrip("."))
        raise InputError(
            f'{key}: cannot read the formula "{text}": {reason}. Write it like "log(x) + C(y) + `unit price`".'
        ) from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f'{key}: give only the right-hand side of the formula, with no "~" or "|".')
    return [tuple(term.factors) for term in parsed]


def _factor(factor: FormulaicFactor, key: str) -> Factor:
    if factor.eval_method.value == "lookup":
        name = column_of(factor.expr)
        return Factor(name, ast.Name(name), {name: "auto"}, categorical=False)
    text, tree = _spelt(factor.expr), ast.parse(factor.expr, mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = column_of(node.id)
    base = None
    categorical = isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"
    if isinstance(tree, ast.Call) and categorical:
        base = _base_level(tree, text, key)
        tree = tree.args[0]
    columns: dict[str, Kind] = {}
    _collect(tree, "text" if categorical else "number", columns, text, key)
    if not columns:
        raise InputError(f'{key}: "{text}" uses no column. Remove it.')
    return Factor(text, tree, columns, categorical, base)


def _spelt(code: str) -> str:
    """Stored designs know a factor by this text, in which plain words are in Python's normal form."""
    tree = ast.parse(code, mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            name = unmasked(node.id)
            node.id = unicodedata.normalize("NFKC", name) if name.isidentifier() else name
    return ast.unparse(tree)


def _base_level(call: ast.Call, text: str, key: str) -> str | None:
    match call:
        case ast.Call(args=[_], keywords=[]):
            return None
        case ast.Call(args=[_, ast.Call() as contrast], keywords=[]) if ast.unparse(contrast.func) == "contr.treatment":
            match [*contrast.args, *(keyword.value for keyword in contrast.keywords if keyword.arg == "base")]:
                case [ast.Constant(value=level)]:
                    return str(level)
    raise InputError(f'{key}: cannot read "{text}". Write C(x), or C(x, contr.treatment("base level")).')


def _collect(node: ast.expr, kind: Kind, columns: dict[str, Kind], text: str, key: str) -> None:
    """Note the columns under `node`, and refuse anything but arithmetic, comparisons and the listed functions."""
    children: list[ast.expr] = []
    match node:
        case ast.Name(id=name):
            columns[name] = "number" if columns.get(name) == "number" else kind
        case ast.Constant(value=int() | float()):
            pass
        case ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(value=str())]):
            columns[name] = "text"
        case ast.Compare(ops=[op], comparators=[right]) if type(op) in _OPERATORS:
            children = [node.left, right]
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            children = [node.left, node.right]
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            children = [node.operand]
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            children = [argument]
        case ast.Call(func=function) if (name := ast.unparse(function)) not in FUNCTIONS:
            hint = suggest(name.split(".")[-1], [*FUNCTIONS, "C"])
            raise InputError(f'{key}: "{text}" calls "{name}", which a formula cannot call there. {hint}')
        case _:
            raise InputError(
                f'{key}: cannot use "{text}". Use columns, numbers, arithmetic and one-argument functions.'
            )
    for child in children:
        _collect(child, "number", columns, text, key)


def _evaluate(node: ast.expr, data: Mapping[str, Array]) -> Any:
    match node:
        case ast.Name(id=name):
            return data[name]
        case ast.Constant(value=value):
            return value if isinstance(value, str) else np.float64(value)  # type: ignore[arg-type]
        case ast.Compare(left=left, ops=[op], comparators=[right]):
            return _OPERATORS[type(op)](_evaluate(left, data), _evaluate(right, data)).astype(float)
        case ast.BinOp(left=left, op=op, right=right):
            return _OPERATORS[type(op)](_evaluate(left, data), _evaluate(right, data))
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](_evaluate(operand, data))
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return FUNCTIONS[name](_evaluate(argument, data))
    raise AssertionError(f"unchecked syntax: {ast.dump(node)}")
