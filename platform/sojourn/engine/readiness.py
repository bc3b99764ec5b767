"""Ask each worker, before work starts, whether it can do it."""

import importlib.metadata
import time
import uuid
from collections.abc import Callable, Collection, Sequence
from functools import partial

import cloudpickle
from dask.utils import format_bytes
from distributed import Client
from upath import UPath

from sojourn.engine import worker_side
from sojourn.engine.backend import Readable
from sojourn.engine.monitor import POLL_SECONDS, WorkerMonitor, patience
from sojourn.schemas.errors import ClusterError
from sojourn.store.files import remove, write_bytes

IDLE_BYTES = 400 * 2**20  # a worker with its libraries loaded


def ask_aside(
    monitor: WorkerMonitor, function: Callable[[], object], among: Collection[str] | None = None
) -> dict[str, object]:
    """See `WorkerMonitor.ask`. The function may take its time."""
    return monitor.ask(worker_side.aside, cloudpickle.dumps(function), among=among)


def require_version(client: Client, addresses: Sequence[str], monitor: WorkerMonitor | None = None) -> None:
    """Refuse a worker that has another version of Sojourn, or none."""
    own = _own_version()
    # The function is the standard library's, since the worker may have no Sojourn to import.
    found = (monitor or WorkerMonitor.of(client)).ask(importlib.metadata.version, "sojourn", among=addresses)
    for address, version in sorted(found.items()):
        if isinstance(version, ImportError) or (isinstance(version, str) and version != own):
            has = f"Sojourn {version}" if isinstance(version, str) else "no Sojourn"
            raise ClusterError(f"The worker {address} has {has}, and the job needs {own}. Install that there.")


def require_storage(client: Client, work: UPath, files: Sequence[Readable]) -> None:
    """Each worker must write where we write, and find the input `files`."""
    token = work / f"token-{uuid.uuid4().hex}"
    write_bytes(token / "ours", b"")
    try:
        faults = ask_aside(WorkerMonitor.of(client), partial(_storage_fault, token, files))
    finally:
        remove(token)
    for address, fault in sorted(faults.items()):
        if isinstance(fault, str):
            raise ClusterError(f"The worker {address} cannot {fault}. Use storage that all hosts reach by one name.")


def require_memory(client: Client, held: float, passing: float, may_grow_to: int = 0) -> None:
    """`held` bytes are shared among the workers, and each needs `passing` more while it packs a shard.

    If they would fit on `may_grow_to` workers, the cluster gets the time to grow.
    """
    monitor, deadline, told = WorkerMonitor.of(client), time.monotonic() + patience(), False
    while limits := {
        address: limit for address, limit in monitor.ask(worker_side.memory).items() if isinstance(limit, int)
    }:
        needed = IDLE_BYTES + held / len(limits) + passing
        if not (short := [address for address in sorted(limits) if limits[address] < needed]):
            return
        hopeful = may_grow_to and min(limits.values()) >= IDLE_BYTES + held / may_grow_to + passing
        if not hopeful or time.monotonic() > deadline:
            raise ClusterError(
                f"The worker {short[0]} has {format_bytes(limits[short[0]])} of memory, and this job needs at least "
                f"{format_bytes(int(needed))} on each of {len(limits)}. Add workers or memory, or raise fit.max_shards."
            )
        if not told:
            told = True
            monitor.say(f"The workers have too little memory for this job. Waiting up to {patience():g} s for more.")
        time.sleep(POLL_SECONDS)


def _own_version() -> str:
    return importlib.metadata.version("sojourn")


def _storage_fault(token: UPath, files: Sequence[Readable]) -> str | None:
    doing = f"see {token.parent}"
    try:
        (token / "ours").read_bytes()
        doing = f"write to {token.parent}"
        write_bytes(token / uuid.uuid4().hex, b"")
        for file in files:
            doing = f"read {file.name}"
            with file.open():
                pass
    except Exception:  # storage libraries raise many types, whose text may quote a key
        return doing
    return None
