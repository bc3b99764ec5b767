"""Small tables of bookings with one segment, whose price effect is `EFFECT`. The benchmarks use them too."""

import numpy as np
import pandas as pd

EFFECT = -0.02


def sales(rng, rows=3000, days=20, level=1.3, noise=0.0, shock=0.0, price_by_flight=False):
    """`noise` and `shock` are the variances of gamma multipliers on the rate of each row and of each flight."""
    flight = np.arange(rows) // days
    price = rng.uniform(40, 120, rows).round()
    price = price[flight] if price_by_flight else price
    rate = np.exp(level + EFFECT * price)
    if noise:
        rate *= rng.gamma(1 / noise, noise, rows)
    if shock:
        rate *= rng.gamma(1 / shock, shock, rows)[flight]
    columns = {"flight": flight.astype(str), "days_to_departure": np.arange(rows) % days, "price": price}
    return pd.DataFrame(columns | {"bookings": rng.poisson(rate)})


def with_fixed_effects(rng, flights=60, days=12, noise=0.0):
    """Flights with more demand charge more. `cost` moves the price alone, and `rain` the demand alone."""
    flight, day = np.divmod(np.arange(flights * days), days)
    appeal = rng.normal(0, 0.6, flights)[flight] + rng.normal(0, 0.3, days)[day]
    cost, rain = rng.uniform(size=(2, len(flight)))
    price = 80 * np.exp(0.2 * appeal + 0.5 * (cost - 0.5) + rng.normal(0, 0.1, len(flight)))
    rate = np.exp(3 + appeal - 0.3 * rain + EFFECT * price)
    counts = rng.poisson(rate * rng.gamma(1 / noise, noise, len(rate)) if noise else rate)
    columns = {"flight": flight.astype(str), "day": day.astype(str), "cost": cost, "rain": rain, "price": price}
    return pd.DataFrame(columns | {"bookings": counts, "mean": rate})
