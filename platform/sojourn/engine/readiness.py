"""Ask each worker, before work starts, whether it can do it."""

import importlib.metadata
import uuid
from collections.abc import Sequence
from typing import Any

from dask.utils import format_bytes
from distributed import Client
from upath import UPath

from sojourn.schemas.errors import ClusterError
from sojourn.store.files import remove, write_bytes

IDLE_BYTES = 400 * 2**20  # a worker with its libraries loaded


def require_version(client: Client, addresses: Sequence[str]) -> None:
    own = _own_version()
    # The function is the standard library's, since the worker may have no Sojourn to import.
    found = client.run(importlib.metadata.version, "sojourn", workers=list(addresses), on_error="return")
    for address, version in sorted(found.items()):
        if isinstance(version, ImportError) or (isinstance(version, str) and version != own):
            has = f"Sojourn {version}" if isinstance(version, str) else "no Sojourn"
            raise ClusterError(f"The worker {address} has {has}, and the job needs {own}. Install that there.")


def require_storage(client: Client, work: UPath, files: Sequence[Any]) -> None:
    """Each worker must write where we write, and find the input `files`."""
    token = work / f"token-{uuid.uuid4().hex}"
    write_bytes(token / "ours", b"")
    try:
        faults = client.run(_storage_fault, token, files, on_error="return")
    finally:
        remove(token)
    for address, fault in sorted(faults.items()):
        if isinstance(fault, str):
            raise ClusterError(f"The worker {address} cannot {fault}. Use storage that all hosts reach by one name.")


def require_memory(client: Client, held: float, passing: float) -> None:
    """`held` bytes are shared among the workers, and each needs `passing` more while it packs a shard."""
    limits = {
        address: limit for address, limit in client.run(_memory, on_error="return").items() if isinstance(limit, int)
    }
    for address, limit in sorted(limits.items()):
        if limit < (needed := IDLE_BYTES + held / len(limits) + passing):
            raise ClusterError(
                f"The worker {address} has {format_bytes(limit)} of memory, and this job needs at least "
                f"{format_bytes(int(needed))} on each of {len(limits)}. Add workers or memory, or raise fit.max_shards."
            )


def _own_version() -> str:
    return importlib.metadata.version("sojourn")


def _storage_fault(token: UPath, files: Sequence[Any]) -> str | None:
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


def _memory(dask_worker: Any) -> int:
    from distributed.system import MEMORY_LIMIT

    return int(dask_worker.memory_manager.memory_limit or MEMORY_LIMIT)
