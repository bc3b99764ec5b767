"""Stage I's estimates on the scale of the user's columns, with delta-method errors given the assignment."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sojourn.modelling.names import set_apart
from sojourn.models.messages.encoding import Encoding
from sojourn.models.messages.segments import Segmentation, curvature, tally_of
from sojourn.statistics.arrays import Arrays, Floats

Row = tuple[str, str, str, float, float]  # parameter, group, term, estimate, se
NORMAL_QUANTILE = 1.959964


def history_estimates(encoding: Encoding, history: Arrays) -> pd.DataFrame:
    customers = history["customers"]
    rows: list[Row] = [
        ("segment_share", str(number + 1), "", share, np.sqrt(share * (1 - share) / customers.sum()))
        for number, share in enumerate(customers / customers.sum())
        if share
    ]
    rows += [row for number in range(len(encoding.history)) for row in _column_rows(encoding, history, number)]
    table = pd.DataFrame(rows, columns=["parameter", "group", "term", "estimate", "se"])
    margin = NORMAL_QUANTILE * table["se"]
    table = table.assign(lower=table["estimate"] - margin, upper=table["estimate"] + margin)
    return table.sort_values("parameter", key=lambda names: names != "segment_share", kind="stable")


def _column_rows(encoding: Encoding, history: Arrays, number: int) -> Iterator[Row]:
    column, regressors, segmentation = encoding.history[number], encoding.history_covariates, Segmentation.of(history)
    own, shared, nu = (part[number] for part in segmentation)
    covariances = curvature(column, number, segmentation, tally_of(history)).covariances()
    slopes = set_apart((f"{column.name}:{term}" for term in regressors.terms), (one.name for one in encoding.history))

    def error(segment: int, position: int, by_own: float, by_nu: float) -> float:
        gradient: Floats = np.zeros(covariances.shape[1])
        gradient[position], gradient[-1] = by_own, by_nu
        return float(np.sqrt(gradient @ covariances[segment] @ gradient))

    def slope(segment: int, group: str, position: int, natural: float) -> Row:
        """Of the mean of a continuous column or its log, or of the log rate of a count."""
        factor = (1 if column.is_count else column.scale / nu) / regressors.scale[position - 1]
        se = error(segment, position, factor, 0 if column.is_count else -factor * natural / nu)
        return "history", group, slopes[position - 1], factor * natural, se

    at_centre = column.cumulants(own[:, 0], nu)
    typical = column.decode(at_centre.mean)
    for segment in map(int, np.flatnonzero(history["customers"])):
        unit = column.scale * (typical[segment] if column.family == "lognormal" else 1)
        se = unit * error(segment, 0, at_centre.variance[segment], -at_centre.covariance[segment])
        yield "history", str(segment + 1), column.name, typical[segment], se
        for position in range(1, own.shape[1]):
            yield slope(segment, str(segment + 1), position, own[segment, position])
    for position, natural in enumerate(shared, own.shape[1]):
        yield slope(0, "", position, natural)
    if column.family == "com_poisson":
        yield "history_spread", "", column.name, nu, error(0, 0, 0, 1)
    elif not column.is_count:
        sigma = column.scale / np.sqrt(nu)
        yield "history_spread", "", column.name, sigma, error(0, 0, 0, sigma / nu / 2)
