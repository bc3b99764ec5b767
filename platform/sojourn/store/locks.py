"""Locks that admit one writer at a time, and that a crash cannot leave behind."""

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout
from typing_extensions import override
from upath import UPath

from sojourn.schemas.errors import UnavailableError
from sojourn.store import leases
from sojourn.store.files import is_local, read_at_once

LEASE_SECONDS = 120.0  # on object storage, a lock that was not renewed for this long belongs to nobody
_TRUSTED = 0.75  # the part of a lease on which its holder relies; the rest allows for slow requests and clocks

log = logging.getLogger(__name__)


@contextmanager
def locked(path: UPath, when_taken: str, folder: UPath | None = None) -> Iterator[None]:
    """Hold the lock at `path` for `folder`, by default its own, or raise an `UnavailableError` with that message."""
    if not is_local(path):
        with _leased(Lease(path, folder or path.parent), when_taken):
            yield
        return
    lock = FileLock(path.path, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise UnavailableError(when_taken) from None
    try:
        yield
    finally:
        lock.release()


class Lease(leases.HeldLease):
    """A lock on object storage: the file with the highest number, which says until when it holds.

    A number can be created only once, so of two who find the last lease lapsed, only one wins. Its holder is no
    exception: once it may have lapsed, the holder too must win the next number.
    """

    def __init__(self, path: UPath, folder: UPath) -> None:
        self._path = path
        self._folder = folder
        self._token = uuid.uuid4().hex
        self._number = -1
        self._trusted_until = 0.0
        self._is_lost = False
        self._mutex = threading.RLock()

    @property
    @override
    def is_valid(self) -> bool:
        return time.time() < self._trusted_until

    @override
    def covers(self, path: str) -> bool:
        return path.startswith(self._folder.path.rstrip("/") + "/") and not path.startswith(f"{self._path.path}.")

    def acquire(self) -> bool:
        """Take the lease if it is free or has lapsed, and return whether that succeeded."""
        self._number = max(self._numbers(), default=-1)
        try:
            is_free = self._number < 0 or self._read(self._number)[0] <= time.time()
        except FileNotFoundError:  # a later holder has cleared it away
            return False
        return is_free and self._take_next()

    def renew(self) -> None:
        """Extend the lease, or raise an `UnavailableError` if another process has taken it."""
        with self._mutex:
            if self.is_valid:
                began = time.time()
                self._write(self._number, began + LEASE_SECONDS)
                if self.is_valid:  # otherwise somebody may have read the old time meanwhile
                    self._trusted_until = began + _TRUSTED * LEASE_SECONDS
            self.confirm()

    @override
    def confirm(self) -> None:
        with self._mutex:
            while not self.is_valid:
                if not self._is_lost:
                    is_superseded = max(self._numbers(), default=-1) > self._number
                    self._is_lost = is_superseded or not self._take_next()
                if self._is_lost:
                    raise UnavailableError(
                        f"Another command took over {self._folder} while this one could not renew its lock, so this "
                        "one writes nothing more. Run it again when the other has finished."
                    )

    def release(self) -> None:
        """Give the lease up, so that another process can take it at once."""
        with self._mutex:
            self._trusted_until = 0.0
            if not self._is_lost:
                self._write(self._number, 0)

    def _take_next(self) -> bool:
        """Try to create the file with the next number, and return whether the lease is then ours."""
        number = self._number + 1
        began = time.time()
        try:
            self._write(number, began + LEASE_SECONDS, "create")
        except OSError as error:  # a request that was repeated may have met its own first attempt
            if not self._file(number).exists() and not isinstance(error, FileExistsError):
                raise
            if not self._file(number).exists() or self._read(number)[1] != self._token:
                return False
        numbers = self._numbers()
        if max(numbers) > number:  # the number had been used and cleared away
            return False
        self._number = number
        self._trusted_until = began + _TRUSTED * LEASE_SECONDS
        for lapsed in numbers:
            if lapsed < number - 1:
                self._file(lapsed).unlink(missing_ok=True)
        return True

    def _file(self, number: int) -> UPath:
        return self._path.with_name(f"{self._path.name}.{number:09}")

    def _numbers(self) -> list[int]:
        return [int(file.suffix[1:]) for file in self._path.parent.glob(f"{self._path.name}.*")]

    def _read(self, number: int) -> tuple[float, str]:
        """Until when the lease of this number holds, and its holder's token."""
        until, _, token = read_at_once(self._file(number)).decode().partition(" ")
        return float(until or 0), token

    def _write(self, number: int, until: float, mode: str = "overwrite") -> None:
        file = self._file(number)
        file.fs.pipe_file(file.path, f"{until} {self._token}".encode(), mode=mode)


@contextmanager
def _leased(lease: Lease, when_taken: str) -> Iterator[None]:
    if not lease.acquire():
        raise UnavailableError(f"{when_taken} After a crash, the lock lapses in {LEASE_SECONDS:.0f} s.")
    released = threading.Event()
    renewer = threading.Thread(target=_keep_renewing, args=(lease, released), daemon=True)
    leases.held.add(lease)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        leases.held.discard(lease)
        with suppress(Exception):  # it then lapses by itself
            lease.release()


def _keep_renewing(lease: Lease, released: threading.Event) -> None:
    pause = LEASE_SECONDS / 4
    while not released.wait(pause):
        try:
            lease.renew()
            pause = LEASE_SECONDS / 4
        except UnavailableError:
            return
        except Exception as error:  # storage libraries raise many types
            log.warning("The lock could not be renewed (%s), and will be tried again.", type(error).__name__)
            pause = LEASE_SECONDS / 24
