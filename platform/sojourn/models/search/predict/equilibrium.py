"""Bertrand-Nash prices in one market."""

import numpy as np

from sojourn.models.search.predict.economics import MarketDemand
from sojourn.statistics.arrays import Floats

MAX_STEPS = 1000
MAX_RISE = 1e6  # times the mean price, beyond which prices are running away
TOLERANCE = 1e-9  # of the mean price


def equilibrium(demand: MarketDemand, marginal_costs: Floats) -> MarketDemand | None:
    """The market at prices from which no owner gains by a small unseen departure, or None if none are found."""
    if demand.has_captives:
        return None
    ownership = demand.ownership
    step_size = 1.0
    last_step = None
    typical_price = np.abs(demand.price).mean() or 1.0
    for _ in range(MAX_STEPS):
        with np.errstate(all="ignore"):
            step = _price_step(demand, ownership, marginal_costs)
        if not np.isfinite(step).all():
            return None
        length = np.abs(step).max()
        if length < TOLERANCE * typical_price:
            return demand
        if last_step is not None:  # Barzilai and Borwein's step size, within what is safe
            fall = last_step - step
            step_size = min(max(step_size * (last_step @ fall) / (fall @ fall + 1e-300), 0.25), 4.0)
        step_size = min(step_size, max(1.0, 0.1 * typical_price / length))
        price = demand.price + step_size * step
        if (price <= 0).any() and not demand.market.encoding.is_linear_in_price:
            price = np.where(demand.price > 0, np.maximum(price, demand.price / 2), price)  # a formula may take its log
        if np.abs(price).max() > MAX_RISE * typical_price:
            return None
        demand = demand.at_prices(price)
        last_step = step
    return None


def _price_step(demand: MarketDemand, ownership: Floats, marginal_costs: Floats) -> Floats:
    """The first-order conditions, scaled into the fixed-point step of Morrow and Skerlos.

    It is NaN for a product whose buyers, on average, like a higher price: its profit then rises without end.
    """
    marginal_utility = demand.marginal_utility("price")
    jacobian = demand.choices.utility_jacobian(marginal_utility, fixed_sets=True)
    profit_gradient = demand.shares + (ownership * jacobian.T) @ (demand.price - marginal_costs)
    sensitivity = -demand.market.weights @ (demand.choices.bought * marginal_utility)
    return np.where(sensitivity > 0, profit_gradient / sensitivity, np.nan)
