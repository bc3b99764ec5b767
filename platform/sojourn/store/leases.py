"""The leases that this process holds on object storage. Each write checks here that its lease is still valid."""

from typing import Protocol


class HeldLease(Protocol):
    """The right to write to one folder, which lapses unless it is renewed. `locks.Lease` implements it."""

    @property
    def is_valid(self) -> bool:
        """Whether the lease can be relied on at this moment."""

    def covers(self, path: str) -> bool:
        """Whether writing to this path needs the lease."""

    def confirm(self) -> None:
        """Make the lease valid again if it may have lapsed, or raise if another process has taken it."""


held: set[HeldLease] = set()


def unconfirmed(path: str) -> list[HeldLease]:
    """The held leases that cover this path and may have lapsed."""
    return [lease for lease in tuple(held) if not lease.is_valid and lease.covers(path)]


def require_valid(path: str) -> None:
    """Raise if the path is under a lock that has been lost."""
    for lease in unconfirmed(path):
        lease.confirm()
