"""Find the visitor's address in a line of an access log, among host names, syslog prefixes and proxies' addresses."""

import ipaddress
import re
from typing import NamedTuple

_OWN_NETWORKS = [
    ipaddress.ip_network(network)
    for network in (
        *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "127.0.0.0/8", "169.254.0.0/16", "100.64.0.0/10"),
        *("::1/128", "fc00::/7", "fe80::/10"),
    )
]
# The last word that is followed by a dash and a user is the client. Failing that, the line has an RFC 1413 identity.
_FRONTS = [
    re.compile(r"(?:(?P<prefix>.*) )?(?P<client>(?!- )\S+) - (?P<user>[^\[]+)"),
    re.compile(r"(?:(?P<prefix>[^\s:]+\.[^\s:]+:\d+) )?(?P<client>\S+) \S+ (?P<user>[^\[]+)"),
]
_HOST = re.compile(r"((?:[\w-]+\.)+[a-zA-Z][\w-]*)(?::\d+)?")
_DOTTED = re.compile(r"(?:^|:)(\d{1,3}(?:\.\d{1,3}){3})(?::\d+)?$")
_FORWARDED = re.compile(r'(?i)(?:xff|forwarded[-_]?for|real[-_]?ip)[=:] ?"?((?:[^\s",]+, ?)*[^\s",]+)|"([^"]*)"')


class Front(NamedTuple):
    """The fields of a log line that stand before its time."""

    host: str | None
    client: str
    user: str


def read_front(text: str) -> Front | None:
    """Parse the text before a line's time, or return None if it has no known layout."""
    matches = (pattern.fullmatch(text) for pattern in _FRONTS)
    parts = next(filter(None, matches), None)
    if not parts:
        return None
    words = [*(parts["prefix"] or "").split(), parts["client"]]
    if len(words) > 1 and _address(words[-2]) and not _address(words[-1]) and _HOST.fullmatch(words[-1]):
        words[-2:] = words[-1], words[-2]  # the host follows the address
    chain = words.pop().split(",")
    while words and _address(words[-1].strip('(),"')):  # X-Forwarded-For, before the proxy's address or in its place
        chain.insert(0, words.pop().strip('(),"'))
    chain = [_address(one) or one for one in chain]
    client = chain[-1] if not is_private(chain[-1]) and "," not in text else _visitor(chain)
    host = _HOST.fullmatch(words[-1]) if words else None
    return Front(host[1] if host else None, client, parts["user"])


def forwarded_for(extra: str) -> str | None:
    """The visitor's address, if a field after the user agent is a list of addresses."""
    for named, quoted in _FORWARDED.findall(extra):
        written = [one.strip() for one in (named or quoted).split(",") if one.strip() != "unknown"]
        chain = [address for one in written if (address := _address(one))]
        is_upstream = len(chain) == 1 and is_private(chain[0]) and written[0].startswith(f"{chain[0]}:")
        if chain and len(chain) == len(written) and not is_upstream:
            return _visitor(chain)
    return None


def is_private(text: str) -> bool:
    """Whether this is an address within a site's own network, as that of a proxy is."""
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return False
    return any(address in network for network in _OWN_NETWORKS)


def _visitor(chain: list[str]) -> str:
    """The first public address of a forwarding chain, to whose end each proxy adds; or else its first."""
    return next((one for one in chain if not is_private(one)), chain[0])


def _address(word: str) -> str | None:
    """The IP address in a word, without a port or a file name before it, or None if it has none."""
    if dotted := _DOTTED.search(word):
        return dotted[1]
    try:
        return str(ipaddress.IPv6Address(word))
    except ValueError:
        return None
