"""Visits made from known parameters."""

import numpy as np
import pandas as pd
from scipy.special import expit

from sojourn.modelling.model import Simulation

EFFECTS = {"Intercept": -1.0, "discount": 3.0, "device[T.phone]": -0.5}
CUSTOMER_SD = 0.8
JOB = """model = "conversion"
input.visits.path = "visits"
spec.covariates = "discount + device"
holdout.fraction = 0.2
"""


def simulate(size: int | None, seed: int) -> Simulation:
    """Six visits by each of `size` customers."""
    rng = np.random.default_rng(seed)
    customer = np.arange(size or 2000).repeat(6)
    discount = rng.uniform(0, 0.3, len(customer)).round(3)
    on_phone = rng.random(len(customer)) < 0.5
    log_odds = np.column_stack([np.ones(len(customer)), discount, on_phone]) @ list(EFFECTS.values())
    log_odds += rng.normal(0, CUSTOMER_SD, customer.max() + 1)[customer]
    visits = pd.DataFrame({"customer": [f"c{number}" for number in customer], "discount": discount})
    visits["device"] = np.where(on_phone, "phone", "desktop")
    visits["converted"] = rng.binomial(1, expit(log_odds))
    rows = [("effect", "", term, value) for term, value in EFFECTS.items()] + [("customer_sd", "", "", CUSTOMER_SD)]
    truth = pd.DataFrame(rows, columns=["parameter", "group", "term", "truth"])
    return Simulation(JOB, truth, iter([("visits", visits)]))
