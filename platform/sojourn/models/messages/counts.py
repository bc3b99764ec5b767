"""What became of the sends: those that cannot be joined, and those that break the order of the funnel."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from sojourn.modelling.model import Counts, Data
from sojourn.modelling.shards import Partition
from sojourn.models.messages.campaign import Mask, depths, flags, positions
from sojourn.schemas.errors import InputError
from sojourn.schemas.messages import MessagesJob, MessagesSpec
from sojourn.schemas.tables import FILE, LINE

KEYS = ("customer", "message")


@dataclass(frozen=True)
class Oddity:
    """How many sends are odd in one way, and the file, line and a value of the first."""

    count: int
    first: tuple[str, int, str] | None

    @classmethod
    def of(cls, sends: pd.DataFrame, odd: Mask, column: str) -> Self:
        rows = sends.loc[odd, [FILE, LINE, column]].astype({FILE: str}).sort_values([FILE, LINE])
        return cls(len(rows), next(rows.itertuples(index=False, name=None), None))

    def __add__(self, other: "Oddity") -> "Oddity":
        return Oddity(self.count + other.count, min(filter(None, [self.first, other.first]), default=None))

    def __str__(self) -> str:
        return '{}, line {}: "{}"'.format(*self.first) if self.first else ""


def count(job: MessagesJob, data: Data) -> Counts:
    counts, reached, oddities = data.shards.total(partial(_tally, job.spec))
    unknown = {f"unknown_{key}": oddities[key].count for key in KEYS}
    limit = job.input["sends"].max_unreadable
    if sum(unknown.values()) > limit * (counts["sends"] + sum(unknown.values())) or not counts["sends"]:
        key = max(KEYS, key=lambda key: oddities[key].count)
        raise InputError(
            f"{_unknown(key, oddities[key])} Check that both tables write it alike. To set such sends aside, "
            f"raise input.sends.max_unreadable from {limit:g}."
        )
    if oddities["skipped"].count > reached[job.spec.stages[1]] / 2:
        raise InputError(f"{_skipped(oddities['skipped'])} That is most of them: check the order of spec.stages.")
    return Counts(counts | {"reached": reached, "skipped_a_stage": oddities["skipped"].count}, unknown)


def cautions(job: MessagesJob, data: Data) -> list[str]:
    _, _, oddities = data.shards.total(partial(_tally, job.spec))
    found = [f"{_unknown(key, oddities[key])} Such sends are set aside." for key in KEYS if oddities[key].count]
    if oddities["skipped"].count:
        found.append(f"{_skipped(oddities['skipped'])} They count as having passed every earlier stage.")
    return found


def _tally(spec: MessagesSpec, rows: Partition) -> tuple[dict[str, int], dict[str, int], dict[str, Oddity]]:
    sends = rows["sends"]
    who, message = (positions(rows, key) for key in KEYS)
    usable, depth = (who >= 0) & (message >= 0), depths(spec, sends)
    oddities = {
        "customer": Oddity.of(sends, who < 0, "customer"),
        "message": Oddity.of(sends, (who >= 0) & (message < 0), "message"),
        "skipped": Oddity.of(sends, usable & (flags(spec.stages, sends).sum(axis=0) < depth), "customer"),
    }
    customers = len(rows["customers"])
    counts = {
        "customers": customers,
        "customers_sent_nothing": customers - len(np.unique(who[usable])),
        "sends": int(usable.sum()),
    }
    reached = {stage: int((depth[usable] > number).sum()) for number, stage in enumerate(spec.stages)}
    return counts, reached, oddities


def _unknown(key: str, oddity: Oddity) -> str:
    return f"{oddity} is a {key} that input.{key}s lacks; sends like it number {oddity.count:,}."


def _skipped(oddity: Oddity) -> str:
    return f"{oddity} reached a stage without the one before it; sends like it number {oddity.count:,}."
