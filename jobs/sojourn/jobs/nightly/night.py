"""One night: read, check, fit from the run in use, compare, refit, promote."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import pandas as pd

from sojourn.engine.shards import DaskShards
from sojourn.inference.compute import Partition, Shards
from sojourn.inference.model import Result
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
from sojourn.schemas.errors import InputError
from sojourn.schemas.registry import Check, Night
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
    task, store = load_task(job, settings, inputs), Registry(locate(registry))
    with store.claimed(create=True) as index:
        current = Run(store.latest()) if index.latest else None
        if current and current.model != task.job.model:
            raise InputError(f"{store.path} holds runs of the {current.model} model. Choose another --registry.")
        last = index.nights[-1] if index.nights and not (force and not index.nights[-1].promoted) else None
        night = Night(name=store.new_name(), data="")
        try:
            found = find_inputs(task)
            night.data = _digest(task, found)
            if last and last.data == night.data and all(found.values()):
                return None if last.promoted else last
            remove(store.folder(night.name).staging)
            with (
                started(Where(**where).beside(task.frames), store.path / LOG, Reporter(quiet)) as resources,
                prepared(task, found, store.work, resources, window=task.job.nightly.window) as ready,
            ):
                night.data = _digest(task, ready.inputs)
                if last and last.data == night.data:
                    return None if last.promoted else last
                before = store.night(index.latest) if index.latest else None
                _Trial(task, ready, store.folder(night.name), night, current, before, force).run()
        except InputError as error:
            if current is None or force:
                raise
            night.data, night.fitted = "", False  # such a fault may pass by itself, so the next call tries again
            night.checks.append(Check(name="input", passed=False, detail=str(error)))
        store.record(night)
        remove(store.work / "checkpoints")
        return night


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
        assert isinstance(data.shards, DaskShards)
        self.night.log_end = data.span[1] if any(plan.table.events for plan in task.plans.values()) else None
        manifest = RunFolder(self.current.path).manifest() if self.current else None
        earlier = manifest.inputs if manifest else {}
        checks.append(
            gate.rows_set_aside(self.ready.tables, self.ready.inputs, earlier, task.job.nightly.max_more_bots)
        )
        if self.current and self.before:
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
            # A checkpoint of this data is good only for a fit from the same start.
            data = replace(data, shards=data.shards.apart(self.before.name), previous=self.current.result)
        if not self._goes_on:
            return

        result = task.model.estimate(task.job, data)
        checks.append(gate.convergence(result))
        refits = bool(task.job.holdout.fraction) and task.job.holdout.refit is not False
        if self.current and self.before:
            check, end = self._compared(result, marked), self.before.log_end
            if check.passed is False and refits and end and "fitted_until" in result.fit:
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
