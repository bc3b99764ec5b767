"""Connect to a Dask cluster, or run one on this machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from sojourn.schemas.errors import ClusterError, InputError

START_SECONDS = 120
CONNECT_ATTEMPTS = 10
# Each worker is one core's worth of work, so its libraries must not start threads of their own.
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "ARROW_IO_THREADS"], "1")


@contextmanager
def connect(scheduler: str, inside: bool = False) -> Iterator[Client]:
    """A client of an existing cluster. One `inside` its network talks to the workers directly."""
    try:
        client = _client_of(scheduler, inside)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        secure = scheduler.startswith("tls://")
        remedy = (
            "Check the address, and the certificate in Dask's distributed.comm.tls" if secure else "Check the address"
        )
        raise ClusterError(
            f"No Dask scheduler lets us in at {scheduler} ({str(error).splitlines()[0]}). {remedy}."
        ) from None
    try:
        yield client
    except Exception as error:
        # Dask raises errors of many types when its scheduler is gone.
        if isinstance(error, InputError | ClusterError) or _answers(client):
            raise
        raise ClusterError(f"The Dask scheduler at {scheduler} is gone. Run the same command again to go on.") from None
    finally:
        _close(client)


def _client_of(scheduler: str, inside: bool) -> Client:
    """Dask's client fails an assertion if news for all clients, such as a cancelled task, comes with its greeting."""
    timeout = dask.config.get("distributed.comm.timeouts.connect")
    for _ in range(CONNECT_ATTEMPTS):
        client = Client.__new__(Client)  # made in two steps, so that one that fails can still be closed
        try:
            Client.__init__(client, scheduler, timeout=timeout, set_as_default=False, direct_to_workers=inside or None)
        except BaseException as error:
            _close(client)
            if not isinstance(error, AssertionError):
                raise
        else:
            return client
    raise ConnectionError(f"its greeting was not understood in {CONNECT_ATTEMPTS} attempts")


def _close(client: Client) -> None:
    """Leave nothing for the garbage collector to close: it may run while Dask holds the lock that closing needs."""
    with suppress(Exception):  # the scheduler may be gone, or the client only half made
        client.close(timeout=5)
    client.status = "closed"
    with suppress(AttributeError, TimeoutError):
        client._loop_runner.stop()  # Dask leaves the thread of a refused client running


def _answers(client: Client) -> bool:
    try:
        client.nthreads(callback_timeout=5)
    except Exception:
        return False
    return True


@contextmanager
def embedded(workers: int | None, log: IO[bytes]) -> Iterator[Client]:
    """A scheduler in this process and a process for each worker, all on loopback.

    The workers are plain subprocesses, so a script that calls us needs no `if __name__ == "__main__"`. They end by
    themselves if this process is killed.
    """
    count = workers or CPU_COUNT
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="sojourn-dask-", ignore_cleanup_errors=True))
        cluster = LocalCluster(
            n_workers=0,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=False,
        )
        stack.enter_context(cluster)
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--no-dashboard", "--no-nanny"]
        command += ["--nthreads=1", "--memory-limit=0", f"--death-timeout={START_SECONDS}"]
        command += [f"--local-directory={scratch}"]
        environment = os.environ | _ONE_THREAD | {"DASK_LOGGING__DISTRIBUTED": "warning"}
        for _ in range(count):
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment, process_group=0
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
        client = stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))
        try:
            client.wait_for_workers(count, timeout=START_SECONDS)
        except TimeoutError:
            raise ClusterError(f"Dask's workers did not start within {START_SECONDS} s. See the run's log.") from None
        yield client
