"""One market before and after a change of its columns, its owners, its marginal costs or its search costs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sojourn.modelling.changes import Change, WhatIfOptions, changed_column, require_changeable
from sojourn.models.search.data.market import Market
from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.predict.answers import CAPTIVES, Answer, note, product_labels
from sojourn.models.search.predict.economics import MarketDemand
from sojourn.models.search.predict.equilibrium import equilibrium
from sojourn.models.search.predict.surplus import Surplus, surplus, surplus_change
from sojourn.schemas.errors import InputError
from sojourn.statistics.arrays import Array, Floats

MARGINAL_COST = "marginal_cost"
NO_EQUILIBRIUM = "No equilibrium prices were found: some owner's profit may rise with its prices without end."
KEEP_PRICES = "To keep prices as they are, set equilibrium=false."

Owner = str | int | float  # an identifier, which on the command line may look like a number


class SearchWhatIfOptions(WhatIfOptions):
    """The options of `what_if` and `what_if_totals`. With none, each market is compared with itself."""

    change: Change | None = None
    """New values by column, each a number, a level, or arithmetic such as `price * 1.05`. `marginal_cost` is one."""
    owners: Mapping[Owner, Owner] | None = None
    """Mergers, as a mapping from each owner to the one who takes over its products. Write owners.OLD=NEW."""
    cost_factor: float = 1.0
    """A number that multiplies every search cost, such as 0.5 to halve them."""
    full_information: bool | None = False
    """Whether everyone sees every firm, at no cost."""
    equilibrium: bool | None = None
    """Whether prices move to their new equilibrium. By default they do, unless `change` sets them."""

    @property
    def takeovers(self) -> dict[str, str]:
        """`owners`, with every identifier as text."""
        return {str(old): str(new) for old, new in (self.owners or {}).items()}


class Comparison(NamedTuple):
    """One market's outcomes by name, before and after. Each is one number, or one for each product."""

    before: dict[str, Floats | float]
    after: dict[str, Floats | float]  # NaN if there is no equilibrium
    surplus_change: Surplus
    is_answered: bool
    notes: list[str]


@dataclass(frozen=True)
class Counterfactual:
    """What changes in every market."""

    change: Change  # of the columns of the formulas
    marginal_cost: float | str | None
    owners: Mapping[str, str]  # an owner -> the one who takes over its products
    cost_factor: float
    full_information: bool
    equilibrium: bool  # whether prices adjust

    @classmethod
    def of(cls, encoding: Encoding, options: SearchWhatIfOptions) -> Self:
        """The counterfactual that the options ask for. An option that could have no effect is refused."""
        changeable = encoding.attribute_columns | ({MARGINAL_COST} if encoding.has_price else set())
        change = dict(require_changeable(options.change, changeable)) if options.change else {}
        marginal_cost = None if MARGINAL_COST in encoding.attribute_columns else change.pop(MARGINAL_COST, None)
        for column in change:
            require_known_effect(encoding, column, "change")
        _require_effect_on_search(encoding, options, change)

        is_price_free = encoding.has_price and "price" not in change
        adjusts = is_price_free if options.equilibrium is None else options.equilibrium
        if adjusts and not is_price_free:
            raise InputError('Equilibrium needs a "price" in spec.utility that `change` leaves free. Set it to false.')
        if options.owners and not adjusts:
            raise InputError("A change of owners acts only through equilibrium prices, which are not computed here.")
        informed = bool(options.full_information)
        return cls(change, marginal_cost, options.takeovers, options.cost_factor, informed, adjusts)

    def changed(self, market: Market) -> Market:
        """The market with its new columns and owners."""
        columns = {name: _changed_column(name, value, market) for name, value in self.change.items()}
        columns["owner"] = np.array([self.owners.get(owner, owner) for owner in market.columns["owner"]], object)
        return market.with_columns(columns)

    def compare(self, old: MarketDemand, changed: Market) -> Comparison:
        """The outcomes as they are, and as they would be in the `changed` market."""
        new: MarketDemand | None
        new = replace(old, market=changed, cost_factor=self.cost_factor, full_information=self.full_information)
        level = surplus(old)
        before = _outcomes(old) | {"gross_surplus": level.gross, "surplus": level.net}
        costs = {}
        notes = []
        if old.market.encoding.has_price:
            before[MARGINAL_COST] = marginal_cost = old.price - old.markups()
            costs[MARGINAL_COST] = self._new_marginal_cost(old.market, marginal_cost)
            if old.has_captives or (self.equilibrium and new.has_captives):
                notes.append(CAPTIVES)
            if self.equilibrium:
                new = equilibrium(new, costs[MARGINAL_COST])
        if new is None:
            notes = [*(notes or [NO_EQUILIBRIUM]), KEEP_PRICES, *level.notes]
            after: dict[str, Floats | float] = {name: np.nan * values for name, values in before.items()}
            return Comparison(before, after | costs, Surplus(np.nan, np.nan, []), False, notes)

        change = surplus_change(old, new, self._is_of_prices(old.market.encoding))
        after = _outcomes(new) | {"gross_surplus": level.gross + change.gross, "surplus": level.net + change.net}
        if not new.has_search:  # even if the old market has no net surplus
            after["surplus"] = after["gross_surplus"]
            if np.isfinite(level.net + change.gross):
                change = change._replace(net=level.gross + change.gross - level.net)
        return Comparison(before, after | costs, change, True, notes + level.notes + change.notes)

    def answer(self, old: MarketDemand) -> Answer:
        """The rows of `what_if` for one market."""
        found = self.compare(old, self.changed(old.market))
        answer: dict[str, Array | float] = {**product_labels(old)}
        if MARGINAL_COST in found.before:
            answer[MARGINAL_COST] = found.before[MARGINAL_COST]
        for name, before in found.before.items():
            answer[name] = before
            answer[f"new_{name}"] = found.after[name]
        answer["gross_surplus_change"] = found.surplus_change.gross
        answer["surplus_change"] = found.surplus_change.net
        return answer | {"note": note(found.notes)}

    def _new_marginal_cost(self, market: Market, old: Floats) -> Floats:
        if self.marginal_cost is None:
            return old
        try:
            return changed_column(MARGINAL_COST, self.marginal_cost, market.columns | {MARGINAL_COST: old})
        except InputError as error:
            raise InputError(f"{market}: {error}") from None

    def _is_of_prices(self, encoding: Encoding) -> bool:
        """Whether consumers feel the change only as a change of what they pay."""
        keeps_search = self.cost_factor == 1 and not self.full_information and not encoding.is_in_cost("price")
        return keeps_search and set(self.change) <= {"price"}


def require_known_effect(encoding: Encoding, column: str, option: str) -> None:
    """Refuse a question about a column whose effect on utility the fit could not estimate."""
    for term in encoding.absorbed:
        if column in encoding.utility.uses(term):
            raise InputError(
                f'`{option}` names "{column}", whose mean effect cannot be told from the fixed effects. To ask about '
                "it, fit again without them."
            )


def _require_effect_on_search(encoding: Encoding, options: SearchWhatIfOptions, change: Change) -> None:
    scales_costs = options.cost_factor != 1
    if encoding.cost is None and (scales_costs or options.full_information):
        name = "cost_factor" if scales_costs else "full_information"
        raise InputError(f"`{name}` changes search costs, and this run has no spec.cost. Remove it.")
    if options.cost_factor < 0:
        raise InputError(f"`cost_factor` is {options.cost_factor:g}. Give a number of 0 or more.")
    if options.full_information and scales_costs:
        raise InputError("`full_information` leaves no search costs for `cost_factor` to change. Remove one.")
    in_utility = {column for term in encoding.utility_terms for column in encoding.utility.uses(term)}
    for column in sorted(set(change) - in_utility):
        if options.full_information and encoding.is_in_cost(column):
            raise InputError(f'`full_information` leaves no search costs for "{column}" to change. Remove one.')
        if not encoding.is_in_cost(column):
            raise InputError(f'`change` names "{column}", which the fit left out, so it has no effect. Remove it.')


def _outcomes(demand: MarketDemand) -> dict[str, Floats | float]:
    prices = {"price": demand.price} if demand.market.encoding.has_price else {}
    return {**prices, "share": demand.shares, "searched": demand.searched}


def _changed_column(column: str, value: float | str, market: Market) -> Array:
    """A column's new values. Those of a demographic have the shape (consumers, products)."""
    try:
        if column not in market.demographics:
            return changed_column(column, value, market.columns)
        data = market.long_columns(market.columns | market.demographics)
        return changed_column(column, value, data).reshape(-1, len(market))
    except InputError as error:
        raise InputError(f"{market}: {error}") from None
