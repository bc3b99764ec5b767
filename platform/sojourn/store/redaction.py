"""Find customers' ids in messages, and blot them out."""

import re
from collections.abc import Set
from dataclasses import dataclass
from functools import cached_property

ERASED = "[erased]"
_WORD = re.compile(r"[\w@+-]+(?:\.[\w@+-]+)*")
_DISTINCTIVE = 6  # characters; a shorter id may be any count or word, so it is believed only between quotes


@dataclass(frozen=True)
class Redactor:
    ids: Set[str]

    @cached_property
    def _phrases(self) -> list[str]:
        """The ids that are not one word, as those made from an access log."""
        return sorted((one for one in self.ids if not _WORD.fullmatch(one)), key=len, reverse=True)

    def might_contain_id(self, text: str) -> bool:
        return not self.ids.isdisjoint(_WORD.findall(text)) or any(one in text for one in self._phrases)

    def redact(self, text: str) -> str:
        for one in self._phrases:
            text = text.replace(one, ERASED) if len(one) >= _DISTINCTIVE else text.replace(f'"{one}"', f'"{ERASED}"')
        return _WORD.sub(self._redact_word, text)

    def _redact_word(self, word: re.Match[str]) -> str:
        is_quoted = word.string[word.start() - 1 : word.start()] == word.string[word.end() : word.end() + 1] == '"'
        return ERASED if word[0] in self.ids and (is_quoted or len(word[0]) >= _DISTINCTIVE) else word[0]
