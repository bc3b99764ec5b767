"""Recognise crawlers, monitors and other programs, by their user agent or their number of rows."""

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
    """Whether each row's user agent is a bot's.

    The agent of an HTTP library is a bot's, except in the rows `from_server`, which a shop's own server reports.
    """
    names, codes = factorize(agents)
    known = {name: _verdicts.get(name) for name in names.to_pylist()}
    if new := [name for name, verdict in known.items() if verdict is None]:
        classified = _classify(new)
        if len(_verdicts) > _MAX_REMEMBERED:
            _verdicts.clear()
        _verdicts.update(classified)
        known |= classified
    verdicts = np.array([*known.values(), _PERSON])[codes]  # the last is for a missing agent
    bots: Mask = (verdicts == _CRAWLER) | ((verdicts == _LIBRARY) & ~from_server)
    return bots


def _classify(agents: list[str]) -> dict[str, int]:
    """Each user agent's class: `_CRAWLER`, `_LIBRARY` or `_PERSON`."""
    text = pa.array(agents, pa.string())

    def matches_any(patterns: list[str]) -> Mask:
        return np.asarray(np.any([mask(pc.match_substring_regex(text, pattern)) for pattern in patterns], axis=0))

    is_crawler = matches_any(_patterns(libraries=False))
    is_library = matches_any(_patterns(libraries=True))
    classes = np.select([is_crawler, is_library], [_CRAWLER, _LIBRARY], _PERSON)
    return dict(zip(agents, classes.tolist(), strict=True))


@functools.cache
def _patterns(libraries: bool) -> list[str]:
    """Regular expressions for the agents of HTTP libraries, or else for those of all other bots."""
    from crawleruseragents import CRAWLER_USER_AGENTS_DATA

    entries = [entry for entry in CRAWLER_USER_AGENTS_DATA if ("http-library" in entry["tags"]) == libraries]
    patterns = sorted({entry["pattern"] for entry in entries} - _ALSO_PEOPLE)
    joined = ["|".join(patterns[i : i + _PATTERNS_AT_ONCE]) for i in range(0, len(patterns), _PATTERNS_AT_ONCE)]
    return joined if libraries else [*joined, _HEALTH_CHECKS]


def all_bots(job: EventJob) -> InputError:
    """The error for a log in which all customers, or implausibly many, exceed `bots.max_events`."""
    return InputError(
        f"All customers, or more than {MAX_OVERACTIVE:,}, have over {job.bots.max_events:,} rows and would count "
        "as bots. Check that input.events.columns.customer names the right column, or raise bots.max_events."
    )


def overactive_warning(rows: int, ids: list[str]) -> str:
    """The warning that the rows of these ids were set aside for exceeding `bots.max_events`."""
    return f"{rows:,} rows are set aside as bots: {quoted(ids, 5)} had more than bots.max_events."
