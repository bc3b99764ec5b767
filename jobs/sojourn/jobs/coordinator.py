"""The process of a submitted job, on the scheduler's host. See `sojourn.engine.dispatch`."""

import json
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from sojourn.engine.dispatch import GRACE_SECONDS, STATUS_VARIABLE
from sojourn.jobs.exits import exiting_clearly
from sojourn.jobs.loading import load_task
from sojourn.jobs.pipeline import execute
from sojourn.jobs.progress import Reporter
from sojourn.jobs.where import Where
from sojourn.schemas.credentials import without_credentials
from sojourn.store.files import locate
from sojourn.store.folder import RunFolder


class _Watched(Reporter):
    """Also keeps a file that `sojourn status` reads."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._status = path, dict[str, object]()

    def note(self, **changes: object) -> None:
        self._status |= changes
        with suppress(OSError):  # a full disk is reported by the write that matters
            self._path.with_suffix(".new").write_text(json.dumps(self._status))
            self._path.with_suffix(".new").replace(self._path)

    @contextmanager
    def task(self, description: str, total: int | None = None, done: int = 0) -> Iterator[Callable[[int], None]]:
        began = noted = time.monotonic()
        count = done
        self.note(stage=description, done=done if total else None, total=total, seconds_left=None)
        self.note(advanced=time.time(), usual_seconds=0)
        with super().task(description, total, done) as advance:

            def advance_and_note(units: int) -> None:
                nonlocal count, noted
                advance(units)
                count += units
                if total and count > done and ((now := time.monotonic()) - noted > 0.5 or count == total):
                    noted = now
                    usual = (now - began) / (count - done)
                    left = round(usual * (total - count))
                    self.note(done=count, seconds_left=left, advanced=time.time(), usual_seconds=usual)

            yield advance_and_note
        self.note(seconds_left=None, usual_seconds=None)  # what follows may not count its work, so it cannot stall


def _end_with_scheduler() -> None:
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(GRACE_SECONDS)
    os._exit(1)


def main() -> None:
    """Run the job that arrives as one line of JSON on standard input."""
    request, progress = json.loads(sys.stdin.readline()), _Watched(Path(os.environ[STATUS_VARIABLE]))
    with exiting_clearly():
        threading.Thread(target=_end_with_scheduler, daemon=True).start()
        try:
            where = Where(scheduler=request["scheduler"], master=request["master"], inside=True)
            execute(
                load_task(request["job"]),
                RunFolder(locate(request["out"])),
                "complete",
                where,
                request["overwrite"],
                progress,
            )
        except Exception as error:
            progress.note(error=without_credentials(str(error) or type(error).__name__))
            raise
        except SystemExit:
            progress.note(error="The job was stopped with SIGTERM. Submit it again to go on.")
            raise
        progress.note(stage="Done", done=None, total=None)


if __name__ == "__main__":
    main()
