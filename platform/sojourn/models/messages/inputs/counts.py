"""Counts of the sends, among them those that cannot be joined and those that break the order of the funnel."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from sojourn.modelling.model import Counts, Data
from sojourn.modelling.shards import Partition
from sojourn.models.messages.inputs.campaign import funnel_depths, lookup_rows, stage_flags
from sojourn.schemas.errors import InputError
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.schemas.tables import FILE, LINE
from sojourn.statistics.arrays import Flags


@dataclass(frozen=True)
class FaultySends:
    """How many sends have one fault, and the file, line and a value of the first. Those of shards add up."""

    count: int
    first: tuple[str, int, str] | None

    @classmethod
    def of(cls, sends: pd.DataFrame, is_faulty: Flags, column: str) -> Self:
        """From one shard's sends. `column` holds the value that a message quotes."""
        rows = sends.loc[is_faulty, [FILE, LINE, column]].astype({FILE: str}).sort_values([FILE, LINE])
        return cls(len(rows), next(rows.itertuples(index=False, name=None), None))

    def __add__(self, other: "FaultySends") -> "FaultySends":
        firsts = [first for first in (self.first, other.first) if first]
        return FaultySends(self.count + other.count, min(firsts, default=None))

    def __str__(self) -> str:
        return '{}, line {}: "{}"'.format(*self.first) if self.first else ""


class SendCounts(NamedTuple):
    """The counts of one shard, or of all."""

    sizes: dict[str, int]  # of customers and of usable sends
    reached: dict[str, int]  # by stage
    unknown: dict[str, FaultySends]  # by the key that cannot be joined: "customer" or "message"
    skipped: FaultySends  # those that reached a stage without the one before


def count(job: MessagesJob, data: Data) -> Counts:
    """The counts for the summary. Too many faulty sends are an error."""
    counts = data.shards.total(partial(_count_sends, job.spec))
    set_aside = {f"unknown_{key}": sends.count for key, sends in counts.unknown.items()}
    unusable = sum(set_aside.values())
    usable = counts.sizes["sends"]
    limit = job.input["sends"].max_unreadable
    if unusable > limit * (usable + unusable) or not usable:
        key = max(counts.unknown, key=lambda key: counts.unknown[key].count)
        raise InputError(
            f"{_describe_unknown(key, counts.unknown[key])} Check that both tables write it alike. "
            f"To set such sends aside, raise input.sends.max_unreadable from {limit:g}."
        )
    if counts.skipped.count and counts.skipped.count > counts.reached[job.spec.stages[1]] / 2:
        raise InputError(f"{_describe_skipped(counts.skipped)} That is most of them: check the order of spec.stages.")
    return Counts(counts.sizes | {"reached": counts.reached, "skipped_a_stage": counts.skipped.count}, set_aside)


def faulty_send_warnings(job: MessagesJob, data: Data) -> list[str]:
    """A warning for each kind of faulty send that the input has."""
    counts = data.shards.total(partial(_count_sends, job.spec))
    warnings = [
        f"{_describe_unknown(key, sends)} Such sends are set aside."
        for key, sends in counts.unknown.items()
        if sends.count
    ]
    if counts.skipped.count:
        warnings.append(f"{_describe_skipped(counts.skipped)} They count as having passed every earlier stage.")
    return warnings


def _count_sends(spec: MessagesSpec, rows: Partition) -> SendCounts:
    sends = rows["sends"]
    customer = lookup_rows(rows, "customer")
    message = lookup_rows(rows, "message")
    is_usable = (customer >= 0) & (message >= 0)
    depth = funnel_depths(spec, sends)
    skipped_a_stage = stage_flags(spec.stages, sends).sum(axis=0) < depth
    customers = len(rows["customers"])
    return SendCounts(
        sizes={
            "customers": customers,
            "customers_sent_nothing": customers - len(np.unique(customer[is_usable])),
            "sends": int(is_usable.sum()),
        },
        reached={stage: int((depth[is_usable] > number).sum()) for number, stage in enumerate(spec.stages)},
        unknown={
            "customer": FaultySends.of(sends, customer < 0, "customer"),
            "message": FaultySends.of(sends, (customer >= 0) & (message < 0), "message"),
        },
        skipped=FaultySends.of(sends, is_usable & skipped_a_stage, "customer"),
    )


def _describe_unknown(key: str, sends: FaultySends) -> str:
    return f"{sends} is a {key} that input.{key}s lacks; sends like it number {sends.count:,}."


def _describe_skipped(sends: FaultySends) -> str:
    return f"{sends} reached a stage without the one before it; sends like it number {sends.count:,}."
