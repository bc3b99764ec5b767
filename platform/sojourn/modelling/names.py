"""A user's column may have any name: how a formula writes it, and how results keep it apart from our own names."""

import keyword
import re
import unicodedata
from collections.abc import Iterable

_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_PIECE = re.compile(rf"{_STRING}|`(?P<quoted>(?:[^`]|``)+)`|(?P<word>(?:[\w.]|[^\x00-\x7f\s])++)(?P<call>\s*\()?")
_PREFIX = "_column_"
_STAND_IN = re.compile(rf"{_STRING}|\b{_PREFIX}(?P<hex>(?:[0-9a-f]{{2}})+)\b")


def written(name: str) -> str:
    """A column as a formula names it: in backticks unless it is a plain word, with any backtick in it doubled."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name.replace('`', '``')}`"


def masked(formula: str) -> str:
    """The formula with a stand-in for each column whose name formulaic or Python would misread."""

    def replacement(piece: re.Match[str]) -> str:
        if piece["quoted"]:
            return f" {_stand_in(piece['quoted'].replace('``', '`'))} "
        word = piece["word"]
        if not word or piece["call"] or word[0] in "0123456789." or word in ("True", "False"):
            return piece[0]
        return _stand_in(word)

    return _PIECE.sub(replacement, formula)


def unmasked(code: str) -> str:
    """Part of a `masked` formula, with its columns `written` out again."""
    return _STAND_IN.sub(lambda piece: written(column_of(piece[0])) if piece["hex"] else piece[0], code)


def column_of(word: str) -> str:
    """The column that a word of a `masked` formula stands for."""
    found = _STAND_IN.fullmatch(word)
    return bytes.fromhex(found["hex"]).decode() if found else word


def set_apart(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The names, with backticks around each that is `taken` or that repeats an earlier one."""
    names, used, distinct = list(names), set(taken), []
    for name in names:
        label = name
        while label in used or (label != name and label in names):
            label = f"`{label}`"
        used.add(label)
        distinct.append(label)
    return distinct


def _stand_in(name: str) -> str:
    is_word = written(name) == name and re.fullmatch(r"\w+", name) and not name.startswith(_PREFIX)
    # Python would read the "µ" of a name as "μ".
    return name if is_word and unicodedata.is_normalized("NFKC", name) else _PREFIX + name.encode().hex()
