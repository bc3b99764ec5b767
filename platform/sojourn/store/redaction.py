"""Find customers' ids in messages, and redact them."""

import re
from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property

ERASED = "[erased]"
_WORD = re.compile(r"[\w@+-]+(?:\.[\w@+-]+)*")
_DISTINCTIVE = 6  # characters; a shorter id may be any count or word, so it is believed only between quotes


@dataclass(frozen=True)
class Redactor:
    """Finds and redacts a set of customer ids in free text."""

    ids: Set[str]

    @cached_property
    def _phrases(self) -> list[str]:
        """The ids that are not one word, as those made from an access log."""
        return sorted((one for one in self.ids if not _WORD.fullmatch(one)), key=len, reverse=True)

    def might_contain_id(self, text: str) -> bool:
        """Whether one of the ids occurs in the text, even where it may be some other word or number."""
        return not self.ids.isdisjoint(_WORD.findall(text)) or any(one in text for one in self._phrases)

    def redact(self, text: str) -> str:
        """The text with `ERASED` in place of each id. A short id is replaced only between quotes."""
        for phrase in self._phrases:
            if len(phrase) >= _DISTINCTIVE:
                text = text.replace(phrase, ERASED)
            else:
                text = text.replace(f'"{phrase}"', f'"{ERASED}"')
        return _WORD.sub(self._redact_word, text)

    def _redact_word(self, word: re.Match[str]) -> str:
        before = word.string[word.start() - 1 : word.start()]
        after = word.string[word.end() : word.end() + 1]
        is_quoted = before == after == '"'
        return ERASED if word[0] in self.ids and (is_quoted or len(word[0]) >= _DISTINCTIVE) else word[0]
