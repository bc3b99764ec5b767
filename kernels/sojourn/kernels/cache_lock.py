"""The lock on a cache of compiled kernels. No process waits for a holder that is frozen."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
from filelock import FileLock, Timeout

POLL_SECONDS = 1
UNSEEN_SECONDS = 60  # how long to wait for a holder on another host, whose state cannot be seen from here

_waited_out: set[str] = set()


@contextmanager
def holding_cache(folder: Path) -> Iterator[bool]:
    """Whether the cache is ours for the block. If it is not, the caller must do without it."""
    lock, note = FileLock(folder / "lock", is_singleton=True), folder / "holder"
    if not _acquire(lock, note):
        yield False
        return
    try:
        with suppress(OSError):
            note.write_text(f"{socket.gethostname()} {os.getpid()}")
        yield True
    finally:
        lock.release()


def _acquire(lock: FileLock, note: Path) -> bool:
    unseen = 0
    while True:
        with suppress(Timeout):
            lock.acquire(timeout=POLL_SECONDS)
            return True
        holder = ""
        with suppress(OSError):
            holder = note.read_text()
        stopped = _is_stopped(holder)
        if stopped is None:
            unseen += POLL_SECONDS
            if unseen >= UNSEEN_SECONDS:
                _waited_out.add(holder)
        if stopped or (stopped is None and holder in _waited_out):
            return False


def _is_stopped(holder: str) -> bool | None:
    """Whether the holder's process is stopped, or None if that cannot be seen."""
    host, _, pid = holder.rpartition(" ")
    with suppress(ValueError, psutil.Error):
        if host == socket.gethostname():
            return psutil.Process(int(pid)).status() in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP)
    return None
