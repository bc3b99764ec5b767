"""Consumer surplus, its change, and the cases in which either has no meaning.

In utility, gross surplus is E[log X_S], and net surplus is E[log X_S] − E[Σ c_f] / a. The shocks that decide between
sets are left out of both, since full information has none. Money is utility over the consumer's sensitivity to price.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sojourn.models.search.estimation.choices import LogitChoices
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.statistics.arrays import Floats

NEGLIGIBLE_SHARE = 1e-4  # of consumers who like high prices; a normal coefficient always leaves some

NO_OUTSIDE_OPTION = "With no outside option, surplus has no level; only its changes have meaning."
LIKE_HIGH_PRICES = "Some consumers have a price effect of 0 or more, so surplus in money has no level."
ONLY_PRICE_CHANGES = "Only a change of prices can be valued."
WEIGHT_ZERO = "At the weight 0, search costs are not on the scale of utility, so there is no net surplus."
NEGATIVE_COSTS = "Search costs are negative on average, so there is no net surplus."


class Surplus(NamedTuple):
    """Surplus per consumer, or its change. It is in money if there is a price. What is withheld is NaN."""

    gross: float  # from what is bought
    net: float  # less search costs
    notes: list[str]  # why something is withheld


def surplus(demand: MarketDemand) -> Surplus:
    """The level of surplus."""
    if not demand.market.encoding.outside_option:
        return Surplus(np.nan, np.nan, [NO_OUTSIDE_OPTION])
    if share_liking_high_prices(demand):
        return Surplus(np.nan, np.nan, [LIKE_HIGH_PRICES])
    weights = demand.market.weights / _price_sensitivity(demand)
    gross = float(weights @ _purchase_value(demand))
    spent, notes = _search_spending(demand, weights)
    return Surplus(gross, gross - float(weights @ spent), notes)


def surplus_change(old: MarketDemand, new: MarketDemand, is_of_prices: bool) -> Surplus:
    """The change of each consumer's utility, valued at the mean of the sensitivities before and after.

    If the change `is_of_prices` alone, a consumer who cares little about price also loses little utility, and the ratio
    of the two stays finite.
    """
    if not is_of_prices and (share_liking_high_prices(old) or share_liking_high_prices(new)):
        return Surplus(np.nan, np.nan, [LIKE_HIGH_PRICES, ONLY_PRICE_CHANGES])
    weights = old.market.weights / ((_price_sensitivity(old) + _price_sensitivity(new)) / 2)
    gross = float(weights @ (_purchase_value(new) - _purchase_value(old)))
    spent_before, notes_before = _search_spending(old, weights)
    spent_after, notes_after = _search_spending(new, weights)
    return Surplus(gross, gross - float(weights @ (spent_after - spent_before)), notes_before or notes_after)


def share_liking_high_prices(demand: MarketDemand) -> float:
    """The share of consumers whose utility does not fall with price, or 0 if it is negligible.

    With normal coefficients it comes from their distribution, since a few draws can miss a tail that wrecks a mean.
    """
    market = demand.market
    if not market.encoding.has_price:
        return 0.0
    weights = market.weights / market.weights.sum()
    drawn = float(weights @ (_price_sensitivity(demand) <= 0))
    if market.encoding.lognormal or not market.encoding.random_price_positions:
        return drawn
    mean = demand.marginal_utility_at_mean_tastes("price").mean(axis=1)
    sd = np.linalg.norm(market.slopes("price").random.mean(axis=1) * demand.coefficients.utility_sd, axis=1)
    expected = float((weights * special.ndtr(mean / (sd + 1e-300))).sum())
    return expected if expected > NEGLIGIBLE_SHARE else drawn


def _price_sensitivity(demand: MarketDemand) -> Floats:
    """Each consumer's utility of a unit of money, as a mean over likely purchases; 1 if there is no price."""
    if not demand.market.encoding.has_price:
        return np.ones(len(demand.market.weights))
    bought = demand.choices.bought + 1e-300
    sensitivity: Floats = -(demand.marginal_utility("price") * bought).sum(axis=1) / bought.sum(axis=1)
    return sensitivity


def _purchase_value(demand: MarketDemand) -> Floats:
    """Each consumer's E[log X_S]."""
    return demand.choices.log_value - demand.lift


def _search_spending(demand: MarketDemand, weights: Floats) -> tuple[Floats, list[str]]:
    """Each consumer's E[Σ c_f] / a; or NaN, and why."""
    choices = demand.choices
    if isinstance(choices, LogitChoices):
        return np.zeros(len(weights)), []
    if not choices.power:
        return np.full(len(weights), np.nan), [WEIGHT_ZERO]
    spent = (choices.means.searched * demand.costs).sum(axis=1) / choices.power
    if np.abs(weights) @ spent < 0:
        return np.full(len(weights), np.nan), [NEGATIVE_COSTS]
    return spent, []
