"""Questions to a finished run: each customer's segment, chances for any message, and best message."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from sojourn.modelling.design import as_array
from sojourn.modelling.model import Stored
from sojourn.modelling.names import set_apart
from sojourn.modelling.questions import Predictor
from sojourn.modelling.shards import Partition
from sojourn.models.messages import inputs
from sojourn.models.messages.campaign import depths, placed, positions, times
from sojourn.models.messages.columns import require_components
from sojourn.models.messages.fitted import Fitted, Occasions
from sojourn.models.messages.memory import Timeline, recall
from sojourn.schemas.errors import InputError, suggest
from sojourn.schemas.messages import MessagesJob
from sojourn.statistics.arrays import Floats


def predictor(job: MessagesJob, run: Stored) -> Predictor:
    fitted = Fitted.load(run.result.files)
    tables = inputs.tables(job)
    for name, table in fitted.encoding.origins.items():
        if table != "sends":
            needed = {name: replace(tables[table].columns[name], optional=False)}
            tables[table] = replace(tables[table], columns=tables[table].columns | needed)
    tables["sends"] = replace(tables["sends"], optional=True)
    if not fitted.memory:
        del tables["sends"]
    adviser = Adviser(job, fitted)
    return Predictor(tables, {"predict": adviser.predict, "best": adviser.best, "what_if": adviser.what_if})


@dataclass(frozen=True)
class Adviser:
    """`at` is when the next message goes out. Left out, it is one period after the last send that was fitted, or after
    the customer's own last send if that is later."""

    job: MessagesJob
    fitted: Fitted

    def predict(self, rows: Partition, at: Any = None) -> pd.DataFrame:
        """For each customer and message, the chance of reaching each stage, and whether the last is the highest."""
        occasions = self._occasions(rows, at)
        chances, count = _reach(occasions), len(occasions.messages)
        table = pd.DataFrame(
            {
                "customer": rows["customers"]["customer"].repeat(count).array,
                "segment": occasions.segment.repeat(count) + 1,
                "message": occasions.messages["message"].take(np.tile(np.arange(count), len(occasions.segment))).array,
            }
        )
        table[self._stage_columns] = chances.reshape(len(chances), -1).T
        return table.assign(best=(chances[-1].argmax(axis=1)[:, None] == np.arange(count)).ravel())

    def best(self, rows: Partition, at: Any = None) -> pd.DataFrame:
        """One row for each customer, with the message most likely to reach the last stage."""
        table = self.predict(rows, at)
        return table[table.pop("best")].reset_index(drop=True)

    def what_if(self, rows: Partition, /, at: Any = None, **changes: Any) -> pd.DataFrame:
        """As `predict`, with these columns of every message set to these values, and the change in each chance.

        A message keeps its residual, so that only the change shows. The changes may also be a mapping under `change`,
        which suits a column that is named like an option.
        """
        if isinstance(changes.get("change"), Mapping):
            changes |= changes.pop("change")
        occasions, messages = self._occasions(rows, at), rows["messages"]
        usable = set(inputs.asked(self.job.spec, "components"))
        usable |= {name for name, table in self.fitted.encoding.origins.items() if table == "messages"}
        for name in changes.keys() - usable or ([] if changes else [""]):
            problem = f'"{name}" is not' if name else "what_if needs a new value for"
            raise InputError(f"{problem} a column of the messages that the model uses. {suggest(name, sorted(usable))}")
        before = self.predict(rows, at)
        for name, value in changes.items():
            if isinstance(value, str) != (as_array(messages[name]).dtype == object):
                raise InputError(f'what_if: {name} = {value!r} is not like that column\'s "{messages[name].iloc[0]}".')
        changed = pd.DataFrame(dict(messages.items()) | changes)
        require_components(self.fitted.encoding.components.design, changed)
        chances = _reach(replace(occasions, messages=changed, originals=messages))
        table = before.drop(columns="best")
        stages = self._stage_columns
        differences = set_apart((f"{stage}_change" for stage in stages), stages)
        for stage, difference, after in zip(stages, differences, chances, strict=True):
            table[stage], table[difference] = after.ravel(), after.ravel() - before[stage]
        return table

    @property
    def _stage_columns(self) -> list[str]:
        return set_apart(self.fitted.encoding.stages, ["segment", "best"])

    def _occasions(self, rows: Partition, at: Any) -> Occasions:
        customers, messages, encoding = rows["customers"], rows["messages"], self.fitted.encoding
        with placed(customers):
            inputs.require_history(self.job.spec, customers)
        with placed(messages):
            require_components(encoding.components.design, messages)
        values = {
            name: as_array(customers[name]) if name in customers else np.full(len(customers), np.nan)
            for name in encoding.origins
        }
        timeline = self._timeline(rows, at)
        remembered, offset = (
            part[..., timeline.bounds[1:] - 1][..., : len(customers)] for part in recall(self.fitted.memory, timeline)
        )
        return Occasions(self.fitted, messages, self.fitted.segments(customers), values, remembered, offset)

    def _timeline(self, rows: Partition, at: Any) -> Timeline:
        """Each customer's sends so far, and then the one in question."""
        spec, count = self.job.spec, max(len(rows["customers"]), 1)
        past = np.empty((5, 0), np.int64)  # customer, depth, and the times of the send, the open and the purchase
        if "sends" in rows:
            past = np.array([positions(rows, "customer"), depths(spec, rows["sends"]), *times(spec, rows["sends"])])
            past = past[:, past[0] >= 0]
        if at is None:
            moment = np.full(count, self.fitted.encoding.last_send)
            np.maximum.at(moment, past[0], past[2])
            moment += np.timedelta64(spec.decay.period, "us").astype(np.int64)
        else:
            moment = np.full(count, _moment(at, self.job.timezone))
        coming = np.array([np.arange(count), np.zeros(count, np.int64), moment, moment, moment])
        sends = np.hstack([past[:, past[2] < moment[past[0]]], coming])
        return Timeline.of(spec, *np.ascontiguousarray(sends[:, np.lexsort(sends[[2, 0]])]))


def _reach(occasions: Occasions) -> Floats:
    """Shape (stages, customers, messages)."""
    return np.stack([occasions.chances(message).cumprod(axis=0) for message in range(len(occasions.messages))], axis=-1)


def _moment(at: Any, zone: str) -> int:
    try:
        moment = pd.Timestamp(str(at))
        moment = moment if moment.tzinfo else moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        return int(moment.timestamp() * 1e6)
    except ValueError:
        raise InputError(f'at = "{at}" is not a time. Write it like "2026-03-14 09:00".') from None
