"""Formulas with smooth terms, written `s(x)`."""

import ast
import functools
from dataclasses import dataclass

from sojourn.modelling.formulas import masked_terms, parse
from sojourn.modelling.names import unmasked
from sojourn.schemas.errors import InputError
from sojourn.schemas.tables import Column
from sojourn.statistics.splines import DEFAULT_SIZE, MAX_SIZE, MIN_VALUES, Smooth


@dataclass(frozen=True)
class Additive:
    """A formula taken apart into its ordinary terms and its smooth ones."""

    key: str
    terms: tuple[str, ...]  # each in the form that a formula takes; the intercept is "1"
    smooths: tuple[Smooth, ...]

    @property
    def linear(self) -> str:
        """A formula of the ordinary terms."""
        return " + ".join(["0", *self.terms])

    @property
    def arguments(self) -> str:
        """A formula with a column for the argument of each smooth."""
        return " + ".join(["0", *(f"I({smooth.argument})" for smooth in self.smooths)])

    def columns(self) -> dict[str, Column]:
        """What the reader must supply."""
        return parse(self.linear, self.key).columns() | parse(self.arguments, self.key).columns()

    def joined(self, other: "Additive") -> "Additive":
        """The terms of both. Of two smooths of one argument, this formula's stays."""
        taken = {smooth.argument for smooth in self.smooths}
        smooths = self.smooths + tuple(smooth for smooth in other.smooths if smooth.argument not in taken)
        return Additive(self.key, tuple(dict.fromkeys(self.terms + other.terms)), smooths)


@functools.cache
def parse_additive(text: str, key: str) -> Additive:
    """Check a formula and take it apart. `key` is where it stands in the job file."""
    terms, smooths = [], dict[str, Smooth]()
    for term in masked_terms(text, key):
        kinds = [(factor.expr, factor.eval_method.value) for factor in term]
        if not any(kind == "python" and code.startswith("s(") for code, kind in kinds):
            terms.append(unmasked(":".join(f"{{{code}}}" if kind == "python" else code for code, kind in kinds)))
        elif len(kinds) > 1:
            shown = unmasked(":".join(code for code, _ in kinds))
            raise InputError(f'{key}: "{shown}" puts s() in an interaction. Give s() a term of its own.')
        elif (smooth := _smooth(kinds[0][0], key)).argument in smooths:
            raise InputError(f'{key} has two splines of "{smooth.argument}". Keep one.')
        else:
            smooths[smooth.argument] = smooth
    additive = Additive(key, tuple(terms), tuple(smooths.values()))
    additive.columns()  # refuses what no formula may hold
    return additive


def _smooth(code: str, key: str) -> Smooth:
    text = unmasked(code)
    match ast.parse(code, mode="eval").body:
        case ast.Call(func=ast.Name(), args=[argument], keywords=keywords):
            given = {keyword.arg: getattr(keyword.value, "value", None) for keyword in keywords}
            size, degree = given.pop("k", DEFAULT_SIZE), given.pop("degree", 3)
            if not given and size in range(MIN_VALUES, MAX_SIZE + 1) and degree in (1, 3):
                return Smooth(text, unmasked(ast.unparse(argument)), int(size or 0), int(degree or 0))
    raise InputError(
        f'{key}: cannot read "{text}". Write s(x), or s(x, k=20, degree=1), '
        f"with k from {MIN_VALUES} to {MAX_SIZE} and a degree of 1 or 3."
    )
