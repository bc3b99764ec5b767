"""One market before and after a change of its columns, its owners or its search costs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sojourn.modelling.changes import Change, changed_column
from sojourn.models.search.data.market import Market
from sojourn.models.search.predict.answers import Answer, margins, product_labels
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Array


@dataclass(frozen=True)
class Counterfactual:
    """What changes in every market."""

    change: Change
    owners: Mapping[str, str]  # an owner -> the one who takes over its products
    cost_factor: float
    full_information: bool
    equilibrium: bool  # whether prices adjust

    def compare(self, old: MarketDemand) -> Answer:
        """Each product's price, share and search rate, and the surplus, as they are and, under `new_`, would be."""
        columns = {name: _changed_column(name, value, old.market) for name, value in self.change.items()}
        columns["owner"] = np.array([self.owners.get(owner, owner) for owner in old.market.columns["owner"]], object)
        new = replace(old.with_columns(columns), cost_factor=self.cost_factor, full_information=self.full_information)

        answer: dict[str, Array | float] = {**product_labels(old)}
        if old.market.encoding.has_price:
            marginal_cost = margins(old)["marginal_cost"]
            answer["marginal_cost"] = marginal_cost
            if self.equilibrium:
                new = new.equilibrium(marginal_cost)
        after = _outcomes(new)
        for name, before in _outcomes(old).items():
            answer[name] = before
            answer[f"new_{name}"] = after[name]
        return answer


def _outcomes(demand: MarketDemand) -> dict[str, Array | float]:
    outcomes: dict[str, Array | float] = {}
    if demand.market.encoding.has_price:
        outcomes["price"] = demand.market.columns["price"]
    outcomes["share"] = demand.shares
    outcomes["searched"] = demand.searched
    outcomes["gross_surplus"], outcomes["surplus"] = demand.surplus()
    return outcomes


def _changed_column(column: str, value: float | str, market: Market) -> Array:
    """A column's new values. Those of a demographic have the shape (consumers, products)."""
    try:
        if column not in market.demographics:
            return changed_column(column, value, market.columns)
        data = market.long_columns(market.columns | market.demographics)
        return changed_column(column, value, data).reshape(-1, len(market))
    except InputError as error:
        raise InputError(f"{market}: {error}") from None
