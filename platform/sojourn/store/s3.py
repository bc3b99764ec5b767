"""An S3 file system whose requests are retried through an outage. It needs the `s3` extra, so import it late."""

import asyncio
import logging
import os
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from botocore.awsrequest import AWSRequest, AWSResponse
from botocore.client import BaseClient
from botocore.endpoint import Endpoint
from botocore.exceptions import ConnectionError as NoConnection
from botocore.exceptions import HTTPClientError, SSLError
from s3fs import S3FileSystem
from upath.implementations.cloud import S3Path
from upath.registry import register_implementation

from sojourn.schemas.errors import InputError, StorageError
from sojourn.schemas.job import parse_duration
from sojourn.store import leases
from sojourn.store.protocols import S3_PROTOCOLS

PATIENCE = "5m"  # unless the variable below says otherwise
VARIABLE = "SOJOURN_STORAGE_PATIENCE"
FIRST_CONTACT_SECONDS = 15.0  # a store that has never answered is more likely misnamed than down
_LONGEST_PAUSE, _FORGOTTEN_AFTER = 5.0, 60.0  # seconds
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)

log = logging.getLogger(__name__)
_renewals = ThreadPoolExecutor(1)  # apart from asyncio's own threads, which a renewal needs to look up the host


class RetryingS3(S3FileSystem):  # type: ignore[misc]
    """Repeats a request until the store has been down for `patience` seconds, and keeps no listing of a folder."""

    def __init__(self, patience: float, **options: Any) -> None:
        once = {"retries": {"mode": "standard", "total_max_attempts": 1}}  # `_pause` does all the repeating
        options["config_kwargs"] = (options.get("config_kwargs") or {}) | once
        super().__init__(**options | {"use_listings_cache": False})
        self.patience = patience
        self.is_untried = False  # the user has only just named the store
        self._has_answered = False
        self._hooked = None  # the client that has our event handlers
        self._outage: tuple[float, float] | None = None  # the times of its first failure and its latest

    async def set_session(self, *arguments: object, **options: object) -> BaseClient:
        """Connect as s3fs does, and hook the retries and the check of leases into the client."""
        client = await super().set_session(*arguments, **options)
        if client is not self._hooked:
            self._hooked = client
            events = client.meta.events
            events.register("before-parameter-build.s3", _note_path)
            events.register_first("request-created.s3", _require_lock)
            events.register("needs-retry.s3", self._pause)
        return client

    def _pause(
        self,
        response: tuple[AWSResponse, object] | None,
        caught_exception: Exception | None,
        endpoint: Endpoint,
        attempts: int,
        **_: object,
    ) -> float | None:
        """The seconds before the next attempt, or None if there is to be none."""
        is_cut = isinstance(caught_exception, NoConnection | HTTPClientError | TimeoutError)
        is_transient = is_cut or (response and response[0].status_code in _TRANSIENT_STATUSES)
        if isinstance(caught_exception, SSLError) or not is_transient:
            if response:
                if self._outage:
                    log.warning("The store at %s answers again.", endpoint.host)
                self._has_answered = True
                self._outage = None
            return None
        now = time.monotonic()
        patience = self.patience
        if self.is_untried and not self._has_answered:
            patience = min(patience, FIRST_CONTACT_SECONDS)
        if self._outage is None or now - self._outage[1] > _FORGOTTEN_AFTER:
            log.warning("The store at %s does not answer. Waiting for up to %.0f s.", endpoint.host, patience)
            self._outage = (now, now)
        self._outage = (self._outage[0], now)
        # A request may fail again and again while others succeed, so its own attempts count too.
        if now - self._outage[0] >= patience or (attempts - 10) * _LONGEST_PAUSE > patience:
            raise StorageError(f"The store at {endpoint.host} has not answered for {patience:.0f} s")
        return float(min(0.1 * 2 ** min(attempts, 10), _LONGEST_PAUSE))


class RetryingS3Path(S3Path):
    """A path on a `RetryingS3`, also once it has been sent to a worker."""

    __slots__ = ()

    @property
    def fs(self) -> S3FileSystem:
        """The file system, which retries if the path's options have a `patience`."""
        return RetryingS3(**self.storage_options) if "patience" in self.storage_options else super().fs


# UPath allows one class to a protocol. The paths of other programs have no `patience`, and so work as before.
for _protocol in S3_PROTOCOLS:
    register_implementation(_protocol, RetryingS3Path, clobber=True)


def retrying_s3(options: dict[str, Any]) -> RetryingS3:
    """The file system for a path that the user has named, with these storage options."""
    try:
        seconds = parse_duration(os.environ.get(VARIABLE, PATIENCE)).total_seconds()
    except ValueError as error:
        raise InputError(f"{VARIABLE}: {error}.") from None
    fs = RetryingS3(**{"patience": seconds} | options)
    fs.is_untried = True
    return fs


def _note_path(params: dict[str, Any], context: dict[str, object], **_: object) -> None:
    """Note in a request's context which object it is about, for `_require_lock`."""
    key = params.get("Key") or params.get("Delete", {}).get("Objects", [{}])[0].get("Key")
    context["sojourn_path"] = f"{params.get('Bucket')}/{key}"


async def _require_lock(request: AWSRequest, **_: object) -> None:
    """Confirm the lease before each attempt to write, since one that waited out an outage may have lost it."""
    path = request.context.get("sojourn_path", "")
    if request.method not in ("GET", "HEAD") and leases.unconfirmed(path):
        await asyncio.get_running_loop().run_in_executor(_renewals, leases.require_valid, path)
