"""The raw log of a flight-search site, made by the model itself from known parameters."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.random import Generator

from sojourn.modelling.model import Simulation
from sojourn.models.journey import travel
from sojourn.models.journey.travel import AIRLINES, FILTERS, PAGE_TYPES, RANK, SHARES, STOPS
from sojourn.statistics.streams import generator

DEFAULT_JOURNEYS = 3000
JOURNEYS_PER_FILE = 25_000
DAYS = 180
LEGS, RETURNS = 12, 3  # outbound flights on offer in a journey, and return flights for each
MAX_STEPS = 200  # patience runs out here, which hardly any journey reaches
ONE_WAY, OUTBOUND, INBOUND = range(3)
BEGINNING = np.datetime64("2026-01-01T00:00:00", "s")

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
    """`size` journeys, in the given contexts."""
    return Simulation(JOB, travel.truth(), _files(size or DEFAULT_JOURNEYS, seed, list(contexts)))


def _files(journeys: int, seed: int, contexts: list[int]) -> Iterator[tuple[str, pd.DataFrame]]:
    for first in range(0, journeys, JOURNEYS_PER_FILE):
        site = _Site(first, min(JOURNEYS_PER_FILE, journeys - first), contexts, generator(seed, first))
        yield "events", site.log()


class _Site:
    """Some journeys, all played out together, one step at a time. Arrays have the journeys on their first axis."""

    def __init__(self, first: int, count: int, contexts: list[int], rng: Generator) -> None:
        self.first, self.count, self.rng = first, count, rng
        self.all = np.arange(count)
        self.customer = np.repeat(self.all, np.minimum(rng.geometric(0.4, count), 20))[:count]
        # A customer's journeys begin on different even days, so that the gap always parts them.
        earlier = self.all - np.searchsorted(self.customer, self.customer)
        day = (rng.integers(DAYS // 2, size=count)[self.customer] + 7 * earlier) % (DAYS // 2) * 2
        self.clock = day * 86400 + rng.integers(86400, size=count)

        context = rng.choice(contexts, count, p=SHARES[contexts] / SHARES[contexts].sum())
        self.query = travel.draw_queries(context, rng)
        self.beta = travel.PREFERENCES[context] + travel.draw_effects(count, rng)[self.customer]
        self.round_trip = self.query["round_trip"].to_numpy(bool)

        self.stops, self.airline = rng.choice(2, (count, LEGS), p=[0.4, 0.6]), rng.integers(3, size=(count, LEGS))
        log_price = (
            rng.normal(0, 0.1, (count, 1, 1)) + rng.normal(0, 0.25, (count, LEGS, 1)) - 0.2 * self.stops[..., None]
        )
        self.price = np.round(330 * np.exp(log_price + rng.normal(0, 0.1, (count, LEGS, RETURNS))))
        self.hours = np.round(rng.uniform(2, 8, (count, LEGS, RETURNS)), 1)
        self.events: list[pd.DataFrame] = []
        self.clicks: list[tuple[np.ndarray, ...]] = []  # (journey, product, time)
        self.impressions: list[tuple[np.ndarray, ...]] = []  # (journey, product, time, page, page type, rank)

    def log(self) -> pd.DataFrame:
        self._write("search", self.all, self._tick(self.all), **{name: self.query[name] for name in self.query.columns})
        considered = self._browse()
        utility = self._utility(self.all[:, None], np.arange(LEGS * RETURNS)[None], self.round_trip[:, None])
        utility += self.beta[:, [2 * len(PAGE_TYPES)]] + self.rng.standard_normal(utility.shape)
        utility[~considered] = -np.inf
        buyers = np.flatnonzero(utility.max(axis=1) > 0)
        self._write("purchase", buyers, self._tick(buyers), product=self._name(buyers, utility.argmax(axis=1)[buyers]))
        journey, product, time = map(np.concatenate, zip(*self.clicks, strict=True))
        self._write("click", journey, time, product=self._name(journey, product))
        self._write_impressions(*map(np.concatenate, zip(*self.impressions, strict=True)))

        log = pd.concat(self.events, ignore_index=True)
        # A last page view, a day later, closes every journey. And real logs repeat a few rows.
        last = pd.DataFrame({"customer": [f"c{self.first}"], "time": [DAYS * 86400 - 1], "event": ["view"]})
        log = pd.concat([log, log.sample(frac=0.001, random_state=self.rng), last]).sort_values("time", kind="stable")
        log["time"] = np.strings.add((BEGINNING + log["time"].to_numpy()).astype(str), "Z")
        return log.astype({"rank": "Int64", "round_trip": "Int64"})

    def _browse(self) -> np.ndarray:
        """Show pages until everyone has ended. Returns which itineraries each journey considers."""
        considered = np.zeros((self.count, LEGS * RETURNS), bool)
        allowed = np.ones((self.count, LEGS), bool)
        chosen_leg = np.full(self.count, -1)
        active, number, steps = self.all, 0, np.zeros(self.count, int)
        while len(active):
            number += 1
            kind = np.where(chosen_leg[active] >= 0, INBOUND, np.where(self.round_trip[active], OUTBOUND, ONE_WAY))
            product, shown = self._page(active, kind, chosen_leg[active], allowed[active])
            row, position = np.nonzero(shown)
            page = (self._tick(active)[row], np.full(len(row), number), kind[row])
            self.impressions.append((active[row], product[row, position], *page, position + 1))
            chosen_leg[active] = -1
            mean = self._utility(active[:, None], product, kind[:, None] == INBOUND) + self.beta[active, kind][:, None]
            mean = np.where(shown, mean + RANK * np.log(np.arange(1, LEGS + 1)), -np.inf)
            mean = np.column_stack([mean, self.beta[active, len(PAGE_TYPES) + kind]])
            goes_on, here = np.zeros(len(active), bool), np.arange(len(active))
            while len(here):
                utility = mean[here] + self.rng.standard_normal((len(here), LEGS + 1))
                steps[active[here]] += 1
                choice = np.where(
                    (utility.max(axis=1) > 0) & (steps[active[here]] < MAX_STEPS), utility.argmax(axis=1), -1
                )
                goes_on[here[choice == LEGS]] = True
                here, choice = here[(choice >= 0) & (choice < LEGS)], choice[(choice >= 0) & (choice < LEGS)]
                journey, clicked, partial = active[here], product[here, choice], kind[here] == OUTBOUND
                self.clicks.append((journey, clicked, self._tick(journey)))
                chosen_leg[journey[partial]] = clicked[partial] // RETURNS
                considered[journey[~partial], clicked[~partial]] = True
            if number == 1:
                allowed = self._filter(product // RETURNS, shown)
            active = active[goes_on]
        return considered

    def _page(
        self, active: np.ndarray, kind: np.ndarray, leg: np.ndarray, allowed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The itinerary at each rank, and whether that rank is filled."""
        legs = np.argsort(self.rng.random(allowed.shape) + ~allowed, axis=1)
        returns = np.argsort(self.rng.random((len(active), RETURNS)), axis=1)[:, np.arange(LEGS) % RETURNS]
        size = np.minimum(self.rng.integers(6, 11, len(active)), allowed.sum(axis=1))
        is_inbound = kind == INBOUND
        product = np.where(is_inbound[:, None], leg[:, None] * RETURNS + returns, legs * RETURNS)
        return product, np.arange(LEGS) < np.where(is_inbound, RETURNS, size)[:, None]

    def _filter(self, legs: np.ndarray, shown: np.ndarray) -> np.ndarray:
        """Decide each filter from the first page. Returns the legs that later pages may show."""
        allowed = np.ones((self.count, LEGS), bool)
        for (column, value), alpha in FILTERS.items():
            has_level = self.stops == STOPS.index(value) if column == "stops" else self.airline == AIRLINES.index(value)
            on_page = np.take_along_axis(has_level, legs, axis=1) & shown
            size = shown.sum(axis=1)
            controls = [np.ones(self.count), np.log(size), on_page.sum(axis=1) / size, on_page[:, :5].sum(axis=1)]
            utility = np.column_stack([*controls, self.beta[:, travel.INTERCEPTS :]]) @ alpha
            uses = utility + self.rng.standard_normal(self.count) > 0
            self._write("filter", self.all[uses], self._tick(self.all[uses]), **{column: value})
            narrows = uses & (allowed & has_level).any(axis=1)
            allowed[narrows] &= has_level[narrows]
        return allowed

    def _utility(self, journey: np.ndarray, product: np.ndarray, shows_return: np.ndarray) -> np.ndarray:
        leg, back = np.divmod(product, RETURNS)
        airline, hours = self.airline[journey, leg], self.hours[journey, leg, back]
        columns = [np.log(self.price[journey, leg, back]), self.stops[journey, leg], airline == 1, airline == 2, hours]
        x = np.stack(columns, axis=-1) - travel.CENTRE
        x[..., -1] *= shows_return
        return np.einsum("jpa,ja->jp", x, self.beta[journey[:, 0], travel.INTERCEPTS :])  # type: ignore[no-any-return]

    def _write_impressions(
        self,
        journey: np.ndarray,
        product: np.ndarray,
        time: np.ndarray,
        page: np.ndarray,
        kind: np.ndarray,
        rank: np.ndarray,
    ) -> None:
        leg, back = np.divmod(product, RETURNS)
        self._write(
            "impression",
            journey,
            time,
            page=_text(self.first + journey) + "-" + _text(page),
            page_type=_text(PAGE_TYPES).array.take(kind),
            product=self._name(journey, product),
            leg=_text(self.first + journey) + "-" + _text(leg),
            rank=rank,
            price=self.price[journey, leg, back],
            stops=_text(STOPS).array.take(self.stops[journey, leg]),
            airline=_text(AIRLINES).array.take(self.airline[journey, leg]),
            return_hours=np.where(self.round_trip[journey], self.hours[journey, leg, back], np.nan),
        )

    def _name(self, journey: np.ndarray, product: np.ndarray) -> pd.Series:
        return "F" + _text(self.first + journey) + "-" + _text(product // RETURNS) + "-" + _text(product % RETURNS)

    def _tick(self, journeys: np.ndarray) -> np.ndarray:
        """Let some seconds pass in each of these journeys."""
        self.clock[journeys] += self.rng.integers(2, 40, len(journeys))
        return self.clock[journeys]  # type: ignore[no-any-return]

    def _write(self, event: str, journey: np.ndarray, time: np.ndarray, **columns: object) -> None:
        customer = "c" + _text(self.first + self.customer[journey])
        self.events.append(pd.DataFrame({"customer": customer, "time": time, "event": event, **columns}))


def _text(values: np.ndarray | tuple[str, ...]) -> pd.Series:
    return pd.Series(pa.array(values).cast(pa.string()), dtype="str")
