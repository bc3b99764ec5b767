"""Keep credentials out of whatever is shown or stored."""

import re

_USER = re.compile(r"(?<=://)[^/\s]*:[^/\s]*@|(?<=http://)[^/\s]*@|(?<=https://)[^/\s]*@")
_KEY_AND_SECRET = re.compile(r"(?<=://)[^/\s:@]+:(?!\d+/)[^\s@]*@")  # a secret may hold a slash
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def without_credentials(text: str) -> str:
    """The text with the user, password and query of each URL in it removed."""
    return _QUERY.sub(r"\1", _KEY_AND_SECRET.sub("", _USER.sub("", text)))
