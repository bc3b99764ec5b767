"""One writer at a time, by a lock that a crash cannot leave behind."""

import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from filelock import FileLock, Timeout
from upath import UPath

from sojourn.schemas.errors import InputError
from sojourn.store.files import is_local

LEASE_SECONDS = 120.0  # on object storage, a lock that was not renewed for this long belongs to nobody


@contextmanager
def locked(path: UPath, when_taken: str) -> Iterator[None]:
    """Hold the lock at `path`, or raise an `InputError` with that message."""
    if not is_local(path):
        with _leased(path, when_taken):
            yield
        return
    lock = FileLock(path.path, blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(when_taken) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _leased(path: UPath, when_taken: str) -> Iterator[None]:
    """Each lease has a number that can be created once, so two who find the last one lapsed cannot both win."""
    token, released = uuid.uuid4().hex, threading.Event()
    earlier = sorted(path.parent.glob(f"{path.name}.*"), key=str)
    try:
        if earlier and float(earlier[-1].read_text().split()[0]) > time.time():
            raise FileExistsError
        own = path.with_name(f"{path.name}.{int(earlier[-1].suffix[1:]) + 1 if earlier else 0:09}")
        own.fs.pipe_file(own.path, f"{time.time() + LEASE_SECONDS} {token}".encode(), mode="create")
    except (FileExistsError, FileNotFoundError):
        raise InputError(f"{when_taken} After a crash, the lock lapses in {LEASE_SECONDS:.0f} s.") from None
    for lapsed in earlier[:-1]:
        lapsed.unlink(missing_ok=True)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / 4):
            with suppress(OSError):
                own.write_text(f"{time.time() + LEASE_SECONDS} {token}")

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        released.set()
        renewer.join()
        own.write_text(f"0 {token}")
