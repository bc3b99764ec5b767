"""One shard's three tables, joined: the sends that can be used, in order of customer and time."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sojourn.modelling.design import BadValueError, as_array
from sojourn.modelling.holdout import is_held_out
from sojourn.modelling.shards import Partition
from sojourn.models.messages.inputs import is_timed, time_column
from sojourn.models.messages.memory import Timeline
from sojourn.schemas.errors import InputError
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.schemas.tables import place
from sojourn.schemas.times import micros

Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Campaign:
    """Customers, and the sends to them. The arrays have one entry for each send."""

    spec: MessagesSpec
    customers: pd.DataFrame
    messages: pd.DataFrame
    sends: pd.DataFrame
    who: Integers  # the row of `customers`
    message: Integers  # the row of `messages`
    depth: Integers  # how many stages the send passed

    @classmethod
    def of(cls, spec: MessagesSpec, rows: Partition) -> Self:
        who, message = (positions(rows, key) for key in ("customer", "message"))
        usable = np.flatnonzero((who >= 0) & (message >= 0))
        order = usable[np.lexsort([micros(rows["sends"]["time"])[usable], who[usable]])]
        sends = rows["sends"].take(order)
        return cls(spec, rows["customers"], rows["messages"], sends, who[order], message[order], depths(spec, sends))

    def only(self, wanted: Mask) -> Self:
        """The campaign of some of the customers."""
        kept = wanted[self.who]
        return replace(
            self,
            customers=self.customers[wanted],
            sends=self.sends[kept],
            who=(np.cumsum(wanted) - 1)[self.who[kept]],
            message=self.message[kept],
            depth=self.depth[kept],
        )

    def timeline(self) -> Timeline:
        return Timeline.of(self.spec, self.who, self.depth, *times(self.spec, self.sends))

    def values(self, origins: Mapping[str, str]) -> dict[str, NDArray[Any]]:
        """For each send, the value of each column in the table that `origins` names."""
        sources: dict[str, tuple[pd.DataFrame, Integers | slice]] = {
            "sends": (self.sends, slice(None)),
            "messages": (self.messages, self.message),
            "customers": (self.customers, self.who),
        }
        return {name: as_array(sources[table][0][name])[sources[table][1]] for name, table in origins.items()}


def part(job: MessagesJob, held_out: bool, rows: Partition) -> Campaign:
    """The campaign of the customers who are held out, or of those who are fitted."""
    chosen = is_held_out(rows["customers"]["customer"], job.holdout.fraction, job.seed)
    return Campaign.of(job.spec, rows).only(chosen == held_out)


def positions(rows: Partition, key: str) -> Integers:
    """Where each send's customer or message stands in its table, or -1."""
    codes, distinct = pd.factorize(rows["sends"][key])
    return np.asarray(pd.Index(rows[f"{key}s"][key]).get_indexer(distinct)[codes], np.int64)


def flags(stages: Iterable[str], sends: pd.DataFrame) -> Mask:
    """Shape (stages, sends). An empty cell is a no."""
    return np.array([sends[stage].eq(True).to_numpy(bool, na_value=False) for stage in stages])


def depths(spec: MessagesSpec, sends: pd.DataFrame) -> Integers:
    """A send that reached a stage passed those before it, whether or not that was recorded."""
    depth: Integers = (flags(spec.stages, sends) * np.arange(1, len(spec.stages) + 1)[:, None]).max(axis=0)
    return depth


def times(spec: MessagesSpec, sends: pd.DataFrame) -> tuple[Integers, Integers, Integers]:
    """When each send went out, passed the first stage and passed the last. Where not known, that was at once."""
    sent = micros(sends["time"])
    opened, bought = (
        np.maximum(sent, micros(sends[time_column(stage)])) if is_timed(spec, stage, sends.columns) else sent
        for stage in (spec.stages[0], spec.stages[-1])
    )
    unrecorded = ~flags(spec.stages[:1], sends)[0]  # such an open comes to light with the purchase
    return sent, np.where(unrecorded, bought, opened), np.maximum(opened, bought)


@contextmanager
def placed(frame: pd.DataFrame) -> Iterator[None]:
    """Give a bad value the file and line of its row in `frame`."""
    try:
        yield
    except BadValueError as error:
        raise InputError(f"{place(frame, error.row)}: {error}") from None
