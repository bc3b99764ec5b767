"""The true parameters of the simulated flight-search site."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from sojourn.models.journey.data.filters import CONTROLS
from sojourn.statistics.arrays import Array, Floats

PAGE_TYPES = ("one_way", "outbound", "inbound")
STOPS = ("nonstop", "one stop")
AIRLINES = ("Alto", "Brisa", "Cirrus")
MARKETS = ("domestic", "regional", "overseas")
ATTRIBUTES = ["log(price)", "C(stops)[T.one stop]", "C(airline)[T.Brisa]", "C(airline)[T.Cirrus]", "return_hours"]
TERMS = [f"{name}[{kind}]" for name in ("click", "continue") for kind in PAGE_TYPES] + ["purchase", *ATTRIBUTES]
INTERCEPTS = len(TERMS) - len(ATTRIBUTES)
CENTRE = np.array([np.log(300), 0.6, 1 / 3, 1 / 3, 5])  # the intercepts below are for a product with these attributes

# Four contexts: commuters, holidays, bargain hunters and long trips.
SHARES = np.array([0.4, 0.3, 0.18, 0.12])
PREFERENCES = np.array(
    [
        [-1.9, -1.6, -0.8, -0.1, 0.6, -0.5, 0.0, -0.3, -0.9, 0.4, 0.0, -0.15],
        [-1.9, -1.6, -0.8, 0.2, 0.7, -0.3, -0.8, -1.0, -0.2, -0.4, 0.5, -0.08],
        [-2.0, -1.8, -0.9, 0.3, 0.6, -0.2, -1.1, -1.6, 0.2, 0.0, -0.5, 0.00],
        [-1.8, -1.5, -0.8, 0.0, 0.7, -0.6, -0.4, 0.3, -0.5, 0.5, 0.7, -0.20],
    ]
)
RANK = -0.3
CUSTOMER_SD = np.array([0.15, 0.15, 0.15, 0.2, 0.2, 0.2, 0.4, 0.4, 0.3, 0.4, 0.4, 0.06])
_CORRELATION = np.eye(len(TERMS))
_CORRELATION[:3, :3] = _CORRELATION[3:6, 3:6] = 0.5 + 0.5 * np.eye(3)
COVARIANCE = _CORRELATION * np.outer(CUSTOMER_SD, CUSTOMER_SD)

ROUND_TRIP = np.array([0.35, 0.9, 0.4, 0.8])
MARKET = np.array([[0.85, 0.13, 0.02], [0.15, 0.75, 0.1], [0.55, 0.4, 0.05], [0.02, 0.08, 0.9]])
DAYS_AHEAD = np.array([6.0, 70.0, 25.0, 45.0])
DISTANCE = np.array([2.5, 4.5, 3.3, 8.0])  # thousands of km
DISTANCE_SD = 0.7

FILTERS = {  # the intercept, the three controls, and the preferences for the attributes
    ("stops", "nonstop"): np.array([-1.9, 0.2, -0.6, 0.0, 0.0, -0.8, 0.0, 0.0, 0.0]),
    ("airline", "Brisa"): np.array([-1.9, 0.0, 0.5, 0.1, 0.0, 0.0, 0.7, -0.2, 0.0]),
}


def draw_queries(context: Array, rng: Generator) -> pd.DataFrame:
    """A query for each journey, given its context."""
    market = (rng.random((len(context), 1)) > MARKET[context].cumsum(axis=1)[:, :-1]).sum(axis=1)
    return pd.DataFrame(
        {
            "round_trip": (rng.random(len(context)) < ROUND_TRIP[context]).astype(int),
            "market": np.array(MARKETS)[market],
            "days_ahead": np.round(rng.exponential(DAYS_AHEAD[context]), 2),
            "distance": np.round(rng.normal(DISTANCE[context], DISTANCE_SD), 3),
        }
    )


def draw_effects(customers: int, rng: Generator) -> Floats:
    """Customer effects μ, of shape (customers, β)."""
    return rng.standard_normal((customers, len(TERMS))) @ np.linalg.cholesky(COVARIANCE).T


def true_parameters() -> pd.DataFrame:
    """The true values on the scale of the log's columns, labelled as in estimates.csv."""
    uncentre = np.eye(len(TERMS))
    uncentre[[0, 1, 2, INTERCEPTS - 1], INTERCEPTS:] = -CENTRE
    uncentre[[0, 1], -1] = 0
    preferences = PREFERENCES @ uncentre.T
    groups: list[tuple[str, str, list[str], Floats]] = [
        ("rank", "", ["log(rank)"], np.array([RANK])),
        ("preference", "", TERMS, SHARES @ preferences),
        ("customer_sd", "", TERMS, np.sqrt(np.diag(uncentre @ COVARIANCE @ uncentre.T))),
    ]
    query_terms = ["round_trip", *(f"market[{name}]" for name in MARKETS), "days_ahead", "distance"]
    for parameter, terms, table in (
        ("context_share", [""], SHARES[:, None]),
        ("context_preference", TERMS, preferences),
        ("context_query", query_terms, np.column_stack([ROUND_TRIP, MARKET, DAYS_AHEAD, DISTANCE])),
    ):
        groups += [(parameter, str(context + 1), terms, values) for context, values in enumerate(table)]
    groups += [
        ("filter", "=".join(level), ["Intercept", *CONTROLS, *ATTRIBUTES], alpha) for level, alpha in FILTERS.items()
    ]
    frames = [
        pd.DataFrame({"parameter": p, "group": g, "term": terms, "truth": values}) for p, g, terms, values in groups
    ]
    return pd.concat(frames, ignore_index=True)
