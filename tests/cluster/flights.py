"""A small job that needs no Spark, for the tests of nights."""

import numpy as np
import pandas as pd

JOB = 'model = "demand"\ninput.bookings.path = "bookings"\nspec.segments = 1\nholdout.fraction = 0.3\n'


def bookings(night, flights=150, slope=-0.01):
    rng = np.random.default_rng(night)
    price = rng.uniform(50, 250, flights * 10).round()
    rows = {"flight": [f"{night}-{row // 10}" for row in range(len(price))], "price": price}
    return pd.DataFrame(rows | {"bookings": rng.poisson(np.exp(0.5 + slope * (price - 150)))})
