"""The combined and common log formats of Apache and nginx."""

import codecs
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sojourn.ingest.formats.chunks import Chunk
from sojourn.ingest.formats.lines import Block
from sojourn.ingest.values.arrays import distinct, mask, without
from sojourn.ingest.values.hashes import value_hashes

_QUOTED = r'(?:[^"\\]|\\.)*'
# Apache's vhost_combined puts the host first, and nginx's stock configuration adds a field at the end.
LINE_PATTERN = (
    r"^(?:(?P<host>[^\s:]+\.[^\s:]+):\d+ )?(?P<ip>\S+) \S+ (?P<user>[^\[]+) \[(?P<time>[^\]]+)\] "
    rf'"(?P<request>{_QUOTED})" (?P<status>\d\d\d) (?P<bytes>\d+|-)'
    rf'(?: "(?P<referrer>{_QUOTED})" "(?P<user_agent>{_QUOTED})"(?P<extra> .*)?)? *\n$'
)
_REQUEST = r"^(?P<method>[A-Z]+) (?P<url>\S.*?)(?: HTTP/[\d.]+)?$"
_ASSET = (
    r"(?i)^[^?#]*\.(?:css|m?js|map|json|xml|txt|png|jpe?g|gif|svg|ico|webp|avif|bmp|woff2?|ttf|otf|eot|mp[34]|webm"
    r"|webmanifest)(?:[?#]|$)"
)
_ESCAPE = re.compile(rb'\\(?:x[0-9a-fA-F]{2}|["\\bnrtv])')


def read_access_log(blocks: Iterator[Block]) -> Iterator[Chunk]:
    for block in blocks:
        parts = pc.extract_regex(block.lines, LINE_PATTERN)
        parsed = mask(parts.is_valid())
        if block.unfinished and not block.text.endswith(b'"\n') and b'" "' in block.line(0):
            parsed = np.append(parsed[:-1], False)  # cut off just where a line of the common format would end
        faults = [
            block.fault(position, "bad_line", "this is not a line of the combined log format")
            for position in np.flatnonzero(~parsed).tolist()
            if not block.line(position).isspace()
        ]
        fields = dict(zip(parts.type.names, parts.filter(parsed).flatten(), strict=True))
        columns = _columns({name: _unescaped(values) for name, values in fields.items()})
        lines = block.first_line + np.flatnonzero(parsed)
        yield Chunk(list(columns.items()), lines, "an access log", block.faults + faults, block.notes)


def _columns(fields: dict[str, pa.Array]) -> dict[str, pa.Array]:
    fields = {name: without(values, pc.is_in(values, pa.array(["-", ""]))) for name, values in fields.items()}
    method, path = pc.extract_regex(fields["request"], _REQUEST).flatten()
    served = mask(pc.match_substring_regex(fields["status"], "^(2..|304)$")) & mask(pc.equal(method, "GET"))
    is_page = served & ~mask(pc.match_substring_regex(path, _ASSET))
    # With no cookie in the log, a visitor is one browser at one address.
    agents, codes = distinct(fields["user_agent"].fill_null(""))
    browser = pa.array([f"{code >> 32:08x}" for code in value_hashes(agents).tolist()], pa.string()).take(codes)
    return fields | {
        "customer": pc.binary_join_element_wise(fields["ip"], browser, " "),
        "event": pc.if_else(pa.array(is_page), "view", "other"),
        "method": method,
        "url": pc.coalesce(pc.binary_join_element_wise("//", fields["host"], path, ""), path),
    }


def _unescaped(values: pa.Array) -> pa.Array:
    escaped = pc.match_substring(values, "\\")
    if not escaped.true_count:
        return values
    plain = [
        _ESCAPE.sub(lambda found: codecs.decode(found[0], "unicode_escape").encode("latin-1"), value.encode())
        for value in values.filter(escaped).to_pylist()
    ]
    return pc.replace_with_mask(values, escaped, pa.array([text.decode(errors="backslashreplace") for text in plain]))
