"""One shard's three tables, joined: the sends that can be used, in order of customer and time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from sojourn.modelling.design import BadValueError, as_array
from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.shards import Partition
from sojourn.models.messages.inputs.tables import is_timed, time_column
from sojourn.schemas.errors import InputError
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.schemas.tables import place
from sojourn.schemas.times import micros
from sojourn.statistics.arrays import Arrays, Flags, Integers


@dataclass(frozen=True)
class Campaign:
    """Customers, messages, and the sends that join them. The arrays have one entry for each send."""

    spec: MessagesSpec
    customers: pd.DataFrame
    messages: pd.DataFrame
    sends: pd.DataFrame
    customer: Integers  # the row of `customers`
    message: Integers  # the row of `messages`
    depth: Integers  # how many stages of the funnel the send passed

    @classmethod
    def of(cls, spec: MessagesSpec, rows: Partition) -> Self:
        """The campaign of a shard's rows, without the sends whose customer or message is unknown."""
        customer = lookup_rows(rows, "customer")
        message = lookup_rows(rows, "message")
        usable = np.flatnonzero((customer >= 0) & (message >= 0))
        time = micros(rows["sends"]["time"])
        order = usable[np.lexsort([time[usable], customer[usable]])]
        sends = rows["sends"].take(order)
        depth = funnel_depths(spec, sends)
        return cls(spec, rows["customers"], rows["messages"], sends, customer[order], message[order], depth)

    def subset(self, is_wanted: Flags) -> Self:
        """The campaign of some of the customers."""
        is_kept = is_wanted[self.customer]
        new_row = np.cumsum(is_wanted) - 1
        return replace(
            self,
            customers=self.customers[is_wanted],
            sends=self.sends[is_kept],
            customer=new_row[self.customer[is_kept]],
            message=self.message[is_kept],
            depth=self.depth[is_kept],
        )

    def columns(self, origins: Mapping[str, str]) -> Arrays:
        """For each send, the value of each column, from the table that `origins` names for it."""
        columns = {}
        for name, table in origins.items():
            if table == "customers":
                columns[name] = as_array(self.customers[name])[self.customer]
            elif table == "messages":
                columns[name] = as_array(self.messages[name])[self.message]
            else:
                columns[name] = as_array(self.sends[name])
        return columns


class SendTimes(NamedTuple):
    """When each send went out, passed the first stage and passed the last, in microseconds."""

    sent: Integers
    opened: Integers
    bought: Integers


def fitted_campaign(job: MessagesJob, rows: Partition) -> Campaign:
    """The campaign of the customers who are not held out."""
    return Campaign.of(job.spec, rows).subset(~held_out_customers(job, rows))


def held_out_campaign(job: MessagesJob, rows: Partition) -> Campaign:
    """The campaign of the customers who are held out."""
    return Campaign.of(job.spec, rows).subset(held_out_customers(job, rows))


def held_out_customers(job: MessagesJob, rows: Partition) -> Flags:
    """Whether each of a shard's customers is in the holdout."""
    return is_held_out(rows["customers"]["customer"], job.holdout.fraction, job.seed)


def period_numbers(job: MessagesJob, campaign: Campaign) -> Integers:
    """The period of each send, by the clock of the job's time zone."""
    local = campaign.sends["time"].dt.tz_convert(job.timezone).dt.tz_localize(None)
    return np.asarray((local - pd.Timestamp(0)).to_numpy() // np.timedelta64(job.spec.decay.period), np.int64)


def lookup_rows(rows: Partition, key: str) -> Integers:
    """For each send, the row of its "customer" or "message" in that table, or -1."""
    codes, distinct = pd.factorize(rows["sends"][key])
    known = pd.Index(rows[f"{key}s"][key])
    return np.asarray(known.get_indexer(distinct)[codes], np.int64)


def stage_flags(stages: Iterable[str], sends: pd.DataFrame) -> Flags:
    """Whether each send is recorded as reaching each stage, with shape (stages, sends). An empty cell is a no."""
    return np.array([sends[stage].eq(True).to_numpy(bool, na_value=False) for stage in stages])


def funnel_depths(spec: MessagesSpec, sends: pd.DataFrame) -> Integers:
    """How many stages each send passed. One that reached a stage passed those before it, recorded or not."""
    numbers = np.arange(1, len(spec.stages) + 1)
    depth: Integers = (stage_flags(spec.stages, sends) * numbers[:, None]).max(axis=0)
    return depth


def send_times(spec: MessagesSpec, sends: pd.DataFrame) -> SendTimes:
    """The times of the sends and their responses. A response with no time counts as immediate."""
    sent: Integers = micros(sends["time"])

    def time_of(stage: str) -> Integers:
        if not is_timed(spec, stage, sends.columns):
            return sent
        reached: Integers = np.maximum(sent, micros(sends[time_column(stage)]))
        return reached

    opened = time_of(spec.stages[0])
    bought = time_of(spec.stages[-1])
    is_recorded = stage_flags(spec.stages[:1], sends)[0]  # any other open becomes known with the purchase
    return SendTimes(sent, np.where(is_recorded, opened, bought), np.maximum(opened, bought))


@contextmanager
def locating_bad_values(frame: pd.DataFrame) -> Iterator[None]:
    """A block in which a bad value's error gains the file and line of its row in `frame`."""
    try:
        yield
    except BadValueError as error:
        raise InputError(f"{place(frame, error.row)}: {error}") from None
