"""One night: read, check, fit from the run in use, compare, refit, promote."""

import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Unpack

from sojourn.jobs.inputs import Inputs, find_inputs, fingerprints
from sojourn.jobs.loading import JobLike, Origin, Task, load_task
from sojourn.jobs.nightly import gate
from sojourn.jobs.nightly.candidate import Candidate
from sojourn.jobs.progress import Reporter
from sojourn.jobs.resources import started
from sojourn.jobs.runs import Run
from sojourn.jobs.stages import prepared
from sojourn.jobs.where import Where, WhereOptions
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError, InputError, UnavailableError
from sojourn.schemas.registry import Check, Index, Night
from sojourn.schemas.run import READING_RULES
from sojourn.store.files import digest, locate, remove
from sojourn.store.folder import LOG
from sojourn.store.registry import Registry


def nightly(
    job: JobLike,
    registry: str | os.PathLike[str],
    *,
    inputs: Mapping[str, Origin] | None = None,
    settings: Mapping[str, object] | None = None,
    force: bool = False,
    quiet: bool = False,
    **where: Unpack[WhereOptions],
) -> Night | None:
    """Refit a job on whatever is new, and make it the registry's latest run if it passes the gate or `force` is set.

    Returns what the gate found, or None if there is no new data. The other arguments are as in `sojourn.run`.

    Example:
        >>> night = sojourn.nightly("job.toml", "registry")
        >>> night.promoted, night.reason
        (True, '')
    """
    store = Registry(locate(registry), Reporter().say)
    try:
        task = load_task(job, settings, inputs)
    except InputError as error:
        with suppress(OSError, InputError), store.claimed() as index:
            _record_false_start(store, index, error)
        raise
    with store.claimed(create=True) as index:
        current = _run_in_use(task, store, index)
        night = store.begin(index)
        try:
            repeated = _attempt(task, store, index, night, current, force, Where(**where), Reporter(quiet))
        except BaseException as error:
            _note(night, error)
            # While a run is in use, bad input is a night that the gate refuses, and not an error of the call.
            if not isinstance(error, InputError) or current is None or force:
                _record_failure(store, index, night)
                raise
            repeated = None

        if repeated and (force or not repeated.promoted or not _is_stale(task, night, repeated)):
            store.record_idle(index, night)
            return None if repeated.promoted else repeated
        store.record(index, night)
        if not night.failed:
            remove(store.work / "checkpoints")
        return night


def _run_in_use(task: Task, store: Registry, index: Index) -> Run | None:
    if not index.latest:
        return None
    try:
        current = Run(store.folder(index.latest))
    except InputError as error:
        _record_false_start(store, index, error)
        raise
    if current.model != task.job.model:
        raise InputError(f"{store.path} holds runs of the {current.model} model. Choose another --registry.")
    return current


def _attempt(
    task: Task,
    store: Registry,
    index: Index,
    night: Night,
    current: Run | None,
    force: bool,
    where: Where,
    progress: Reporter,
) -> Night | None:
    """Fill in `night`, or else return the earlier night that had the same job and data."""
    last = next((one for one in reversed(index.nights) if not one.failed), None)
    last = None if last and force and not last.promoted else last
    found = find_inputs(task)
    night.data = _digest(task, found)
    if last and last.data == night.data and all(found.values()):
        return last
    remove(store.folder(night.name).staging)
    with (
        started(where.beside(task.frames), store.path / LOG, progress) as resources,
        prepared(task, found, store.work, resources, window=task.job.nightly.window) as ready,
    ):
        night.data = _digest(task, ready.inputs)
        if last and last.data == night.data:
            return last
        before = next((one for one in index.nights if one.name == index.latest), None)
        Candidate(task, ready, store.folder(night.name), night, current, before, force).run()
    return None


def _is_stale(task: Task, night: Night, repeated: Night) -> bool:
    """Whether a night that found nothing new fails for that reason. If so, it gains the failed check."""
    check = gate.freshness(task.job.nightly.max_age, repeated.log_end, repeated.began)
    if check is None or check.passed:
        return False
    night.log_end, night.checks = repeated.log_end, [check]
    return True


def _note(night: Night, error: BaseException) -> None:
    detail = without_credentials(str(error).strip().partition("\n")[0])
    if isinstance(error, InputError) and not isinstance(error, UnavailableError):
        night.data, night.promoted = "", False  # such a fault may be mended in place, so the next call tries again
        night.checks.append(Check(name="input", passed=False, detail=str(error)))
    elif isinstance(error, KeyboardInterrupt | SystemExit):
        night.fail("run", "It was stopped.")
    else:
        is_foreseen = isinstance(error, InputError | ClusterError | OSError)
        night.fail("run", detail if is_foreseen else f"It crashed ({type(error).__name__}: {detail[:300]}).")


def _record_failure(store: Registry, index: Index, night: Night) -> None:
    with suppress(OSError, UnavailableError):  # the next command then finds the night unfinished, and records it
        store.record(index, night)


def _record_false_start(store: Registry, index: Index, error: InputError) -> None:
    night = store.begin(index)
    night.fail("start", str(error))
    store.record(index, night)


def _digest(task: Task, inputs: Inputs) -> str:
    return digest(task.keys, fingerprints(inputs), READING_RULES)
