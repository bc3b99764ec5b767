"""The answers of one market to the questions that change nothing."""

import numpy as np

from sojourn.models.search.data.market import Market
from sojourn.models.search.predict.answers import CAPTIVES, Answer, margins, note, product_labels
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.models.search.predict.surplus import surplus
from sojourn.statistics.arrays import Arrays

OUTSIDE_OPTION = "(nothing)"
RISING_DEMAND = "Demand rises with price here, so markups have no meaning."


def shares(demand: MarketDemand) -> Answer:
    """The rows of `predict` for a fit to shares alone."""
    return product_labels(demand) | {"searched": demand.searched, "bought": demand.shares}


def elasticities(column: str, demand: MarketDemand) -> Answer:
    """A row for each pair of products."""
    values = demand.market.columns[column]
    responding = demand.jacobian(column, fixed_sets=False) / demand.shares[:, None]
    fixed = demand.jacobian(column, fixed_sets=True) / demand.shares[:, None]
    return _product_pairs(demand.market) | {
        "elasticity": (responding * values).ravel(),
        "elasticity_fixed_sets": (fixed * values).ravel(),
        "semi_elasticity": responding.ravel(),
    }


def diversion(demand: MarketDemand) -> Answer:
    """A product's row with itself holds the diversion to the outside option."""
    answer = _product_pairs(demand.market)
    answer["other"] = np.where(answer["other"] == answer["product"], OUTSIDE_OPTION, answer["other"])
    column = "price" if demand.market.encoding.has_price else None
    for name, fixed_sets in (("diversion", False), ("diversion_fixed_sets", True)):
        jacobian = demand.jacobian(column, fixed_sets)
        ratios = -jacobian.T / np.diag(jacobian)[:, None]
        np.fill_diagonal(ratios, jacobian.sum(axis=0) / np.diag(jacobian))
        if not demand.market.encoding.outside_option:
            np.fill_diagonal(ratios, 0.0 if len(ratios) > 1 else np.nan)
        answer[name] = ratios.ravel()
    return answer


def markups(demand: MarketDemand) -> Answer:
    """A row for each product."""
    notes = [CAPTIVES] if demand.has_captives else []
    if not notes and (np.diag(demand.jacobian("price", fixed_sets=True)) > 0).any():
        notes = [RISING_DEMAND]
    return product_labels(demand) | margins(demand) | {"note": note(notes)}


def surplus_level(demand: MarketDemand) -> Answer:
    """One row."""
    gross, net, notes = surplus(demand)
    return {
        demand.market.kind: np.array([demand.market.name]),
        "gross_surplus": gross,
        "surplus": net,
        "note": note(notes),
    }


def search_costs(demand: MarketDemand) -> Answer:
    """A row for each firm and term of cost."""
    market = demand.market
    terms = market.encoding.nonlinear["cost"]
    return {
        market.kind: market.name,
        "firm": market.firm_names.repeat(len(terms)),
        "term": np.tile(terms, len(market.firm_names)),
        "money": demand.search_costs().ravel(),
    }


def _product_pairs(market: Market) -> Arrays:
    """The labels of a row for each `product` and each `other`, in the order of a flattened matrix."""
    products = market.columns["product"]
    return {
        market.kind: np.array([market.name]),
        "product": products.repeat(len(market)),
        "other": np.tile(products, len(market)),
    }
