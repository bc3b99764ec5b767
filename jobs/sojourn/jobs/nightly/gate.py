"""The checks that a night's data and fit must pass."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
import pandas as pd

from sojourn.ingest.formats.chunks import BOT
from sojourn.ingest.tables import LandedTable
from sojourn.jobs.inputs import Inputs
from sojourn.jobs.loading import Task, stored_task
from sojourn.jobs.runs import Run, load
from sojourn.modelling.holdout import with_intervals
from sojourn.modelling.model import Result, Stored
from sojourn.modelling.shards import Partition, Shards
from sojourn.schemas.errors import InputError
from sojourn.schemas.job import Job
from sojourn.schemas.registry import Check
from sojourn.statistics.metrics import Mean, groups_of

HOLDOUT = "holdout"
MAX_UNSCORED = 0.01  # of the cases that the run in use can score, the share that the candidate may fail to


def rows_set_aside(
    tables: Mapping[str, LandedTable], inputs: Inputs, earlier: Mapping[str, Mapping[str, str]], most_bots: float
) -> Check:
    """The check of rows set aside. It holds for each new file by itself, since good files would hide a bad one."""
    faults, read, aside = [], 0, 0
    for name, table in tables.items():
        known = {file.name for file in inputs[name] if earlier.get(name, {}).get(file.name) == file.fingerprint}
        old = [file.stats for file in table.files if file.source in known]
        usual_bots = sum(stats.set_aside[BOT] for stats in old) / max(sum(r.rows_read for r in old), 1) if old else 1
        for file in (file for file in table.files if file.source not in known):
            rows, bots, lost = file.stats.rows_read, file.stats.set_aside[BOT], file.stats.set_aside.total()
            read, aside = read + rows, aside + lost
            unreadable = file.stats.unreadable.total()
            if earlier and unreadable > max(1, table.plan.source.max_unreadable * rows):
                faults.append(f"{file.source}: {unreadable:,} of {rows:,} rows cannot be used.")
            if bots > (usual_bots + most_bots) * rows:
                faults.append(
                    f"{file.source}: {bots / rows:.0%} of the rows are bots', against {usual_bots:.0%} before."
                )
    detail = " ".join(faults[:3]) or f"{aside:,} of the {read:,} rows of new files are set aside."
    return Check(name="rows set aside", passed=not faults, detail=detail)


def convergence(result: Result, name: str = "convergence") -> Check:
    """The check that the fit has converged."""
    if result.fit["converged"]:
        return Check(name=name, passed=True, detail="The fit converged.")
    return Check(name=name, passed=False, detail=next(iter(result.warnings), "The fit did not converge."))


def holdout(task: Task, marked: Shards[Partition], current: Run, candidate: Run) -> Check:
    """The candidate fails if its loss on rows that neither has seen is clearly worse than the tolerance allows."""
    lacking = {
        column
        for name, table in current.predictor.tables.items()
        for column, wanted in table.columns.items()
        if not (wanted.optional or name not in task.plans or column in task.plans[name].table.columns)
    }
    if not task.job.holdout.fraction or lacking:
        why = f"The job no longer reads {min(lacking)}." if lacking else "The job has no holdout.fraction."
        return Check(name=HOLDOUT, passed=None, detail=why)
    folders = str(current.path), str(candidate.path)
    try:
        before, now, unscored = marked.total(partial(_losses, task.model.losses, task.job.holdout.fraction, *folders))
    except InputError as error:  # such as a new value for which an earlier formula gives no finite number
        return Check(name=HOLDOUT, passed=None, detail=f"The runs cannot both score the new rows: {error}")
    if unscored > MAX_UNSCORED * (now.count + unscored):
        detail = f"The new fit gives no finite loss for {unscored:,} of the {now.count + unscored:,} new cases."
        return Check(name=HOLDOUT, passed=False, detail=detail)
    if not before.count:
        return Check(name=HOLDOUT, passed=None, detail="No held-out row is new to the run in use.")
    losses = {"before": before.replicated(), "now": now.replicated()}
    found = with_intervals(losses | {"worse": (losses["now"] - losses["before"]) / abs(losses["before"])})
    low, high = found["intervals"].get("worse", (float("inf"),) * 2)
    detail = (
        f"On {now.count:,} cases that neither has seen, the loss is {found['now']:.4g} against {found['before']:.4g} "
        f"for the run in use ({low:+.1%} to {high:+.1%})."
    )
    return Check(name=HOLDOUT, passed=low <= task.job.nightly.max_worsening, detail=detail)


def _losses(
    losses: Callable[[Job, Stored, Partition], pd.DataFrame],
    fraction: float,
    current: str,
    candidate: str,
    rows: Partition,
) -> tuple[Mean, Mean, int]:
    """The two runs' losses on the cases that both can score, and how many only the run in use can."""
    runs = [load(folder) for folder in (current, candidate)]
    jobs = [stored_task(run.job).job for run in runs]
    # Each is read by its own formulas, but it is the candidate's holdout that neither has seen.
    held = {"seed": jobs[1].seed, "holdout": jobs[1].holdout.model_copy(update={"fraction": fraction})}
    first, second = (losses(job.model_copy(update=held), run, rows) for job, run in zip(jobs, runs, strict=True))
    cases = first.merge(second, left_index=True, right_index=True)
    before, now = cases["loss_x"].to_numpy(float), cases["loss_y"].to_numpy(float)
    both = np.isfinite(before) & np.isfinite(now)
    groups = groups_of(cases["unit_x"])[both]
    return Mean.of(before[both], groups), Mean.of(now[both], groups), int(np.isfinite(before[~both]).sum())


def freshness(max_age: timedelta | None, log_end: int | None, changed: datetime) -> Check | None:
    """A log is as old as its newest event, and plain tables as the night on which they last `changed`."""
    if max_age is None:
        return None
    newest = changed if log_end is None else datetime.fromtimestamp(log_end / 1e6, UTC)
    what = "last change to the input was found" if log_end is None else "newest event is"
    detail = f"The {what} at {newest:%Y-%m-%d %H:%M} UTC"
    if datetime.now(UTC) - newest <= max_age:
        return Check(name="freshness", passed=True, detail=f"{detail}.")
    return Check(name="freshness", passed=False, detail=f"{detail}, longer ago than nightly.max_age. Check the feed.")
