"""Parse the combined and common log formats of Apache and nginx."""

import codecs
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.addresses import forwarded_for, is_private, read_front
from sojourn.ingest.formats.chunks import BOT, Chunk
from sojourn.ingest.formats.lines import Block
from sojourn.ingest.values.arrays import Mask, factorize, mask, null_where
from sojourn.ingest.values.hashes import value_hashes

_QUOTED = r'(?:[^"\\]|\\.)*'
LINE_PATTERN = (
    r"^(?P<front>.+?) \[(?P<time>[^\[\]]+)\] "
    rf'"(?P<request>{_QUOTED})" (?P<status>\d\d\d) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_QUOTED})" "(?P<user_agent>{_QUOTED})"(?P<extra> .*)?)? *\n$'
)
_REQUEST = r"^(?P<method>[A-Z]+) (?P<url>\S.*?)(?: HTTP/[\d.]+)?$"
_WHOLE_PAGE = pa.array(["200", "203", "304"])  # 204 answers a beacon, and 206 is a range of a file's bytes
_ASSETS = "css|m?js|map|json|xml|txt|png|jpe?g|gif|svg|ico|webp|avif|bmp|woff2?|ttf|otf|eot|webmanifest|wasm|rss|atom"
_MEDIA = "mp[34]|webm|mov|avi|mkv|m3u8|m4[asv]|mpd|ts|og[agv]|wav|flac|tiff?|heic|vtt"
_DOWNLOADS = "pdf|[ct]sv|docx?|xls[xm]?|pptx?|od[pst]|rtf|epub|ics|zip|t?gz|tar|bz2|xz|rar|7z|exe|msi|dmg|pkg|apk|iso"
_BEACONS = r"collect|beacon|pixel|(?:matomo|piwik|admin-ajax|wp-cron)\.php|graphql"
_NO_PAGE = (
    rf"(?i)^[^?#]*(?:\.(?:{_ASSETS}|{_MEDIA}|{_DOWNLOADS})(?:[?#;]|$)|/(?:cdn-cgi|wp-json|_next|\.well-known)/)"
    rf"|^(?:/[gjr])?(?:/wp-admin)?/(?:{_BEACONS})(?:[?#]|$)"
)
_PROBE = r"(?i)^[^?#]*/_*(?:healthz|livez|readyz|health[-_]?check|server-status|nginx_status|actuator/health)/?(?:\?|$)"
_PROBE_UNLESS_BROWSER = r"(?i)^(?:/api)?/_*(?:health|ping|status|ready|live|alive|up|metrics|heartbeat)/?(?:\?|$)"
_ESCAPE = re.compile(rb'\\(?:x[0-9a-fA-F]{2}|["\\bnrtv])')
_FEW_PROXIES = 8


def read_access_log(blocks: Iterator[Block]) -> Iterator[Chunk]:
    """A chunk for each block, with the fields of each line and the `customer`, `event` and `url` that they imply."""
    for block in blocks:
        fields, parsed = _fields(block)
        faults = [
            block.fault(position, "bad_line", "this is not a line of the combined log format")
            for position in np.flatnonzero(~parsed).tolist()
            if not block.line(position).isspace()
        ]
        columns, probes = _columns(fields)
        lines = block.first_line + np.flatnonzero(parsed)
        is_view = mask(pc.equal(columns["event"], "view"))
        notes = block.notes | _proxy_note(fields["ip"], is_view, columns["user_agent"])
        yield Chunk(list(columns.items()), lines, "an access log", block.faults + faults, notes, marks={BOT: probes})


def _fields(block: Block) -> tuple[dict[str, pa.Array], Mask]:
    """The fields of the lines that can be parsed, and which lines those are."""
    parts = pc.extract_regex(block.lines, LINE_PATTERN)
    spellings, codes = factorize(pc.struct_field(parts, "front"))
    fronts = [*map(read_front, spellings.to_pylist()), None]
    parsed = np.array([front is not None for front in fronts])[codes]
    if block.unfinished and not block.text.endswith(b'"\n') and b'" "' in block.line(0):
        parsed[-1] = False  # cut off just where a line of the common format would end
    fields = {}
    for position, name in enumerate(("host", "ip", "user")):
        values = [front[position] if front else None for front in fronts]
        fields[name] = pa.array(values, pa.string()).take(codes[parsed])
    fields |= dict(zip(parts.type.names[1:], parts.filter(parsed).flatten()[1:], strict=True))
    fields = {name: _without_dashes(_unescaped(values)) for name, values in fields.items()}
    fields["ip"] = _visitors(fields["ip"], fields["extra"])
    return fields, parsed


def _visitors(clients: pa.Array, extra: pa.Array) -> pa.Array:
    """Each visitor's address: that in X-Forwarded-For if the client is a proxy, and otherwise the client's.

    Anybody may send that header. A client counts as a proxy if its address is private, or if most lines have one.
    """
    spellings, codes = factorize(extra)
    forwarded = pa.array([*map(forwarded_for, spellings.to_pylist()), None], pa.string()).take(codes)
    if forwarded.null_count == len(forwarded):
        return clients
    if forwarded.null_count > len(forwarded) / 2:
        forwarded = null_where(forwarded, pa.array(~_are_private(clients)))
    return pc.coalesce(forwarded, clients)


def _are_private(addresses: pa.Array) -> Mask:
    spellings, codes = factorize(addresses)
    flags: Mask = np.array([*map(is_private, spellings.to_pylist()), False])[codes]
    return flags


def _proxy_note(addresses: pa.Array, is_view: Mask, agents: pa.Array) -> dict[str, str]:
    """A warning if most page views come from a few private addresses, as they do behind a proxy."""
    by_browser = is_view & mask(pc.starts_with(agents.fill_null("Mozilla"), "Mozilla"))
    private = addresses.filter(by_browser & _are_private(addresses))
    if len(private) <= by_browser.sum() / 2 or len(private.unique()) > _FEW_PROXIES:
        return {}
    return {
        "proxy": f"most page views come from private addresses such as {private[0]}, as a proxy's is, so visitors "
        "with the same browser count as one. Have the server log X-Forwarded-For, in quotes at the end of each line."
    }


def _columns(fields: dict[str, pa.Array]) -> tuple[dict[str, pa.Array], Mask]:
    """Our columns beside the line's fields, and which requests are health checks."""
    method, path = pc.extract_regex(fields["request"], _REQUEST).flatten()
    paths, codes = factorize(path)

    def path_matches(pattern: str) -> Mask:
        return np.append(mask(pc.match_substring_regex(paths, pattern)), False)[codes]

    is_browser = mask(pc.starts_with(fields["user_agent"], "Mozilla"))
    probe = path_matches(_PROBE) | (path_matches(_PROBE_UNLESS_BROWSER) & ~is_browser)
    is_whole_get = mask(pc.is_in(fields["status"], _WHOLE_PAGE)) & mask(pc.equal(method, "GET"))
    is_page = is_whole_get & ~path_matches(_NO_PAGE) & ~probe
    # With no cookie in the log, a visitor is one browser at one address.
    agents, agent_codes = factorize(fields["user_agent"].fill_null(""))
    short_hashes = [f"{code >> 32:08x}" for code in value_hashes(agents).tolist()]
    browser = pa.array(short_hashes, pa.string()).take(agent_codes)
    derived = {
        "customer": pc.binary_join_element_wise(fields["ip"], browser, " "),
        "event": pc.if_else(pa.array(is_page), "view", "other"),
        "method": method,
        "url": pc.coalesce(pc.binary_join_element_wise("//", fields["host"], path, ""), path),
    }
    return fields | derived, probe


def _without_dashes(values: pa.Array) -> pa.Array:
    return null_where(values, pc.is_in(values, pa.array(["-", ""])))


def _unescaped(values: pa.Array) -> pa.Array:
    escaped = pc.match_substring(values, "\\")
    if not escaped.true_count:
        return values
    plain = [
        _ESCAPE.sub(lambda found: codecs.decode(found[0], "unicode_escape").encode("latin-1"), value.encode())
        for value in values.filter(escaped).to_pylist()
    ]
    return pc.replace_with_mask(values, escaped, pa.array([text.decode(errors="backslashreplace") for text in plain]))
