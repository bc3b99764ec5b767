"""What happened after each view, and the probabilities that a model gave it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from sojourn.kernels.paths.layout import UNKNOWN
from sojourn.models.paths.data.visits import Visits
from sojourn.models.paths.encoding import Encoding
from sojourn.statistics.arrays import Flags, Floats, Integers

WHOLE_VISIT = 300  # the horizon of a forecast for the rest of a visit; views beyond it are not counted
MAX_VIEWS = 6  # conversion is scored after each of a visit's first so many views


class Probabilities(NamedTuple):
    """The predictions of the model or of a baseline, with a row for each view."""

    next: Floats  # (views, choices)
    paths: Floats  # (views, categories, choices) of the next two choices, where the first is a page
    conversion: Floats  # (views,) needed only where `Outcomes.at_risk`


@dataclass(frozen=True)
class Outcomes:
    """What predictions are scored against. Each array has an entry for each view."""

    page: Integers  # position in `Encoding.categories`
    choice: Integers  # position in `Encoding.choices`, or UNKNOWN
    path: Integers  # the next two choices, as a position in the flattened `paths`; one past them for exit; or UNKNOWN
    depth: Integers
    at_risk: Flags  # an early view of a finished visit that has not converted yet
    converts: Flags  # its visit reaches the conversion page

    @classmethod
    def of(cls, encoding: Encoding, visits: Visits) -> Self:
        """The outcomes of these visits."""
        categories = len(encoding.categories)
        choice = encoding.next_choices(visits)
        second_choice = np.roll(choice, -1)
        stays = choice < categories
        path = choice * (categories + 1) + np.where(stays, second_choice, 0)
        path[(choice == UNKNOWN) | (stays & (second_choice == UNKNOWN))] = UNKNOWN

        visit = visits.is_landing.cumsum() - 1
        depth = visits.columns["depth"].astype(np.int64)
        has_converted = encoding.has_converted(visits)
        is_finished = ~visits.is_open[visits.is_last][visit]
        at_risk = (depth <= MAX_VIEWS) & ~has_converted & is_finished & bool(encoding.conversion)
        converts = has_converted[visits.is_last][visit]
        return cls(encoding.pages(visits), choice, path, depth, at_risk, converts)

    def transitions(self, categories: int) -> Floats:
        """Counts of the known choices, of shape (categories, choices)."""
        choices = categories + 1
        cells = (self.page * choices + self.choice)[self.choice != UNKNOWN]
        return np.bincount(cells, minlength=categories * choices).reshape(categories, choices).astype(float)
