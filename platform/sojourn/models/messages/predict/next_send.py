"""Each customer's next send, as an occasion whose memory terms come from their sends so far."""

import numpy as np
import pandas as pd

from sojourn.modelling.design import as_array
from sojourn.modelling.shards import Partition
from sojourn.models.messages.data.timeline import Timeline
from sojourn.models.messages.encoding.memory import memory_columns
from sojourn.models.messages.fitted.fitted import Fitted
from sojourn.models.messages.fitted.occasions import Occasions
from sojourn.models.messages.inputs.campaign import (
    SendTimes,
    funnel_depths,
    locating_bad_values,
    lookup_rows,
    send_times,
)
from sojourn.models.messages.inputs.formulas import require_components
from sojourn.models.messages.inputs.tables import screen_rows
from sojourn.schemas.errors import InputError
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.statistics.arrays import Integers

# The rows of an array with a column for each send. The last three are those of `SendTimes`.
CUSTOMER, DEPTH, SENT, OPENED, BOUGHT = range(5)


def next_sends(job: MessagesJob, fitted: Fitted, rows: Partition, at: str | None) -> Occasions:
    """An occasion for each customer, at the time `at`. A covariate that `customers` lacks is at its mean."""
    customers = rows["customers"]
    messages = rows["messages"]
    with locating_bad_values(customers):
        screen_rows(job.spec, "customers", customers)
    with locating_bad_values(messages):
        screen_rows(job.spec, "messages", messages)
        require_components(fitted.encoding.components.design, messages)
    missing = np.full(len(customers), np.nan)
    columns = {name: as_array(customers[name]) if name in customers else missing for name in fitted.encoding.origins}

    timeline = _timeline(job, fitted.encoding.last_send, rows, at)
    memory, offset = memory_columns(fitted.memory, timeline)
    last = (timeline.bounds[1:] - 1)[: len(customers)]
    return Occasions(
        encoding=fitted.encoding,
        effects=fitted.effects,
        messages=messages,
        segment=fitted.segments(customers),
        columns=columns,
        memory=memory[:, last],
        offset=offset[last],
    )


def _timeline(job: MessagesJob, last_fitted_send: int, rows: Partition, at: str | None) -> Timeline:
    """Each customer's sends before the one in question, and then that one."""
    customers = max(len(rows["customers"]), 1)
    past = _past_sends(job.spec, rows)
    if at is None:
        moment = np.full(customers, last_fitted_send)
        np.maximum.at(moment, past[CUSTOMER], past[SENT])
        moment += np.timedelta64(job.spec.decay.period, "us").astype(np.int64)
    else:
        moment = np.full(customers, _microseconds(at, job.timezone))
    earlier = past[:, past[SENT] < moment[past[CUSTOMER]]]
    coming = np.array([np.arange(customers), np.zeros(customers, np.int64), moment, moment, moment])
    sends = np.hstack([earlier, coming])
    sends = np.ascontiguousarray(sends[:, np.lexsort([sends[SENT], sends[CUSTOMER]])])
    return Timeline.of(job.spec, sends[CUSTOMER], sends[DEPTH], SendTimes(sends[SENT], sends[OPENED], sends[BOUGHT]))


def _past_sends(spec: MessagesSpec, rows: Partition) -> Integers:
    """The sends to known customers, with shape (5, sends)."""
    if "sends" not in rows:
        return np.empty((5, 0), np.int64)
    sends = rows["sends"]
    past = np.array([lookup_rows(rows, "customer"), funnel_depths(spec, sends), *send_times(spec, sends)])
    return past[:, past[CUSTOMER] >= 0]


def _microseconds(at: str, zone: str) -> int:
    try:
        moment = pd.Timestamp(at)
        if not moment.tzinfo:
            moment = moment.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        return int(moment.timestamp() * 1e6)
    except ValueError:
        raise InputError(f'at = "{at}" is not a time. Write it like "2026-03-14 09:00".') from None
