"""What happened after each view, and what a model said would."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sojourn.kernels.paths.layout import UNKNOWN, Index
from sojourn.models.paths.encoding import Encoding
from sojourn.models.paths.pack import to_steps
from sojourn.models.paths.visits import Flags, Visits, running_total
from sojourn.statistics.arrays import Floats

MAX_VIEWS = 6  # conversion is scored after each of a visit's first views


class Said(NamedTuple):
    """Chances, with a row for each view."""

    next: Floats  # (views, choices)
    paths: Floats  # (views, categories, choices) of the next two choices, where the first is a page
    conversion: Floats  # (views,) needed only where `Outcomes.undecided`


@dataclass(frozen=True)
class Outcomes:
    page: Index
    choice: Index  # or UNKNOWN
    path: Index  # the next two choices, as a position among the flattened `paths`; one past them for exit; or UNKNOWN
    depth: Index
    undecided: Flags  # an early view of a finished visit that has not converted yet
    converts: Flags

    @classmethod
    def of(cls, encoding: Encoding, visits: Visits) -> Self:
        steps, size = to_steps(encoding, visits), len(encoding.categories)
        choice, then = steps.choice, np.roll(steps.choice, -1)
        unknown = (choice == UNKNOWN) | ((choice < size) & (then == UNKNOWN))
        path = np.where(unknown, UNKNOWN, choice * (size + 1) + np.where(choice < size, then, 0))
        visit, depth = visits.is_landing.cumsum() - 1, visits.columns["depth"].astype(np.int64)
        reached = running_total(steps.page == encoding.target, visits.is_landing) > 0
        undecided = (depth <= MAX_VIEWS) & ~reached & ~visits.is_open[visits.is_last][visit] & bool(encoding.conversion)
        return cls(steps.page, choice, path, depth, undecided, reached[visits.is_last][visit])

    def transitions(self, size: int) -> Floats:
        """Steps by page and choice."""
        cells = (self.page * (size + 1) + self.choice)[self.choice != UNKNOWN]
        return np.bincount(cells, minlength=size * (size + 1)).reshape(size, size + 1).astype(float)
