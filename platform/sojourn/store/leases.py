"""The leases that this process holds on object storage. Each write asks here whether its lease is still good."""

from typing import Protocol


class HeldLease(Protocol):
    """The right to write to one folder."""

    @property
    def is_valid(self) -> bool: ...

    def covers(self, path: str) -> bool: ...

    def confirm(self) -> None:
        """Make it valid, or raise."""


held: set[HeldLease] = set()


def unconfirmed(path: str) -> list[HeldLease]:
    return [lease for lease in tuple(held) if not lease.is_valid and lease.covers(path)]


def require_valid(path: str) -> None:
    """Raise if the path is under a lock that has been lost."""
    for lease in unconfirmed(path):
        lease.confirm()
