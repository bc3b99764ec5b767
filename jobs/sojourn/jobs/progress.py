"""Tell the user how the work goes: a bar on a terminal, plain lines anywhere else and in the run's log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from typing import IO

from rich import progress as bars
from rich.console import Console

LINE_SECONDS = 15
_CHATTY = ("distributed", "dask", "tornado", "asyncio", "py4j", "pyspark")

log = logging.getLogger("sojourn")


class Reporter:
    """See `sojourn.modelling.shards.Progress`."""

    def __init__(self, quiet: bool = False) -> None:
        self._console = Console(stderr=True, quiet=quiet, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._animated = not quiet and self._console.is_terminal and sys.stderr.isatty()

    def say(self, message: str) -> None:
        """Tell the user, and the run's log."""
        log.info(message)
        self._console.print(message)

    def note(self, **changes: object) -> None:
        """Facts for `sojourn status`, which only a submitted job keeps."""

    @contextmanager
    def task(self, description: str, total: int | None = None, done: int = 0) -> Iterator[Callable[[int], None]]:
        """A block of work; call what it yields with the number of units just finished."""
        began = last_line = time.monotonic()
        count = done
        with ExitStack() as stack:
            bar = stack.enter_context(self._bar(description, total, done)) if self._animated else None
            line = log.info if bar else self.say
            line(f"{description} ...")

            def advance(units: int) -> None:
                nonlocal count, last_line
                count += units
                if bar:
                    bar.advance(bar.task_ids[0], units)
                if total and count > done and (now := time.monotonic()) - last_line >= LINE_SECONDS:
                    last_line = now
                    left = timedelta(seconds=round((now - began) / (count - done) * (total - count)))
                    line(f"{description}: {count:,} of {total:,}, {left} left")

            yield advance
        self.say(f"{description}: done in {time.monotonic() - began:.1f} s")

    def _bar(self, description: str, total: int | None, done: int) -> bars.Progress:
        clock = (
            [bars.MofNCompleteColumn(), bars.TimeRemainingColumn(), bars.TextColumn("left")]
            if total
            else [bars.TimeElapsedColumn()]
        )
        bar = bars.Progress(
            bars.TextColumn("{task.description}"),
            bars.BarColumn(),
            *clock,
            console=self._console,
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
        )
        bar.add_task(description, total=total, completed=done)
        return bar


class _ToFile(logging.Handler):
    def __init__(self, file: IO[bytes]) -> None:
        super().__init__()
        self._file = file
        self.setFormatter(logging.Formatter("%(asctime)s %(name)s: %(message)s"))

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._file.write(f"{self.format(record)}\n".encode(errors="replace"))
        except OSError:  # a full disk is reported by the write that matters
            return


@contextmanager
def logging_to(file: IO[bytes]) -> Iterator[None]:
    """Send our log, and Spark's and Dask's chatter in this process, to `file` and nowhere else."""
    loggers = [logging.getLogger(name) for name in ("sojourn", *_CHATTY)]
    before = [(logger.handlers, logger.propagate, logger.level) for logger in loggers]
    for logger in loggers:
        logger.handlers, logger.propagate = [_ToFile(file)], False
        logger.setLevel(logging.INFO if logger is log else logging.WARNING)
    try:
        yield
    finally:
        for logger, (handlers, propagate, level) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
            logger.setLevel(level)


class _ToUser(logging.Handler):
    def __init__(self, progress: Reporter) -> None:
        super().__init__(logging.WARNING)
        self._progress = progress

    def emit(self, record: logging.LogRecord) -> None:
        self._progress.say(record.getMessage())


@contextmanager
def telling_of_outages(progress: Reporter) -> Iterator[None]:
    """A wait for storage would otherwise look like a hang."""
    logger, handler = logging.getLogger("sojourn.store"), _ToUser(progress)
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = not logger.handlers
