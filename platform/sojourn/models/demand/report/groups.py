"""One group's part of a result, as the report reads it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from sojourn.models.demand.data.groups import label
from sojourn.models.demand.fitted import GroupSummary
from sojourn.report.sections import with_interval

MAX_DETAILED = 4  # groups that have sections of their own
MAX_LISTED = 40  # groups in a table or a forest plot


class Estimate(NamedTuple):
    """One estimate and its 95% interval."""

    estimate: float
    lower: float
    upper: float

    def text(self, form: str = "z.2f") -> str:
        """The estimate, with its interval in brackets."""
        return with_interval(self.estimate, self.lower, self.upper, form)


@dataclass(frozen=True)
class Group:
    """One group of `spec.by`, or the whole fit if there is none."""

    name: str
    summary: GroupSummary
    estimates: pd.DataFrame  # of the whole run

    @property
    def segments(self) -> range:
        """The numbers of its segments, from 1."""
        return range(1, self.summary["segments"] + 1)

    def row(self, parameter: str, segment: int | str = "") -> Estimate:
        """The group's estimate of a parameter that has one term, overall or in one segment."""
        rows = self.estimates[self.estimates["parameter"] == parameter]
        row = rows[rows["group"] == label(self.name, segment)].iloc[0]
        return Estimate(row["estimate"], row["lower"], row["upper"])

    def titled(self, title: str) -> str:
        """A section's title, with the group's name."""
        return f"{title}: {self.name}" if self.name else title


def largest(groups: Sequence[Group], count: int) -> list[Group]:
    """The groups with the most rows, largest first."""
    return sorted(groups, key=lambda group: -group.summary["rows"])[:count]
