"""One night: read, check, fit from the run in use, compare, refit, promote."""

import os
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from sojourn.engine.shards import EngineShards
from sojourn.jobs.inputs import Inputs, find_inputs, fingerprints
from sojourn.jobs.loading import JobLike, Task, load_task
from sojourn.jobs.nightly import drift, gate, volume
from sojourn.jobs.nightly.novelty import SEEN, Novelty, seen_table
from sojourn.jobs.pipeline import publish, refitted
from sojourn.jobs.progress import Reporter
from sojourn.jobs.resources import Where, started
from sojourn.jobs.runs import Run
from sojourn.jobs.stages import Prepared, prepared
from sojourn.jobs.windows import until
from sojourn.modelling.model import Result
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.credentials import without_credentials
from sojourn.schemas.errors import ClusterError, InputError, UnavailableError
from sojourn.schemas.registry import Check, Index, Night
from sojourn.schemas.run import READING_RULES
from sojourn.store.files import digest, locate, remove
from sojourn.store.folder import LOG, RunFolder
from sojourn.store.registry import Registry


def nightly(
    job: JobLike,
    registry: str | os.PathLike[str],
    *,
    inputs: Mapping[str, Any] | None = None,
    settings: Mapping[str, Any] | None = None,
    force: bool = False,
    quiet: bool = False,
    **where: Any,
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
        try:
            current = Run(store.folder(index.latest)) if index.latest else None
        except InputError as error:
            _record_false_start(store, index, error)
            raise
        if current and current.model != task.job.model:
            raise InputError(f"{store.path} holds runs of the {current.model} model. Choose another --registry.")
        night = store.begin(index)
        try:
            repeated = _attempt(task, store, index, night, current, force, Where(**where), Reporter(quiet))
        except InputError as error:
            repeated = None
            _note(night, error)
            if current is None or force:
                _record_failure(store, index, night)
                raise
        except BaseException as error:
            _note(night, error)
            _record_failure(store, index, night)
            raise
        if repeated and (force or not repeated.promoted or not _is_stale(task, night, repeated)):
            store.record_idle(index, night)
            return None if repeated.promoted else repeated
        store.record(index, night)
        if not night.failed:
            remove(store.work / "checkpoints")
        return night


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
        _Trial(task, ready, store.folder(night.name), night, current, before, force).run()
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


@dataclass
class _Trial:
    """Fills in `night`."""

    task: Task
    ready: Prepared
    folder: RunFolder
    night: Night
    current: Run | None
    before: Night | None
    force: bool
    volumes: pd.DataFrame | None = None
    began: float = field(default_factory=time.monotonic)

    def run(self) -> None:
        task, data, checks = self.task, self.ready.data, self.night.checks
        assert isinstance(data.shards, EngineShards)
        self.night.log_end = data.span[1] if any(plan.table.events for plan in task.plans.values()) else None
        manifest = RunFolder(self.current.path).manifest() if self.current else None
        earlier = manifest.inputs if manifest else {}
        checks.append(
            gate.rows_set_aside(self.ready.tables, self.ready.inputs, earlier, task.job.nightly.max_more_bots)
        )
        if fresh := gate.freshness(task.job.nightly.max_age, self.night.log_end, self.night.began):
            checks.append(fresh)
        # A run that was found again without its entry in the index does not say which rows it has seen.
        compares = self.before and (self.before.log_end is None) == (self.night.log_end is None)
        if self.current and self.before and compares:
            marked = data.shards.derive(
                Novelty(str(self.current.path), self.before.log_end, tuple(self._outcomes)).marked
            )
            floor = task.job.nightly.min_volume
            check, self.volumes = (
                volume.check_tables(marked, self._outcomes, floor)
                if self.before.log_end is None
                else volume.check_log(data.shards, self.before.log_end, data.span, floor)
            )
            checks.append(check)
        elif self.current:
            checks.append(Check(name="comparison", passed=None, detail="The end of the last run's log is not known."))
        if self.current and self.before:
            # A checkpoint of this data is good only for a fit from the same start.
            data = replace(data, shards=data.shards.apart(self.before.name), previous=self.current.result)
        if not self._goes_on:
            return

        result = task.model.estimate(task.job, data)
        checks.append(gate.convergence(result))
        refits = bool(task.job.holdout.fraction) and task.job.holdout.refit is not False
        if self.current and self.before and compares:
            check, end = self._compared(result, marked), self.before.log_end
            if check.passed is False and refits and end and task.model.holdout_by_time:
                # A holdout by time keeps the latest days from this fit, though the run in use has seen them.
                known = replace(data, shards=data.shards.derive(partial(until, end)), span=(data.span[0], end))
                result = refitted(task, known, result, "known", "the days that the run in use has seen")
                check = self._compared(result, marked)
            checks.append(check)
        if self._goes_on and refits:
            result = refitted(task, data, result)
            checks.append(gate.convergence(result, "convergence on all the data"))
        if self._outcomes:
            data.shards.save(SEEN, partial(seen_table, tuple(self._outcomes)))
        self._publish(result)
        self.night.fitted, self.night.promoted = True, self._goes_on

    def _compared(self, result: Result, marked: Shards[Partition]) -> Check:
        assert self.current
        self._publish(result)
        with self.ready.data.progress.task("Comparing with the run in use"):
            check = gate.holdout(self.task, marked, self.current, Run(self.folder))
        self.folder.withdraw()
        return check

    @property
    def _goes_on(self) -> bool:
        return self.force or not self.night.reason

    @property
    def _outcomes(self) -> dict[str, list[str]]:
        wanted, kinds = self.task.model.outcomes(self.task.job), self.ready.data.kinds
        return {table: [name for name in wanted[table] if name in kinds[table]] for table in wanted if table in kinds}

    def _publish(self, result: Result) -> None:
        before = self.current.estimates if self.current else None
        sections = drift.sections(self.night.checks, self.volumes, before, result.estimates)
        publish(self.task, self.ready, self.folder, result, time.monotonic() - self.began, sections)
