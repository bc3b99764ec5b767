"""Crawlers, monitors and programs, by their user agent or their number of rows."""

import functools

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.values.arrays import Mask, factorize, mask
from sojourn.schemas.errors import InputError, quoted
from sojourn.schemas.events import EventJob

MAX_OVERACTIVE = 10_000
_ALSO_PEOPLE = {"okhttp", "Viber", "GoPay"}  # apps, and the browsers inside them, send these too
_HEALTH_CHECKS = (
    r"(?i)health[-_ ]?(?:check|probe)|kube-probe|^GoogleHC|^Envoy/HC|^AlwaysOn|^Prometheus/|Blackbox[- ]Exporter"
    r"|Traffic Manager Endpoint Monitor|Load Balancer Agent|internal dummy connection"
)
_PATTERNS_AT_ONCE = 150  # with more, RE2 gives up its automaton for a far slower method
_MAX_REMEMBERED = 200_000
_PERSON, _LIBRARY, _CRAWLER = range(3)

_verdicts: dict[str, int] = {}


def is_bot(agents: pa.Array, from_server: Mask) -> Mask:
    """A shop's own server reports events with the agent of an HTTP library, which in other rows is a bot's."""
    names, codes = factorize(agents)
    known = {name: _verdicts.get(name) for name in names.to_pylist()}
    if new := [name for name, verdict in known.items() if verdict is None]:
        text = pa.array(new, pa.string())
        found = [
            np.any([mask(pc.match_substring_regex(text, pattern)) for pattern in _patterns(libraries)], axis=0)
            for libraries in (False, True)
        ]
        judged = dict(zip(new, np.select(found, [_CRAWLER, _LIBRARY], _PERSON).tolist(), strict=True))
        if len(_verdicts) > _MAX_REMEMBERED:
            _verdicts.clear()
        _verdicts.update(judged)
        known |= judged
    verdicts = np.array([*known.values(), _PERSON])[codes]
    bots: Mask = (verdicts == _CRAWLER) | ((verdicts == _LIBRARY) & ~from_server)
    return bots


@functools.cache
def _patterns(libraries: bool) -> list[str]:
    from crawleruseragents import CRAWLER_USER_AGENTS_DATA

    entries = [entry for entry in CRAWLER_USER_AGENTS_DATA if ("http-library" in entry["tags"]) == libraries]
    patterns = sorted({entry["pattern"] for entry in entries} - _ALSO_PEOPLE)
    joined = ["|".join(patterns[i : i + _PATTERNS_AT_ONCE]) for i in range(0, len(patterns), _PATTERNS_AT_ONCE)]
    return joined if libraries else [*joined, _HEALTH_CHECKS]


def all_bots(job: EventJob) -> InputError:
    return InputError(
        f"All customers, or more than {MAX_OVERACTIVE:,}, have over {job.bots.max_events:,} rows and would count "
        "as bots. Check that input.events.columns.customer names the right column, or raise bots.max_events."
    )


def overactive_warning(rows: int, ids: list[str]) -> str:
    return f"{rows:,} rows are set aside as bots: {quoted(ids, 5)} had more than bots.max_events."
