"""Errors that a user can act on."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in the job or its data. The message names the place and the remedy; the exit status is 2."""


class UnavailableError(InputError):
    """An input that cannot be reached, or a lock that another holds. It may pass, so the exit status is 1."""


class StorageError(OSError):
    """Object storage has not answered for as long as Sojourn waits."""


class ClusterError(RuntimeError):
    """Spark or Dask cannot do the work, through no fault of the input."""


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or else lists the known ones."""
    by_folded = {option.casefold(): option for option in known}
    if nearest := difflib.get_close_matches(name.casefold(), by_folded, n=1):
        return f'Did you mean "{by_folded[nearest[0]]}"?'
    return f"Choose from {quoted(by_folded.values())}." if by_folded else ""


def quoted(names: Iterable[str], most: int = 20) -> str:
    """Names in quotes, with a long list cut short."""
    names = list(names)
    shown = ", ".join(f'"{name}"' for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
