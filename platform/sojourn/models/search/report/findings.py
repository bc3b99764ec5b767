"""The findings at the top of the report, as sentences."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from sojourn.models.search.encoding.encoding import Encoding
from sojourn.models.search.fitted import Economics, SearchSummary, term_key
from sojourn.models.search.warnings import percentage
from sojourn.report.tables import cell
from sojourn.schemas.errors import quoted

MAX_NAMED = 5  # terms in one sentence
NOT_CONVERGED = "The fit found no proper peak, so nothing is concluded from it. The warnings say what to change."


def findings(encoding: Encoding, estimates: pd.DataFrame, summary: SearchSummary) -> list[str]:
    """What the fit says of the weight, of the terms of utility and cost, and of prices."""
    economics = summary.get("economics", {})
    if not summary["converged"]:
        return [NOT_CONVERGED, *_about_what_is_left_out(encoding)]
    return [
        *_about_what_is_left_out(encoding),
        *_about_weight(encoding, estimates, summary),
        *_about_terms(estimates, "utility", "A product's appeal"),
        *_about_terms(estimates, "cost", "The cost of searching a firm"),
        *_about_search_costs(estimates, economics),
        *_about_prices(encoding, economics),
    ]


def demand_falls_with_price(economics: Economics) -> bool:
    """Whether there is a price with a negative mean elasticity, without which amounts of money mean nothing."""
    return (economics.get("elasticity") or 0) < 0


def _is_price_effect_clear(economics: Economics) -> bool:
    """Whether demand falls with price throughout the interval. An amount of money divides by that effect."""
    ends = economics.get("intervals", {}).get("elasticity", [])
    return demand_falls_with_price(economics) and all(end < 0 for end in ends)


def _about_weight(encoding: Encoding, estimates: pd.DataFrame, summary: SearchSummary) -> Iterator[str]:
    if not encoding.cost:
        return
    if encoding.weight is not None:
        yield f"The weight of expected utility in the choice of where to search was fixed at {encoding.weight:g}."
        return
    row = estimates[estimates["parameter"] == "weight"].iloc[0]
    weight = f"{row['estimate']:.3f}"
    if pd.notna(row["lower"]):
        weight += f" (95% interval {row['lower']:.3f} to {row['upper']:.3f})"
    text = f"In choosing where to search, customers put a weight of {weight} on expected utility, the rest on cost."
    if test := summary.get("weight_tests", {}).get("weight_0"):
        rejected = test["p_value"] < 0.05
        text += " They do look where they expect to buy." if rejected else " Cost alone could explain where they look."
    yield text


def _about_terms(estimates: pd.DataFrame, parameter: str, subject: str) -> Iterator[str]:
    rows = estimates[(estimates["parameter"] == parameter) & (estimates["term"] != "Intercept")]
    if rows.empty:
        return
    z_scores = (rows["estimate"] / rows["se"]).abs().to_numpy()
    rows = rows.iloc[np.argsort(-z_scores)]
    sides = {"rises": rows[rows["lower"] > 0], "falls": rows[rows["upper"] < 0]}
    clauses = [f"{verb} with {_listed(side)}" for verb, side in sides.items() if len(side)]
    yield f"{subject} {'; it '.join(clauses) or 'depends clearly on none of its terms'}."


def _about_search_costs(estimates: pd.DataFrame, economics: Economics) -> Iterator[str]:
    effects = economics.get("cost_effects", {})
    money = economics.get("search_costs", {}) if _is_price_effect_clear(economics) else {}
    significant = estimates[(estimates["parameter"] == "cost") & (estimates["lower"] * estimates["upper"] > 0)]
    terms = [term for term in significant["term"] if term in effects and term != "Intercept"]
    for term in terms[:MAX_NAMED]:
        verb = "lowers" if effects[term] < 0 else "raises"
        sign = np.sign(effects[term])
        effect = _with_interval(economics, term_key("cost_effects", term), effects[term], partial(_sales_change, sign))
        text = f"One more unit of {term} {verb} a firm's sales by about {effect}"
        if term in money:
            direction = "rise" if money[term] > 0 else "cut"
            shown = partial(_amount, np.sign(money[term]))
            amount = _with_interval(economics, term_key("search_costs", term), money[term], shown)
            text += f". A unit acts like a price {direction} of {amount}"
        yield f"{text}."


def _about_prices(encoding: Encoding, economics: Economics) -> Iterator[str]:
    if not encoding.has_price:
        yield 'Utility has no column "price", so there are no price elasticities, markups or costs in money.'
    if not demand_falls_with_price(economics):
        return
    loss = _with_interval(economics, "elasticity", economics["elasticity"] or 0, _loss)
    text = f"A price rise of 1% costs the average product {loss} of its sales"
    if encoding.cost and (fixed_sets := economics["elasticity_fixed_sets"]) is not None:
        later = _with_interval(economics, "elasticity_fixed_sets", fixed_sets, _loss)
        text += f" if customers know of it before they search, and {later} if they find out after"
    yield f"{text}."

    price = economics["price"]
    markup = economics["markup"]
    if not _is_price_effect_clear(economics):
        yield "The data cannot rule out that price has no effect, so markups and amounts of money are not known."
    elif price is not None and markup is not None:
        amount = _with_interval(economics, "markup", markup, cell)
        yield f"If sellers maximise profit, {amount} of the mean price of {cell(price)} is markup over marginal cost."
    if share := economics.get("like_high_prices"):
        yield f"{percentage(share)} of consumers like high prices in this fit, so it gives no level of surplus."


def _about_what_is_left_out(encoding: Encoding) -> Iterator[str]:
    if not encoding.outside_option:
        withheld = "markups or equilibrium prices" if encoding.cost else "monopoly's price"
        yield (
            "Every search ends in a purchase, so the model has no outside option: a sale that one option loses goes to "
            f"another. It gives no level of surplus and no {withheld}."
        )
    if encoding.absorbed:
        yield (
            f"The mean effect of {quoted(encoding.absorbed, MAX_NAMED)} is part of the fixed effects, so only the way "
            "that it differs between customers is estimated."
        )


def _with_interval(economics: Economics, key: str, value: float, shown: Callable[[float], str]) -> str:
    """A mean as it is `shown`, with its interval if the run has one. The end that is shown as smaller comes first."""
    if not (ends := economics.get("intervals", {}).get(key)):
        return shown(value)
    first, last = ends if value > 0 else ends[::-1]
    return f"{shown(value)} (95% interval {shown(first)} to {shown(last)})"


def _loss(elasticity: float) -> str:
    return f"{-elasticity:.2f}%"


def _sales_change(sign: float, log_change: float) -> str:
    return f"{cell(float(f'{100 * sign * np.expm1(log_change):.2g}'))}%"


def _amount(sign: float, money: float) -> str:
    return cell(sign * money)


def _listed(rows: pd.DataFrame) -> str:
    named = [f"{term} ({cell(value)})" for term, value in zip(rows["term"], rows["estimate"], strict=True)]
    text = ", ".join(named[:MAX_NAMED])
    return f"{text} and {len(named) - MAX_NAMED} more" if len(named) > MAX_NAMED else text
