"""A small process beside each worker, which speaks for it while it is too busy to speak.

A worker whose GIL is held sends no heartbeat, and looks from afar just like one that is frozen. No thread of its own
could tell the two apart. This process can: it sees whether the worker has been stopped, and it dies with the host.
It loads Dask only when it first has something to say.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from contextlib import suppress
from typing import TYPE_CHECKING

import psutil

if TYPE_CHECKING:
    from distributed import Worker

PULSES = "sojourn-pulses"  # in the scheduler's metadata: worker's address -> a number that changes with each pulse
TICK_SECONDS = 1
QUIET_SECONDS = 5  # without a tick from the worker's event loop, after which this process speaks for it
_NOT_RUNNING = (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP, psutil.STATUS_ZOMBIE, psutil.STATUS_DEAD)
_starting = threading.Lock()


def start(worker: "Worker") -> None:
    """Give the worker its process, unless it has one. Any of its threads may call this."""
    with _starting, suppress(OSError):  # without the process, the worker is judged by its heartbeat alone
        if PULSES in worker.extensions or worker.address.startswith("inproc://"):
            return
        process = worker.extensions[PULSES] = subprocess.Popen(
            [sys.executable, "-P", __file__], stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, bufsize=0
        )
        assert process.stdin
        pickle.dump((worker.scheduler.address, worker.address, pickle.dumps(worker.security)), process.stdin)
        os.set_blocking(process.stdin.fileno(), False)
        worker.loop.add_callback(_tick, worker, process)


def _tick(worker: "Worker", process: "subprocess.Popen[bytes]") -> None:
    assert process.stdin
    with suppress(OSError):
        if worker.status.name not in ("closing", "closed"):
            process.stdin.write(b".")
            worker.loop.call_later(TICK_SECONDS, _tick, worker, process)
            return
    process.kill()
    process.communicate()
    del worker.extensions[PULSES]


def _speak(scheduler: str, address: str, security: bytes, ticked: threading.Event) -> None:
    worker = psutil.Process(os.getppid())
    while True:
        ticked.clear()
        if ticked.wait(QUIET_SECONDS) or worker.status() in _NOT_RUNNING:
            continue
        from distributed import Client

        with suppress(Exception), Client(scheduler, security=pickle.loads(security), set_as_default=False) as client:
            while worker.status() not in _NOT_RUNNING:
                client.set_metadata([PULSES, address], time.time())
                if ticked.wait(TICK_SECONDS):
                    break


def _main() -> None:
    ticked = threading.Event()
    threading.Thread(target=_speak, args=(*pickle.load(sys.stdin.buffer), ticked), daemon=True).start()
    while sys.stdin.buffer.read(1):  # the pipe closes however the worker ends
        ticked.set()
    os._exit(0)


if __name__ == "__main__":
    _main()
