"""A night's candidate: fit it from the run in use, put it through the gate, and refit it on all the data."""

import time
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from sojourn.engine.shards import EngineShards
from sojourn.jobs.loading import Task
from sojourn.jobs.nightly import drift, gate, volume
from sojourn.jobs.nightly.novelty import SEEN, Novelty, seen_table
from sojourn.jobs.pipeline import publish, refitted
from sojourn.jobs.runs import Run
from sojourn.jobs.stages import Prepared
from sojourn.jobs.windows import until
from sojourn.modelling.model import Data, Result
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.registry import Check, Night
from sojourn.store.folder import RunFolder


@dataclass
class Candidate:
    """The fit of one night. `run` fills in `night` with the gate's checks and the verdict."""

    task: Task
    ready: Prepared
    folder: RunFolder
    night: Night
    current: Run | None  # the run in use
    before: Night | None  # the night that made it
    force: bool
    volumes: pd.DataFrame | None = None
    began: float = field(default_factory=time.monotonic)

    def run(self) -> None:
        """Check the data, fit, compare, refit and publish. A failed check ends that early, unless it is forced."""
        task, checks = self.task, self.night.checks
        has_log = any(plan.table.events for plan in task.plans.values())
        self.night.log_end = self.ready.data.span[1] if has_log else None
        marked = self._marked()
        self._check_data(marked)
        if not self._goes_on:
            return

        data = self._warm_started()
        result = task.model.estimate(task.job, data)
        checks.append(gate.convergence(result))
        if marked:
            result = self._check_holdout(result, data, marked)
        if self._goes_on and self._refits:
            result = refitted(task, data, result)
            checks.append(gate.convergence(result, "convergence on all the data"))
        if self._outcomes:
            data.shards.save(SEEN, partial(seen_table, tuple(self._outcomes)))
        self._publish(result)
        self.night.fitted = True
        self.night.promoted = self._goes_on

    def _marked(self) -> Shards[Partition] | None:
        """The shards with a flag on each row that the run in use has not seen, if that is known."""
        # A run that was found again without its entry in the index does not say which rows it has seen.
        if not (self.current and self.before) or (self.before.log_end is None) != (self.night.log_end is None):
            return None
        manifest, kinds = RunFolder(self.current.path).manifest(), self.ready.data.kinds
        earlier = manifest.kinds if manifest else kinds
        gained = {table: sorted(kinds[table].keys() - earlier.get(table, kinds[table])) for table in self._outcomes}
        novelty = Novelty(str(self.current.path), self.before.log_end, gained)
        return self.ready.data.shards.derive(novelty.marked)

    def _check_data(self, marked: Shards[Partition] | None) -> None:
        data, limits, checks = self.ready.data, self.task.job.nightly, self.night.checks
        manifest = RunFolder(self.current.path).manifest() if self.current else None
        earlier = manifest.inputs if manifest else {}
        checks.append(gate.rows_set_aside(self.ready.tables, self.ready.inputs, earlier, limits.max_more_bots))
        if fresh := gate.freshness(limits.max_age, self.night.log_end, self.night.began):
            checks.append(fresh)
        if marked and self.before:
            if self.before.log_end is None:
                check, self.volumes = volume.check_tables(marked, self._outcomes, limits.min_volume)
            else:
                check, self.volumes = volume.check_log(data.shards, self.before.log_end, data.span, limits.min_volume)
            checks.append(check)
        elif self.current:
            checks.append(Check(name="comparison", passed=None, detail="The end of the last run's log is not known."))

    def _warm_started(self) -> Data:
        data = self.ready.data
        if not (self.current and self.before):
            return data
        assert isinstance(data.shards, EngineShards)
        # A checkpoint of this data is good only for a fit from the same start.
        return replace(data, shards=data.shards.apart(self.before.name), previous=self.current.result)

    def _check_holdout(self, result: Result, data: Data, marked: Shards[Partition]) -> Result:
        """Compare with the run in use, and return the fit that was compared last."""
        check = self._compared(result, marked)
        end = self.before.log_end if self.before else None
        if check.passed is False and self._refits and end and self.task.model.holdout_by_time:
            # Such a holdout keeps the latest days from this fit, though the run in use has seen them.
            known = replace(data, shards=data.shards.derive(partial(until, end)), span=(data.span[0], end))
            result = refitted(self.task, known, result, "known", "the days that the run in use has seen")
            check = self._compared(result, marked)
        self.night.checks.append(check)
        return result

    @property
    def _refits(self) -> bool:
        holdout = self.task.job.holdout
        return bool(holdout.fraction) and holdout.refit is not False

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
