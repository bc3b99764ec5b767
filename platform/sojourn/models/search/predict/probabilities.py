"""The probabilities of searching and buying each option, before anything about a search is known but its options."""

from typing import NamedTuple

import numpy as np

from sojourn.kernels.search.enumeration import smallest_sets
from sojourn.models.search.data.searches import Searches
from sojourn.models.search.estimation.consideration import Summation
from sojourn.models.search.estimation.likelihood import coefficient_draws, logit_given_sets
from sojourn.models.search.fitted import FittedModel
from sojourn.models.search.inputs.rows import Rows
from sojourn.models.search.predict.demands import FittedQuality, market_demands
from sojourn.statistics.arrays import Floats


class Probabilities(NamedTuple):
    """What the model predicts for the searches of a shard."""

    searched: Floats  # (options,)
    bought: Floats  # (options,) equation (8)
    sizes: Floats  # (searches, 3) of searching no firm, one and two; zero unless asked for


def mean_utilities(model: FittedModel, rows: Rows, fitted: FittedQuality | None = None) -> Floats | None:
    """The mean utility of each product in a shard's markets, or None for a fit to options alone."""
    if model.encoding.source == "options":
        return None
    return np.concatenate([np.empty(0), *(demand.mean_utility for demand in market_demands(model, rows, fitted))])


def option_probabilities(
    model: FittedModel, searches: Searches, mean_utility: Floats | None, with_sizes: bool = False
) -> Probabilities:
    """The probabilities, by exact sums over sets, as means over the draws of the random coefficients."""
    encoding = model.encoding
    coefficients = model.coefficients
    nonempty = encoding.nonempty
    searched = np.zeros(len(searches.bought))
    bought = np.zeros(len(searches.bought))
    no_firm = np.zeros(len(searches))
    one_or_two_firms = np.zeros((len(searches), 2))
    count = 0
    for draw in coefficient_draws(encoding, searches, coefficients, mean_utility):
        if encoding.cost:
            means = Summation().means(draw.firms, coefficients.power, nonempty)
            firm_searched = means.searched
            firm_sells = means.bought
            if with_sizes:
                smallest_sets(draw.firms, coefficients.power, means.log_total, one_or_two_firms)
                if not nonempty:
                    no_firm += np.exp(-means.log_total)
        else:
            firm_searched = np.ones(len(searches.searched))
            _, firm_sells = logit_given_sets(searches, draw.firms.value, firm_searched)
        searched += searches.to_options(firm_searched)
        bought += searches.to_options(firm_sells) * draw.within_firm
        count += 1
    return Probabilities(searched / count, bought / count, np.column_stack([no_firm, one_or_two_firms]) / count)
