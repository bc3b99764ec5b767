"""The `note` of an answer: how a row lies beyond the fitted data, and what else its reader must know."""

import numpy as np
import pandas as pd

from sojourn.models.demand.encoding.ranges import Bounds
from sojourn.models.demand.fitted import GroupFit
from sojourn.models.demand.predict.pricing import fitted_bounds
from sojourn.statistics.arrays import Array, Flags, Floats

UNSEEN_GROUP = "unseen group"
WITHOUT_ZEROS = "fitted without the days with no sales"
ONLY_IN_MIX = "a changed column is only in spec.mix, and there is one segment"
SEPARATOR = "; "
SLACK = 0.1  # of the range of a row's kind, by which a new price may pass it by chance

Notes = dict[str, Flags]  # the rows that have each


def data_notes(fit: GroupFit, price: Floats, bounds: Bounds, *versions: pd.DataFrame) -> Notes:
    """The ways in which each row's price, or any version of its covariates, lies beyond the fitted data."""
    controls = fit.encoding.controls
    low = [spline.low for spline in controls.splines]
    high = [spline.high for spline in controls.splines]
    has_new_level = np.zeros(len(price), bool)
    is_beyond_spline = np.zeros(len(price), bool)
    for rows in versions:
        has_new_level |= np.isnan(controls.design.matrix(rows)).any(axis=1)
        for term in fit.encoding.absorbed:
            has_new_level |= term.codes(rows) < 0
        arguments = controls.arguments.matrix(rows)
        is_beyond_spline |= ((arguments < low) | (arguments > high)).any(axis=1)
    slack = SLACK * (bounds.high - bounds.low)
    usual = Bounds(bounds.low - slack, bounds.high + slack).within(fitted_bounds(fit, len(price)))
    return {
        WITHOUT_ZEROS: np.full(len(price), fit.lacks_zeros),
        "unseen level": has_new_level,
        "price beyond those seen": (price < usual.low) | (price > usual.high),
        "beyond a spline's range": is_beyond_spline,
    }


def bound_notes(fit: GroupFit, best_price: Floats, bounds: Bounds) -> Notes:
    """The rows whose best price sits at an end of its range."""
    source = "seen" if fit.price_ranges else "given"
    is_fixed = bounds.low == bounds.high
    return {
        f"best price at the only one {source}": is_fixed & (best_price == bounds.low),
        f"best price at the lowest {source}": ~is_fixed & (best_price == bounds.low),
        f"best price at the highest {source}": ~is_fixed & (best_price == bounds.high),
    }


def joined(notes: Notes) -> Array:
    """Each row's notes as one text."""
    bits = 2 ** np.arange(len(notes))
    patterns, pattern_of_row = np.unique(bits @ np.array(list(notes.values())), return_inverse=True)
    texts = [
        SEPARATOR.join(note for note, bit in zip(notes, bits, strict=True) if pattern & bit) for pattern in patterns
    ]
    return np.array(texts)[pattern_of_row]
