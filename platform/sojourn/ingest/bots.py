"""Crawlers, by their user agent."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.values.arrays import Mask, distinct, mask

_ALSO_PEOPLE = {"okhttp", "Viber", "GoPay"}  # apps, and the browsers inside them, send these too
_PATTERNS_AT_ONCE = 150  # with more, RE2 gives up its automaton for a far slower method
_MOST_REMEMBERED = 200_000

_verdicts: dict[str, bool] = {}


def is_crawler(agents: pa.Array) -> Mask:
    names, codes = distinct(agents)
    known = {name: _verdicts.get(name) for name in names.to_pylist()}
    if new := [name for name, verdict in known.items() if verdict is None]:
        text = pa.array(new, pa.string())
        found = np.any([mask(pc.match_substring_regex(text, pattern)) for pattern in _patterns()], axis=0)
        judged = dict(zip(new, found.tolist(), strict=True))
        if len(_verdicts) > _MOST_REMEMBERED:
            _verdicts.clear()
        _verdicts.update(judged)
        known |= judged
    crawlers: Mask = np.array([*known.values(), False], bool)[codes]
    return crawlers


@functools.cache
def _patterns() -> list[str]:
    from crawleruseragents import CRAWLER_USER_AGENTS_DATA

    patterns = sorted({entry["pattern"] for entry in CRAWLER_USER_AGENTS_DATA} - _ALSO_PEOPLE)
    return ["|".join(patterns[i : i + _PATTERNS_AT_ONCE]) for i in range(0, len(patterns), _PATTERNS_AT_ONCE)]
