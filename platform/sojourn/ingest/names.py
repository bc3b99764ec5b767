"""Column names as they stand in the files that Spark reads and writes.

Spark ignores letter case, gives dots a meaning, and adds working columns whose names begin with an underscore. So a
name with anything but lower-case letters, digits and inner underscores is written in hexadecimal.
"""

import re

import pyarrow as pa

from sojourn.schemas.tables import RESERVED

_PLAIN = re.compile(rf"({RESERVED})?[a-z][a-z0-9_]*")
_HEX = "_hex_"


def escaped(name: str) -> str:
    """A column's name as Spark sees it."""
    return name if _PLAIN.fullmatch(name) else _HEX + name.encode().hex()


def unescaped(name: str) -> str:
    """A column's own name, from its escaped one."""
    return bytes.fromhex(name.removeprefix(_HEX)).decode() if name.startswith(_HEX) else name


def with_escaped_names(rows: pa.Table) -> pa.Table:
    """The table with every column's name escaped."""
    return rows.rename_columns([escaped(name) for name in rows.column_names])


def with_own_names(rows: pa.Table) -> pa.Table:
    """The table with every column's name unescaped."""
    return rows.rename_columns([unescaped(name) for name in rows.column_names])
