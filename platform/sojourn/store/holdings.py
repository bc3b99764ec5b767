"""The leases that this process holds on object storage. Each write asks here whether its lease is still good."""

from typing import Protocol


class Holding(Protocol):
    """The right to write to one folder."""

    @property
    def is_valid(self) -> bool: ...

    def covers(self, path: str) -> bool: ...

    def confirm(self) -> None:
        """Make it valid, or raise."""


held: set[Holding] = set()


def doubtful(path: str) -> list[Holding]:
    return [holding for holding in tuple(held) if not holding.is_valid and holding.covers(path)]


def require(path: str) -> None:
    """Raise if the path is under a lock that has been lost."""
    for holding in doubtful(path):
        holding.confirm()
