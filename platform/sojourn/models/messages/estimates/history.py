"""Stage I's estimates on the scale of the user's columns, with delta-method errors given the assignment."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sojourn.modelling.estimates import from_interval
from sojourn.modelling.names import set_apart
from sojourn.models.messages.encoding.encoding import Encoding
from sojourn.models.messages.estimation.clustering import newton_system
from sojourn.models.messages.estimation.likelihood import HistorySums
from sojourn.models.messages.estimation.parameters import Segmentation
from sojourn.statistics.arrays import Arrays, Floats
from sojourn.statistics.intervals import wald


class _Row(NamedTuple):
    parameter: str
    group: str
    term: str
    estimate: float
    se: float


def history_estimates(encoding: Encoding, clustering: Arrays) -> pd.DataFrame:
    """The rows `segment_share`, `history` and `history_spread`, from the result of `clustering.cluster`."""
    total = clustering["customers"].sum()
    rows = [
        _Row("segment_share", str(label), "", share, np.sqrt(share * (1 - share) / total))
        for label, share in enumerate(clustering["customers"] / total, 1)
        if share
    ]
    for number in range(len(encoding.history)):
        rows += _column_rows(encoding, clustering, number)
    parameters, groups, terms, estimates, errors = map(list, zip(*rows, strict=True))
    return from_interval(parameters, wald(np.array(estimates), np.array(errors)), terms, groups)


def _column_rows(encoding: Encoding, clustering: Arrays, number: int) -> Iterator[_Row]:
    """The rows of one history column: each segment's typical value and slopes, the global slopes, and σ or ν."""
    column = encoding.history[number]
    design = encoding.history_covariates
    segmentation = Segmentation.of(clustering)
    own, shared, nu = (part[number] for part in segmentation)
    covariances = newton_system(column, number, segmentation, HistorySums.of(clustering)).covariances()
    taken = [other.name for other in encoding.history]
    slope_names = set_apart((f"{column.name}:{term}" for term in design.terms), taken)

    def delta_se(segment: int, position: int, by_coefficient: float, by_nu: float) -> float:
        """The error of a function of one coefficient and ν, given its derivatives in them."""
        gradient: Floats = np.zeros(covariances.shape[1])
        gradient[position] = by_coefficient
        gradient[-1] = by_nu
        return float(np.sqrt(gradient @ covariances[segment] @ gradient))

    def slope_row(segment: int, group: str, position: int, coefficient: float) -> _Row:
        """A slope of the mean of a continuous column or its log, or of the log rate of a count."""
        if column.is_count:
            factor = 1 / design.scale[position - 1]
            by_nu = 0.0
        else:
            factor = column.scale / nu / design.scale[position - 1]
            by_nu = -factor * coefficient / nu
        se = delta_se(segment, position, factor, by_nu)
        return _Row("history", group, slope_names[position - 1], factor * coefficient, se)

    at_centre = column.cumulants(own[:, 0], nu)
    typical = column.decode(at_centre.mean)
    for segment in map(int, np.flatnonzero(clustering["customers"])):
        label = str(segment + 1)
        unit = column.scale * typical[segment] if column.family == "lognormal" else column.scale
        se = unit * delta_se(segment, 0, at_centre.variance[segment], -at_centre.covariance[segment])
        yield _Row("history", label, column.name, typical[segment], se)
        for position in range(1, own.shape[1]):
            yield slope_row(segment, label, position, own[segment, position])
    for position, coefficient in enumerate(shared, own.shape[1]):
        yield slope_row(0, "", position, coefficient)

    if column.family == "com_poisson":
        yield _Row("history_spread", "", column.name, nu, delta_se(0, 0, 0, 1))
    elif not column.is_count:
        sigma = column.scale / np.sqrt(nu)
        yield _Row("history_spread", "", column.name, sigma, delta_se(0, 0, 0, sigma / nu / 2))
