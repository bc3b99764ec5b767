"""Journeys on the simulated site, played out by the model itself."""

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.random import Generator

from sojourn.models.journey.simulate import truth
from sojourn.models.journey.simulate.truth import AIRLINES, FILTERS, PAGE_TYPES, RANK, SHARES, STOPS
from sojourn.statistics.arrays import Array, Floats, Integers

DAYS = 180
LEGS = 12  # outbound flights on offer in a journey
RETURNS = 3  # return flights for each
MAX_STEPS = 200  # patience runs out here, which hardly any journey reaches
ONE_WAY, OUTBOUND, INBOUND = range(3)
BEGINNING = np.datetime64("2026-01-01T00:00:00", "s")


class Site:
    """Some journeys, all played out together, one step at a time. Arrays have the journeys on their first axis."""

    def __init__(self, first: int, count: int, contexts: list[int], rng: Generator) -> None:
        self.first = first
        self.count = count
        self.rng = rng
        self.all = np.arange(count)
        self.customer = np.repeat(self.all, np.minimum(rng.geometric(0.4, count), 20))[:count]
        # A customer's journeys begin on different even days, so that the gap always parts them.
        earlier = self.all - np.searchsorted(self.customer, self.customer)
        day = (rng.integers(DAYS // 2, size=count)[self.customer] + 7 * earlier) % (DAYS // 2) * 2
        self.clock = day * 86400 + rng.integers(86400, size=count)

        context = rng.choice(contexts, count, p=SHARES[contexts] / SHARES[contexts].sum())
        self.query = truth.draw_queries(context, rng)
        self.beta = truth.PREFERENCES[context] + truth.draw_effects(count, rng)[self.customer]
        self.round_trip = self.query["round_trip"].to_numpy(bool)

        self.stops = rng.choice(2, (count, LEGS), p=[0.4, 0.6])
        self.airline = rng.integers(3, size=(count, LEGS))
        log_price = (
            rng.normal(0, 0.1, (count, 1, 1)) + rng.normal(0, 0.25, (count, LEGS, 1)) - 0.2 * self.stops[..., None]
        )
        self.price = np.round(330 * np.exp(log_price + rng.normal(0, 0.1, (count, LEGS, RETURNS))))
        self.hours = np.round(rng.uniform(2, 8, (count, LEGS, RETURNS)), 1)
        self.events: list[pd.DataFrame] = []
        self.clicks: list[tuple[Array, ...]] = []  # (journey, product, time)
        self.impressions: list[tuple[Array, ...]] = []  # (journey, product, time, page, page type, rank)

    def log(self) -> pd.DataFrame:
        """Play the journeys out, and return their events in order of time."""
        self._write(
            "search", self.all, self._advance_clock(self.all), **{name: self.query[name] for name in self.query.columns}
        )
        considered = self._browse()
        utility = self._utility(self.all[:, None], np.arange(LEGS * RETURNS)[None], self.round_trip[:, None])
        utility += self.beta[:, [2 * len(PAGE_TYPES)]] + self.rng.standard_normal(utility.shape)
        utility[~considered] = -np.inf
        buyers = np.flatnonzero(utility.max(axis=1) > 0)
        self._write(
            "purchase",
            buyers,
            self._advance_clock(buyers),
            product=self._product_ids(buyers, utility.argmax(axis=1)[buyers]),
        )
        journey, product, time = map(np.concatenate, zip(*self.clicks, strict=True))
        self._write("click", journey, time, product=self._product_ids(journey, product))
        self._write_impressions(*map(np.concatenate, zip(*self.impressions, strict=True)))

        log = pd.concat(self.events, ignore_index=True)
        # A last page view, a day later, closes every journey. And real logs repeat a few rows.
        last = pd.DataFrame({"customer": [f"c{self.first}"], "time": [DAYS * 86400 - 1], "event": ["view"]})
        log = pd.concat([log, log.sample(frac=0.001, random_state=self.rng), last]).sort_values("time", kind="stable")
        log["time"] = np.strings.add((BEGINNING + log["time"].to_numpy()).astype(str), "Z")
        return log.astype({"rank": "Int64", "round_trip": "Int64"})

    def _browse(self) -> Array:
        """Show pages until everyone has ended. Returns which itineraries each journey considers."""
        considered = np.zeros((self.count, LEGS * RETURNS), bool)
        allowed = np.ones((self.count, LEGS), bool)
        chosen_leg = np.full(self.count, -1)
        active = self.all
        number = 0
        steps = np.zeros(self.count, int)
        while len(active):
            number += 1
            kind = np.where(chosen_leg[active] >= 0, INBOUND, np.where(self.round_trip[active], OUTBOUND, ONE_WAY))
            product, shown = self._page(active, kind, chosen_leg[active], allowed[active])
            row, position = np.nonzero(shown)
            page = (self._advance_clock(active)[row], np.full(len(row), number), kind[row])
            self.impressions.append((active[row], product[row, position], *page, position + 1))
            chosen_leg[active] = -1
            mean = self._utility(active[:, None], product, kind[:, None] == INBOUND) + self.beta[active, kind][:, None]
            mean = np.where(shown, mean + RANK * np.log(np.arange(1, LEGS + 1)), -np.inf)
            mean = np.column_stack([mean, self.beta[active, len(PAGE_TYPES) + kind]])
            goes_on = np.zeros(len(active), bool)
            here = np.arange(len(active))
            while len(here):
                utility = mean[here] + self.rng.standard_normal((len(here), LEGS + 1))
                steps[active[here]] += 1
                choice = np.where(
                    (utility.max(axis=1) > 0) & (steps[active[here]] < MAX_STEPS), utility.argmax(axis=1), -1
                )
                goes_on[here[choice == LEGS]] = True
                is_click = (choice >= 0) & (choice < LEGS)
                here = here[is_click]
                choice = choice[is_click]
                journey = active[here]
                clicked = product[here, choice]
                is_outbound = kind[here] == OUTBOUND
                self.clicks.append((journey, clicked, self._advance_clock(journey)))
                chosen_leg[journey[is_outbound]] = clicked[is_outbound] // RETURNS
                considered[journey[~is_outbound], clicked[~is_outbound]] = True
            if number == 1:
                allowed = self._filter(product // RETURNS, shown)
            active = active[goes_on]
        return considered

    def _page(self, active: Array, kind: Array, leg: Array, allowed: Array) -> tuple[Array, Array]:
        """The itinerary at each rank, and whether that rank is filled."""
        legs = np.argsort(self.rng.random(allowed.shape) + ~allowed, axis=1)
        returns = np.argsort(self.rng.random((len(active), RETURNS)), axis=1)[:, np.arange(LEGS) % RETURNS]
        size = np.minimum(self.rng.integers(6, 11, len(active)), allowed.sum(axis=1))
        is_inbound = kind == INBOUND
        product = np.where(is_inbound[:, None], leg[:, None] * RETURNS + returns, legs * RETURNS)
        return product, np.arange(LEGS) < np.where(is_inbound, RETURNS, size)[:, None]

    def _filter(self, legs: Array, shown: Array) -> Array:
        """Decide each filter from the first page. Returns the legs that later pages may show."""
        allowed = np.ones((self.count, LEGS), bool)
        for (column, value), alpha in FILTERS.items():
            has_level = self.stops == STOPS.index(value) if column == "stops" else self.airline == AIRLINES.index(value)
            on_page = np.take_along_axis(has_level, legs, axis=1) & shown
            size = shown.sum(axis=1)
            controls = [np.ones(self.count), np.log(size), on_page.sum(axis=1) / size, on_page[:, :5].sum(axis=1)]
            utility = np.column_stack([*controls, self.beta[:, truth.INTERCEPTS :]]) @ alpha
            uses = utility + self.rng.standard_normal(self.count) > 0
            self._write("filter", self.all[uses], self._advance_clock(self.all[uses]), **{column: value})
            narrows = uses & (allowed & has_level).any(axis=1)
            allowed[narrows] &= has_level[narrows]
        return allowed

    def _utility(self, journey: Array, product: Array, shows_return: Array) -> Array:
        """x'β of these itineraries. The return flight's hours count only where the page shows them."""
        leg, return_flight = np.divmod(product, RETURNS)
        airline = self.airline[journey, leg]
        hours = self.hours[journey, leg, return_flight]
        columns = [
            np.log(self.price[journey, leg, return_flight]),
            self.stops[journey, leg],
            airline == 1,
            airline == 2,
            hours,
        ]
        x = np.stack(columns, axis=-1) - truth.CENTRE
        x[..., -1] *= shows_return
        utility: Floats = np.einsum("jpa,ja->jp", x, self.beta[journey[:, 0], truth.INTERCEPTS :])
        return utility

    def _write_impressions(
        self,
        journey: Array,
        product: Array,
        time: Array,
        page: Array,
        kind: Array,
        rank: Array,
    ) -> None:
        leg, return_flight = np.divmod(product, RETURNS)
        self._write(
            "impression",
            journey,
            time,
            page=_text(self.first + journey) + "-" + _text(page),
            page_type=_text(PAGE_TYPES).array.take(kind),
            product=self._product_ids(journey, product),
            leg=_text(self.first + journey) + "-" + _text(leg),
            rank=rank,
            price=self.price[journey, leg, return_flight],
            stops=_text(STOPS).array.take(self.stops[journey, leg]),
            airline=_text(AIRLINES).array.take(self.airline[journey, leg]),
            return_hours=np.where(self.round_trip[journey], self.hours[journey, leg, return_flight], np.nan),
        )

    def _product_ids(self, journey: Array, product: Array) -> pd.Series:
        return "F" + _text(self.first + journey) + "-" + _text(product // RETURNS) + "-" + _text(product % RETURNS)

    def _advance_clock(self, journeys: Array) -> Array:
        """Let some seconds pass in each of these journeys, and return their new times."""
        self.clock[journeys] += self.rng.integers(2, 40, len(journeys))
        times: Integers = self.clock[journeys]
        return times

    def _write(self, event: str, journey: Array, time: Array, **columns: object) -> None:
        customer = "c" + _text(self.first + self.customer[journey])
        self.events.append(pd.DataFrame({"customer": customer, "time": time, "event": event, **columns}))


def _text(values: Array | tuple[str, ...]) -> pd.Series:
    return pd.Series(pa.array(values).cast(pa.string()), dtype="str")
