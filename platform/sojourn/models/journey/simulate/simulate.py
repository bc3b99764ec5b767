"""The raw log of a flight-search site, made by the model itself from known parameters."""

from collections.abc import Iterator, Sequence

import pandas as pd

from sojourn.modelling.model import Simulation
from sojourn.models.journey.simulate import truth
from sojourn.models.journey.simulate.site import Site
from sojourn.models.journey.simulate.truth import SHARES
from sojourn.statistics.streams import generator

DEFAULT_JOURNEYS = 3000
JOURNEYS_PER_FILE = 25_000

JOB = """\
# Simulated flight searches. The true parameters are in truth.csv.
model = "journey"
seed = 1

[input.events]
path = "events"

[journeys]
gap = "12h"

[spec]
attributes = "log(price) + C(stops) + C(airline) + return_hours"
contexts = 10
customer_effects = true
filters = ["stops", "airline"]

[spec.query]
round_trip = "binary"
market = "categorical"
days_ahead = "positive"
distance = "real"

[spec.hidden]             # these pages do not show the return flight
one_way = ["return_hours"]
outbound = ["return_hours"]

[spec.stages]             # a click here chooses the outbound leg only
outbound = "leg"

[holdout]
fraction = 0.2
"""


def simulate(size: int | None, seed: int, contexts: Sequence[int] = range(len(SHARES))) -> Simulation:
    """A log of `size` journeys in the given contexts, with its job file and its true parameters."""
    return Simulation(JOB, truth.true_parameters(), _files(size or DEFAULT_JOURNEYS, seed, list(contexts)))


def _files(journeys: int, seed: int, contexts: list[int]) -> Iterator[tuple[str, pd.DataFrame]]:
    for first in range(0, journeys, JOURNEYS_PER_FILE):
        site = Site(first, min(JOURNEYS_PER_FILE, journeys - first), contexts, generator(seed, first))
        yield "events", site.log()
