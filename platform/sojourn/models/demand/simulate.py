"""Daily bookings on one busy route, made by the model itself from known parameters.

A shock that the analyst cannot see raises both the fare and the demand, so price is endogenous. The bid price moves the
fare alone. Bookings made on one day for flights of one day are joined by a Gaussian copula.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from sojourn.modelling.model import Simulation
from sojourn.models.demand.estimation import poisson
from sojourn.statistics.arrays import Array, Floats, Integers
from sojourn.statistics.streams import generator

DEFAULT_ROWS = 120_000
DEPARTURES_PER_FILE = 128
FIRST_DEPARTURE = np.datetime64("2026-01-05")  # a Monday
DAYS = np.arange(120, -1, -1)  # to departure
HOURS = np.arange(6, 22)  # one flight leaves in each
SOMETIMES_CANCELLED = [5, 8]  # places among the hours
WEEKDAYS = ["1 Mon", "2 Tue", "3 Wed", "4 Thu", "5 Fri", "6 Sat", "7 Sun"]
SLOTS = ["06-10", "10-14", "14-18", "18-22"]
FLIGHTS_PER_SLOT = 4

INTERCEPTS = {1: 0.2, 2: 1.9, 3: 5.4}  # of the log baseline, for each number of segments
WEEKDAY_EFFECTS = np.array([0.0, 0.05, 0.1, 0.05, -0.1, -0.5, -0.35])
PRICE_EFFECTS = {1: [-0.008], 2: [-0.003, -0.025], 3: [-0.001, -0.014, -0.06]}  # α, for each number of segments
CONTROL_EFFECTS = {1: [0.005], 2: [0.004, 0.008], 3: [0.003, 0.005, 0.008]}  # γ
WEEKEND_ODDS = -0.8  # of the first segment
BID_PRICE_EFFECT = 0.6  # on the log of the fare
SHOCK_SD = 0.18  # likewise
BAND = 30  # the most days to departure that count as near
SAME_SLOT = {"near": 0.3, "far": 0.12}  # the copula's correlation of two flights in one slot
DECAY = 0.5  # it halves with each slot between

JOB = f"""\
# Simulated bookings on one route. The true parameters are in truth.csv.
model = "demand"
seed = 1

[input.bookings]
path = "bookings"

[spec]
baseline = "C(booking_day) + s(days_to_departure) + s(hour)"
mix = "C(day_type) + s(days_to_departure)"
segments = [1, 2, 3]
instrument = "log(bid_price)"

[bootstrap]
replicates = 100

[holdout]
fraction = 0.2

[dependence]
departure = "departure_date"
slot = "slot"
bands = [{BAND}]
kind = "day_type"
"""


def simulate(size: int | None, seed: int, segments: int = 2) -> Simulation:
    """`size` rows of bookings, with their job and the true parameters. The paper has 1,333,712 rows."""
    return Simulation(JOB, _truth(segments), _files(size or DEFAULT_ROWS, seed, segments))


def days_effect(days: Floats) -> Floats:
    """The true effect of the days to departure on the log of the baseline."""
    return 1.2 * np.exp(-days / 35) + 0.25 * np.sin(days / 14)


def hour_effect(hour: Floats) -> Floats:
    """The true effect of the hour of departure on the log of the baseline: a morning and an evening peak."""
    effect: Floats = 0.5 * np.exp(-(((hour - 8) / 2) ** 2)) + 0.4 * np.exp(-(((hour - 18) / 2.5) ** 2))
    return effect


def expected_price(rows: pd.DataFrame) -> Floats:
    """The true first stage: each row's mean price, given its bid price, days to departure and hour."""
    days, hour, bid_price = rows[["days_to_departure", "hour", "bid_price"]].to_numpy(float).T
    log_markup = 0.35 * np.exp(-days / 20) + 0.3 * hour_effect(hour)
    price: Floats = 96 * (bid_price / 80) ** BID_PRICE_EFFECT * np.exp(log_markup)
    return price


def segment_rates(rows: pd.DataFrame, segments: int) -> Floats:
    """Expected bookings with no shock, of shape (segments, rows). The less sensitive book late, and on weekdays."""
    days = rows["days_to_departure"].to_numpy(float)
    weekday = pd.Categorical(rows["booking_day"], WEEKDAYS).codes
    least_sensitive = -3.8 + 2.2 * np.exp(-days / 30) + WEEKEND_ODDS * (weekday >= 5)
    log_odds = {1: [], 2: [least_sensitive], 3: [least_sensitive - 3.4, -4.2 - ((days - 45) / 50) ** 2]}[segments]
    log_shares = special.log_softmax([*log_odds, np.zeros(len(days))], axis=0)
    log_baseline = INTERCEPTS[segments] + WEEKDAY_EFFECTS[weekday]
    log_baseline += days_effect(days) + hour_effect(rows["hour"].to_numpy())
    rates: Floats = np.exp(log_baseline + log_shares + np.outer(PRICE_EFFECTS[segments], rows["price"]))
    return rates


def segment_rates_with_shocks(rows: pd.DataFrame, segments: int) -> Floats:
    """The same given each row's shock, which its price reveals. Their sum over the segments is the true λ."""
    residual = rows["price"].to_numpy() - expected_price(rows)
    rates: Floats = segment_rates(rows, segments) * np.exp(np.outer(CONTROL_EFFECTS[segments], residual))
    return rates


def _files(size: int, seed: int, segments: int) -> Iterator[tuple[str, pd.DataFrame]]:
    min_rows_per_departure = len(DAYS) * (len(HOURS) - len(SOMETIMES_CANCELLED))
    remaining = size
    for first in itertools.count(0, DEPARTURES_PER_FILE):
        departures = min(remaining // min_rows_per_departure + 1, DEPARTURES_PER_FILE)
        rows = _bookings(first + np.arange(departures), segments, generator(seed, first))
        yield "bookings", rows.head(remaining)
        remaining -= len(rows)
        if remaining <= 0:
            return


def _bookings(departures: Integers, segments: int, rng: Generator) -> pd.DataFrame:
    """The rows of these departure days. Arrays have the axes (departure day, flight, booking day)."""
    by_flight = (len(departures), len(HOURS), 1)
    by_row = (len(departures), len(HOURS), len(DAYS))
    hour = np.minimum(HOURS[:, None] + rng.integers(4, size=by_flight) / 4, HOURS[-1])
    weekday = (departures[:, None, None] - DAYS) % 7
    bid_price = np.round(80 * np.exp(rng.normal(0, 0.4, by_flight) + rng.normal(0, 0.4, by_row)), 2)
    shock = SHOCK_SD * (rng.normal(0, 0.6, by_flight) + rng.normal(0, 0.8, by_row))
    is_flown = np.ones(by_flight, bool)
    is_flown[:, SOMETIMES_CANCELLED] = rng.random((len(departures), len(SOMETIMES_CANCELLED), 1)) > 0.25

    def flat(values: Array) -> Array:
        """A value for each row of the flights that are flown."""
        return np.extract(np.broadcast_to(is_flown, by_row), np.broadcast_to(values, by_row))

    dates = (FIRST_DEPARTURE + departures).astype(str)
    day = flat(np.arange(len(departures))[:, None, None])
    flight_of_day = flat(np.arange(len(HOURS))[:, None])
    names = pd.array([f"SJ{100 + n} {date}" for date in dates for n in range(len(HOURS))], "str")
    rows = pd.DataFrame(
        {
            "flight": names.take(day * len(HOURS) + flight_of_day),
            "departure_date": pd.array(dates, "str").take(day),
            "hour": flat(hour),
            "slot": pd.array(SLOTS, "str").take(flight_of_day // FLIGHTS_PER_SLOT),
            "days_to_departure": flat(DAYS),
            "booking_day": pd.array(WEEKDAYS, "str").take(flat(weekday)),
            "day_type": pd.array(["weekday", "weekend"], "str").take(flat(weekday) // 5),
            "bid_price": flat(bid_price),
        }
    )
    rows["price"] = np.round(expected_price(rows) * np.exp(flat(shock) - SHOCK_SD**2 / 2), 2)
    rate = segment_rates_with_shocks(rows, segments).sum(axis=0)

    noise = rng.standard_normal(by_row)
    near = np.linalg.cholesky(_correlation("near")) @ noise
    far = np.linalg.cholesky(_correlation("far")) @ noise
    probability = special.ndtr(flat(np.where(DAYS <= BAND, near, far)))
    return rows.assign(bookings=poisson.quantile(probability, rate))


def _correlation(band: str) -> Floats:
    """The copula's correlation matrix of one day's flights."""
    slot = np.arange(len(HOURS)) // FLIGHTS_PER_SLOT
    return np.where(np.eye(len(HOURS)), 1.0, SAME_SLOT[band] * DECAY ** np.abs(slot[:, None] - slot))


def _truth(segments: int) -> pd.DataFrame:
    rows = [("first_stage", "", "log(bid_price)", BID_PRICE_EFFECT)]
    rows += [("price", str(k), "price", value) for k, value in enumerate(PRICE_EFFECTS[segments], 1)]
    rows += [("control", str(k), "residual", value) for k, value in enumerate(CONTROL_EFFECTS[segments], 1)]
    rows += [("baseline", "", f"C(booking_day)[T.{WEEKDAYS[n]}]", WEEKDAY_EFFECTS[n]) for n in range(1, 7)]
    if segments > 1:
        rows.append(("mix", "1", "C(day_type)[T.weekend]", WEEKEND_ODDS))
    bands = {f"up to {BAND}": SAME_SLOT["near"], f"over {BAND}": SAME_SLOT["far"]}
    for (band, same_slot), kind in itertools.product(bands.items(), ["weekday", "weekend"]):
        for h, g in itertools.combinations_with_replacement(range(len(SLOTS)), 2):
            spearman = 6 / np.pi * np.arcsin(same_slot * DECAY ** (g - h) / 2)
            rows.append(("spearman", f"{band}/{kind}", f"{SLOTS[h]} ~ {SLOTS[g]}", spearman))
    return pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])
